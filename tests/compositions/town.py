"""A simulated town of 24 x 24 cells, whose people fall into groups by one covariate."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
from scipy import special

import magg
from magg.simulate import field
from tests.making import blocks, checkerboard, raster, regions

SIDE, REGION, ZONE = 24, 4, 2


class Town(NamedTuple):
    x: np.ndarray  # [24, 24]
    counts: np.ndarray  # [K, 24, 24]
    names: list[str]

    @classmethod
    def simulated(cls, slopes=(1.2, 0.0, -0.8), levels=0.0, seed=0):
        rng = np.random.default_rng(seed)
        x = field(SIDE, 3, rng) + 0.5 * rng.standard_normal((SIDE, SIDE))
        f = np.stack([slope * x + 0.25 * field(SIDE, 3, rng) for slope in slopes], -1) + levels
        people = rng.poisson(60 * np.exp(0.6 * field(SIDE, 2, rng)))
        people[:2, :2] = 0
        counts = np.moveaxis(rng.multinomial(people, special.softmax(f, -1)), -1, 0)
        return cls(x, counts, [f"g{k}" for k in range(len(slopes))])

    @property
    def people(self):
        return self.counts.sum(axis=0)

    def table(self, side=REGION) -> gpd.GeoDataFrame:
        columns = dict(zip(self.names, blocks(self.counts, side), strict=True))
        return regions(checkerboard(SIDE // side, side)).drop(columns="y").assign(**columns)

    @property
    def zones(self):
        return self.table(ZONE)[["id", "geometry"]]

    def bags(self, shapes=None, **options):
        usual = {"id": "id", "response": self.names, "kind": "composition"}
        usual["weights"] = raster(1.0 * self.people, name="people")
        shapes = self.table() if shapes is None else shapes
        return magg.read_bags(shapes, raster(self.x, name="v"), **usual | options)


def fitted(bags, **options):
    magg.fit(model := magg.default_model(bags), bags, progress=False, **options)
    return model


def columns(zones, names, statistic):
    return zones[[f"{name}_{statistic}" for name in names]].to_numpy().T
