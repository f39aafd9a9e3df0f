"""The defaults on simulated landscapes of several kinds. Try any change of them here first."""

from collections.abc import Callable

import numpy as np
from rasterio.features import rasterize

import magg
from magg.geometry.grid import to_xarray
from magg.simulate import districts, field as smooth_field, square_grid, sums_over

from .measuring import show
from .scoring import score

SIDE = 120
Field = Callable[[float], np.ndarray]
World = tuple[str, int, dict[str, np.ndarray], np.ndarray]  # kind, regions, covariates, surface


def towns(field: Field) -> World:
    """The densest class is a rare one."""
    cover = np.digitize(field(7) + 0.6 * field(1.5), [-0.5, 0.8, 1.7, 2.6])
    return (
        "count",
        70,
        {"cover": cover},
        np.array([0.3, 1, 8, 40, 150])[cover] * np.exp(0.2 * field(15)),
    )


def proxies(field: Field) -> World:
    """Rare, empty classes lie where an unseen factor raises the density."""
    hidden = field(10)
    cover = np.digitize(0.6 * hidden + field(1.5), [0, 1.1])
    for code in range(3, 9):
        cover[field(1) + 0.7 * hidden > 3.1] = code
    return (
        "count",
        70,
        {"cover": cover},
        np.array([1, 4, 60, *[0.3] * 6])[cover] * np.exp(0.3 * hidden),
    )


def skewed(field: Field) -> World:
    lights = np.exp(1.5 * field(6) + 0.7 * field(1.5))
    return "count", 60, {"lights": lights, "idle": field(4)}, 5 * lights**0.7


def many_bands(field: Field) -> World:
    """Thirty regions and eight correlated bands, of which one direction matters."""
    signal, other = field(6) + field(1), field(6) + field(1)
    bands = {
        f"band{k}": np.cos(k / 3) * signal + np.sin(k / 3) * other + 0.4 * field(1)
        for k in range(8)
    }
    return "count", 30, bands, 20 * np.exp(0.5 * signal + 0.2 * field(8))


def rare_cases(field: Field) -> World:
    risk = field(8) + 0.5 * field(2)
    return "count", 100, {"risk": risk}, 0.02 * np.exp(0.7 * risk)


def climate(field: Field) -> World:
    height = field(8) + 0.5 * field(2)
    rough = sum(0.15 * width**0.5 * field(width) for width in (0.7, 1.5, 3, 6, 12, 24))
    return "mean", 80, {"height": height}, -(2 + 0.4 * field(25)) * height + rough


def curved(field: Field) -> World:
    rain = field(8) + 0.6 * field(2)
    return (
        "mean",
        80,
        {"rain": rain, "idle": field(3)},
        3 * np.tanh(rain) + 0.5 * field(12) + 0.2 * field(1),
    )


def trial(world: Callable[[Field], World], seed: int = 0) -> dict[str, float]:
    rng, grid = np.random.default_rng(seed), square_grid(SIDE)
    kind, count, covariates, truth = world(lambda width: smooth_field(SIDE, width, rng))
    if kind == "count":
        truth = rng.poisson(truth * rng.gamma(3, 1 / 3, truth.shape)).astype(float)
    regions = districts(grid, count, rng)
    regions["y"] = sums_over(regions, grid, truth) / (regions.area / 1e4 if kind == "mean" else 1)
    rasters = [
        magg.Covariate(array, categorical=name == "cover")
        for name, array in to_xarray(covariates, grid).items()
    ]
    bags = magg.read_bags(regions, rasters, id="district", response="y", kind=kind)
    model = magg.default_model(bags)
    magg.fit(model, bags, progress=False)
    maps = magg.disaggregate(model, bags)
    shapes = zip(
        regions.geometry, regions["y"] / (regions.area / 1e4 if kind == "count" else 1), strict=True
    )
    even = rasterize(shapes, grid.shape, transform=grid.transform, dtype=float)
    return score(truth, maps["mean"], maps["lower"], maps["upper"]) | {
        "rmse, spread evenly": score(truth, even)["rmse"]
    }


def main() -> None:
    worlds = towns, proxies, skewed, many_bands, rare_cases, climate, curved
    show({world.__name__: trial(world) for world in worlds})
