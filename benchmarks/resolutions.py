"""The multiresolution paper's finding, on simulated layers of 100 m, 200 m and 800 m."""

import gpflow
import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import magg
from magg.geometry.grid import to_xarray
from magg.simulate import districts, field as smooth_field, square_grid, sums_over

from .measuring import show

SIDE, REGIONS, TRAIN = 320, 200, 150


def simulate(seed: int) -> magg.BagData:
    """The response is the region's mean of a quadratic in each layer, as in the paper."""
    rng, fine, rasters, truth = np.random.default_rng(seed), square_grid(SIDE), {}, 0
    for name, size, effect in (("fine", 1, 1), ("middle", 2, 1.5), ("coarse", 8, 2)):
        side = SIDE // size
        texture = np.exp(0.5 * smooth_field(side, side / 20, rng)) * rng.standard_normal(
            (side, side)
        )
        values = 0.8 * smooth_field(side, side / 15, rng) + 0.5 * texture
        rasters[name] = to_xarray({name: values}, square_grid(side, 100 * size))[name]
        truth = truth + effect * np.kron(values**2, np.ones((size, size)))
    regions = districts(fine, REGIONS, rng).sample(frac=1, random_state=seed)
    regions["y"] = sums_over(regions, fine, truth) / (regions.area / 1e4) + rng.normal(
        0, 0.2, REGIONS
    )
    return magg.read_bags(regions, rasters, id="district", response="y", kind="mean")


def errors(bags: magg.BagData) -> dict[str, float]:
    agg, centres, guesses = magg.data_agg(bags, "coarse"), magg.centroids(bags), {}
    models = {
        "MVBAgg": (
            bags,
            magg.MVBAgg(
                magg.layer_kernel(bags),
                gpflow.likelihoods.Gaussian(),
                magg.inducing_points(bags[:TRAIN]),
            ),
        ),
        "VBAgg, Data-Agg": (
            agg,
            magg.VBAgg(
                magg.layer_kernel(bags),
                gpflow.likelihoods.Gaussian(),
                magg.inducing_points(agg[:TRAIN]),
            ),
        ),
        "centroid GP": (centres, magg.AggregatedGPR(centres[:TRAIN], magg.layer_kernel(bags))),
    }
    for name, (own, model) in models.items():
        if isinstance(model, magg.VBAgg):
            gpflow.set_trainable(model.inducing_variable, False)
        magg.fit(model, own[:TRAIN], progress=False)
        guesses[name] = model.predict_bags(own[TRAIN:])["mean"]
    trees = RandomForestRegressor(300, random_state=0).fit(bags.means()[:TRAIN], bags.y[:TRAIN])
    guesses["forest"] = trees.predict(bags.means()[TRAIN:])
    return {
        name: float(np.sqrt(np.mean((guess - bags.y[TRAIN:]) ** 2)))
        for name, guess in guesses.items()
    }


def main() -> None:
    table = pd.DataFrame({f"rmse, seed {seed}": errors(simulate(seed)) for seed in range(3)})
    show(table.to_dict("index"))
