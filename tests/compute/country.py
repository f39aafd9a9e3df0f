"""A small job that counts as large, once the sizes of tiles and the limits are lowered."""

import gpflow
import numpy as np

import magg
from magg.io.rasters import read_grid
from magg.simulate import field, sums_over
from tests.making import raster, voronoi

SIDE = 96
LOWERED = {
    "magg.geometry.tiles._CELLS": 32,
    "magg.geometry.lazy.SIDE": 32,
    "magg.bags.overlay.TILE_SIDE": 32,
    "magg.bags.cutting.TILE_SIDE": 32,
    "magg.maps.zone_cutting._SIDE": 32,
    "magg.geometry.raster._SIDE": 32,
    "magg.io.rasters._MOST_IN_MEMORY": 100,
    "magg.app.inputs._LARGE": 100,
}
CONFIG = """
covariates = [{ path = "v/*.tif" }, { path = "cover.tif", categorical = true }]
output = { zones = "zones.gpkg", draws = 20 }
model = { kernel = "layers" }
training = { steps = 5 }
[observations]
path = "regions.gpkg"
id = "id"
response = "level"
kind = "mean"
pixels = 200
"""


def lower_limits(monkeypatch):
    for name, value in LOWERED.items():
        monkeypatch.setattr(name, value)


def plain_model(bags):
    """It maps at once, for tests of where things go."""
    own = gpflow.kernels.Linear(active_dims=[0])
    kernel = own + gpflow.kernels.Matern32(0.1, active_dims=bags.space_dims)
    return magg.default_model(bags, kernel=kernel)


def write_tiles(array, folder, side=40):
    folder.mkdir()
    for top in range(0, array.shape[-2], side):
        for left in range(0, array.shape[-1], side):
            tile = array[..., top : top + side, left : left + side]
            tile.rio.to_raster(folder / f"{top}_{left}.tif")


class Country:
    """Its files are written to a folder. `level` and `rate` are the truths."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        self.v = (field(SIDE, 12, rng) + 0.5 * field(SIDE, 1, rng)).astype(np.float32)
        self.cover = np.digitize(field(SIDE, 5, rng), [-0.5, 1.5]).astype(np.uint8)
        self.level = 10 + 2 * self.v + self.cover + 0.3 * field(SIDE, 15, rng)
        self.rate = np.exp(0.5 * (self.level - 10))
        write_tiles(raster(self.v), folder / "v")
        raster(self.cover).rio.to_raster(folder / "cover.tif")
        grid = read_grid(raster(self.v))
        frame = voronoi(24, SIDE, rng, id=[f"r{n}" for n in range(24)])
        frame["level"] = sums_over(frame, grid, self.level) / frame.area
        frame["people"] = rng.poisson(sums_over(frame, grid, self.rate))
        self.regions, self.zones, self.grid = frame, voronoi(7, SIDE, rng, name=[*"abcdefg"]), grid
        frame.to_file(folder / "regions.gpkg")
        self.zones.to_file(folder / "zones.gpkg")
        (folder / "c.toml").write_text(CONFIG)

    def bags(self, kind="mean", **options):
        cover = magg.Covariate(self.folder / "cover.tif", categorical=True)
        response = {"mean": "level", "count": "people"}[kind]
        covariates = [self.folder / "v/*.tif", cover]
        return magg.read_bags(
            self.regions, covariates, id="id", response=response, kind=kind, **options
        )
