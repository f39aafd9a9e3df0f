"""Coarse rasters as observations: real truths through a blurred sensor, and a large job."""

import json
import os
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import geopandas as gpd
import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy import ndimage

import magg
from magg.geometry.grid import Grid, Window, to_xarray
from magg.io.sources import opened

from .measuring import command, isolated, show
from .testbed.problem import Problem
from .testbed.scores import error
from .testbed.truths import on_cells, truth_named

TRUTHS = {"vineyard_heat": 10, "dew_point": 10, "olinda_infrared": 6, "madagascar_heat": 8}
BLUR = 0.5  # coarse cells
SIDE, FACTOR = 317, 10  # of the large job, in coarse cells; and of each of those
CONFIG = """\
[observations]
path = "coarse.tif"
kind = "mean"
[[covariates]]
path = "first.tif"
[[covariates]]
path = "second.tif"
[output]
format = "netcdf"
"""


def block_means(values: np.ndarray, factor: int) -> np.ndarray:
    return values.reshape(len(values) // factor, factor, -1, factor).mean(axis=(1, 3), dtype=float)


def coarsened(name: str, folder: str) -> tuple[Problem, xr.DataArray, np.ndarray]:
    """Return a truth as the problem of its whole blocks, their raster, and its own [H, W]."""
    given, factor = truth_named(name), TRUTHS[name]
    truth = np.full(given.grid.shape, np.nan)
    truth[given.inside] = given.truth
    top, left = np.argwhere(given.inside).min(axis=0)
    height, width = (np.argwhere(given.inside).max(axis=0) + 1 - [top, left]) // factor
    window = Window(top, top + height * factor, left, left + width * factor)
    grid, truth, covariates = given.grid.cut(window), truth[window.slices], []
    for number, one in enumerate(given.covariates):
        with opened(one.source, None, name) as file:
            values = to_xarray({"v": file.read(window)[0].astype("f4")}, grid)["v"]
        values.rio.write_nodata(np.nan).rio.to_raster(path := Path(folder, f"v{number}.tif"))
        covariates.append(magg.Covariate(path))
    coarse = Grid(grid.transform @ Affine.scale(factor), (height, width), grid.crs)
    means = block_means(truth, factor)
    cells = gpd.GeoDataFrame(geometry=coarse.boxes(*np.nonzero(np.isfinite(means))))
    problem = on_cells("mean", "rmse", truth, grid, cells, covariates)
    return problem.with_truth(problem.truth), to_xarray({"t": means}, coarse)["t"], truth


def downscaled(problem: Problem, coarse: xr.DataArray | magg.Observations) -> dict[str, float]:
    started, bags = perf_counter(), magg.read_bags(coarse, problem.covariates, kind="mean")
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    maps = magg.disaggregate(model, bags, grid=problem.grid)
    mean, lower, upper = (maps[k].to_numpy()[problem.inside] for k in ("mean", "lower", "upper"))
    held = (lower <= problem.truth) & (problem.truth <= upper)
    scores = {"RMSE": error("rmse", problem.truth, mean), "coverage": held.mean()}
    return scores | {"seconds": perf_counter() - started}


def blurred(name: str, folder: str) -> dict[tuple[str, str], dict]:
    (problem, coarse, truth), rows = coarsened(name, folder), {}
    sd, held = BLUR * TRUTHS[name], np.isfinite(truth)
    sums, weights = (ndimage.gaussian_filter(v, sd) for v in (np.nan_to_num(truth), 1.0 * held))
    seen = coarse.copy(data=block_means(np.where(held, sums / weights, np.nan), TRUTHS[name]))
    rows["blurred, and not told"] = downscaled(problem, seen)
    rows["blurred, and told"] = downscaled(problem, magg.Observations(seen, blur=BLUR))
    return {(name, method): row for method, row in rows.items()}


def write_large(folder: str) -> dict[str, float]:
    """Simulate a temperature from two covariates, a field and a rough part."""
    rng, shape = np.random.default_rng(0), (SIDE * FACTOR,) * 2
    grid = Grid(Affine(100, 0, 4e6, 0, -100, 3e6), shape, CRS(3035))

    def field(length: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), length)
        return values / values.std()

    bands = {"first": field(2), "second": field(6)}
    bands["truth"] = 290 + 2 * bands["first"] + np.sin(bands["second"]) + field(8) + 0.3 * field(1)
    for name, values in bands.items():
        to_xarray({name: values}, grid)[name].rio.to_raster(Path(folder, f"{name}.tif"), tiled=True)
    means = block_means(bands["truth"], FACTOR)
    to_xarray({"t": means}, grid.coarser(SIDE))["t"].rio.to_raster(Path(folder, "coarse.tif"))
    Path(folder, "job.toml").write_text(CONFIG)
    return {"flat RMSE": float((bands["truth"].var(dtype=float) - means.var()) ** 0.5)}


def large_job() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        flat, out = isolated(write_large, scratch), Path(scratch, "out")
        measured = command("run", Path(scratch, "job.toml"), "--out", out)
        measured |= json.loads((out / "summary.json").read_text())["seconds"]
        with rasterio.open(Path(scratch, "truth.tif")) as file:
            truth, maps = file.read(1), xr.load_dataset(out / "maps.nc")
    held = (maps["lower"] <= truth) & (truth <= maps["upper"])
    scores = {"RMSE": error("rmse", truth, maps["mean"].data), "coverage": float(held.mean())}
    return measured | scores | flat


def main() -> None:
    warnings.simplefilter("ignore")
    show({f"{SIDE**2:,} coarse cells": large_job()})
    for name in TRUTHS if "MAGG_DATA" in os.environ else ():
        with tempfile.TemporaryDirectory() as folder:
            show(blurred(name, folder))
