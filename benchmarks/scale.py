"""Many regions, on minibatches; and the city that other suites map."""

from pathlib import Path

import gpflow
import numpy as np

import magg
from magg.geometry.grid import to_xarray
from magg.io.geotiffs import write_raster
from magg.simulate import districts, field as smooth_field, square_grid, sums_over
from magg.training.feeds import Feed
from magg.training.natural import Stepper

from .measuring import isolated, milliseconds, peak_megabytes, show

CONFIG = """
observations = { path = "wards.gpkg", id = "district", response = "people", kind = "count" }
covariates = [
    { path = "cover.tif", categorical = true }, { path = "streets.tif" }, { path = "height.tif" },
]
"""


def write_city(side: int, folder: str) -> dict[str, float]:
    rng, grid = np.random.default_rng(0), square_grid(side, 30)
    streets, height, kind = (
        smooth_field(side, side / 25, rng) + smooth_field(side, 2, rng) for _ in range(3)
    )
    cover = np.digitize(kind, [-1, 0, 1])
    rate = np.exp(np.array([-1, 0, 1, 2])[cover] + 0.4 * streets - 0.2 * height)
    wards = districts(grid, 198, rng)
    wards["people"] = rng.poisson(sums_over(wards, grid, rate) * rng.gamma(100, 0.01, 198))
    wards.to_file(Path(folder, "wards.gpkg"))
    for name, values in {"cover": cover, "streets": streets, "height": height}.items():
        write_raster(to_xarray({name: values}, grid)[name], Path(folder, f"{name}.tif"), name)
    Path(folder, "city.toml").write_text(CONFIG)
    alone = CONFIG.partition("covariates")[0] + 'covariates = [{ path = "streets.tif" }]'
    Path(folder, "streets.toml").write_text(alone)
    return {"pixels": side**2}


def many_regions(count: int) -> dict[str, float]:
    rng, before = np.random.default_rng(0), peak_megabytes()
    X = rng.normal(size=(count, 1, 4)) + rng.normal(size=(count, 100, 4)) * [0.5, 0.5, 0.02, 0.02]
    y = np.sin(X).sum(axis=2).mean(axis=1) + rng.normal(0, 0.1, count)
    bags = magg.BagData.from_arrays(X, y, columns=["a", "b", "x", "y"], spatial=["x", "y"])
    model = magg.default_model(bags, method="variational")
    model.place(magg.inducing_points(bags, model.kernel))
    gpflow.set_trainable(model.inducing_variable, False)
    stepper = Stepper(model, Feed.from_bags(model, bags, 256, 0))
    stepper.gamma.assign(0.05)
    stepper.adam.learning_rate.assign(0.05)
    return {"ms a step": milliseconds(stepper.step, 100), "MB": peak_megabytes() - before}


def main() -> None:
    show({f"{count:,} regions": isolated(many_regions, count) for count in (2000, 20_000, 40_000)})
