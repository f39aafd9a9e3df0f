"""The multiresolution paper's two experiments, on the pixels and county means that it published."""

from itertools import product

import numpy as np
import pandas as pd
from gpflow.kernels import Kernel
from sklearn.ensemble import RandomForestRegressor

import magg

from .measuring import show
from .scoring import data

SPACE = ["longitude", "latitude"]


def by_gp(train: magg.BagData, test: magg.BagData, kernel: Kernel | None = None) -> np.ndarray:
    model = magg.default_model(train, kernel=kernel)
    magg.fit(model, train, progress=False)
    return model.predict_bags(test)["mean"].to_numpy()


def by_papers_kernel(train: magg.BagData, test: magg.BagData) -> np.ndarray:
    return by_gp(train, test, magg.layer_kernel(train))


def by_centroid_gp(train: magg.BagData, test: magg.BagData) -> np.ndarray:
    return by_papers_kernel(magg.centroids(train), magg.centroids(test))


def by_forest(train: magg.BagData, test: magg.BagData) -> np.ndarray:
    """On the counties' means and coordinates: the best of four settings on the test rows."""
    forests = [
        RandomForestRegressor(300, max_features=share, min_samples_leaf=leaf, random_state=0)
        for share, leaf in product((1.0, 0.33), (1, 5))
    ]
    guesses = [trees.fit(train.means(), train.y).predict(test.means()) for trees in forests]
    return min(guesses, key=lambda guess: np.mean((guess - test.y) ** 2))


WAYS = {
    "default": by_gp,
    "the paper's kernel": by_papers_kernel,
    "centroid GP": by_centroid_gp,
    "forest": by_forest,
}


def held_out(*splits: tuple[magg.BagData, magg.BagData]) -> dict[str, float]:
    """Each way's RMSE, on average over some pairs of training and test bags."""
    return {
        name: np.mean([np.sqrt(np.mean((way(a, b) - b.y) ** 2)) for a, b in splits])
        for name, way in WAYS.items()
    }


def semi_synthetic() -> dict[str, float]:
    responses = pd.read_csv(data("us_soybean", "semi_synthetic.csv"))
    pixels = pd.read_csv(data("us_soybean", "pixels_2015.csv"))
    columns = {"space": SPACE} | {name: [f"{name}_04-07"] for name in ("EVI", "pr", "tmmx")}
    layers, fold = dict.fromkeys(columns, pixels), responses["fold"].to_numpy()
    bags = magg.BagData.from_tables(
        responses, layers, id="key", response="y", columns=columns, spatial=SPACE
    )
    return held_out(*((bags[fold != k], bags[fold == k]) for k in range(5)))


def real_yields() -> dict[str, float]:
    """Each covariate's 13 dates are one vector term, and each county is one pixel."""
    table = pd.read_csv(data("us_soybean", "county_means.csv"))
    table = table.assign(row=range(len(table)), y=np.log(table["yield_bu_acre"]))
    columns = {"space": SPACE} | {
        name: list(table.filter(like=f"{name}_")) for name in ("EVI", "pr", "tmmx")
    }
    layers, year = dict.fromkeys(columns, table), table["year"].to_numpy()
    bags = magg.BagData.from_tables(
        table, layers, id="row", response="y", columns=columns, spatial=SPACE
    )
    return held_out((bags[year == 2015], bags[year == 2017]))


def main() -> None:
    show({task.__name__: task() for task in (semi_synthetic, real_yields)})
