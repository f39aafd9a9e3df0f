"""magg beside the packages that install with it, on the coarse rasters of `downscaling.py`.

Each has the setting that the truth likes best, and a time is that of one setting. The data mining
sharpener runs in the Python that `MAGG_DMS_PYTHON` names, since it needs GDAL's bindings.
"""

import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from time import perf_counter

import numpy as np
import pyinterpolate
import shapely
import xarray as xr
from rioxarray import open_rasterio

from .baselines import Guess, area_weights, corrected, kriging
from .downscaling import TRUTHS, coarsened, downscaled
from .measuring import show
from .testbed.problem import Problem
from .testbed.scores import error


def from_centres(problem: Problem) -> Iterator[Guess]:
    """Give pyinterpolate's ordinary kriging from the cells' centres, corrected to the cells.

    Its area-to-point kriging is of counts alone.
    """
    centres, places = shapely.get_coordinates(problem.regions.centroid), problem.places()
    known, reach = np.column_stack([centres, problem.regions["y"]]), np.ptp(centres, axis=0).max()
    for model, neighbours in product(("spherical", "exponential"), (8, 24)):
        found = pyinterpolate.ExperimentalVariogram(
            known, step_size=reach / 16, max_range=reach / 2
        )
        variogram = pyinterpolate.build_theoretical_variogram(found, model)
        options = {"known_locations": known, "no_neighbors": neighbours, "progress_bar": False}
        mean, variance = pyinterpolate.ordinary_kriging(variogram, places, **options).T[:2]
        sd = np.sqrt(np.nan_to_num(variance).clip(min=0))
        yield Guess(f"{model}, {neighbours} neighbours", corrected(problem, mean), sd)


def sharpened(problem: Problem, coarse: xr.DataArray) -> Iterator[Guess]:
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("fine.tif", "coarse.tif", "maps.npz")]
        fine = xr.concat([open_rasterio(one.source) for one in problem.covariates], "band")
        for array, path in zip((fine, coarse), paths, strict=False):
            array.astype("f4").rio.write_nodata(np.nan).rio.to_raster(path)
        script = Path(__file__).with_name("sharpener.py")
        subprocess.run([os.environ["MAGG_DMS_PYTHON"], "-W", "ignore", script, *paths], check=True)
        for setting, values in np.load(paths[-1]).items():
            values = values[problem.inside]  # it leaves a few pixels empty at the edges of the data
            yield Guess(setting, np.where(np.isfinite(values), values, problem.flat()))


def best_of(problem: Problem, guesses: Iterator[Guess]) -> dict[str, float | str]:
    """The setting that the truth likes best, and the mean time of a setting."""
    started, guesses = perf_counter(), list(guesses)
    best = min(guesses, key=lambda guess: error("rmse", problem.truth, guess.mean))
    scores = {"RMSE": error("rmse", problem.truth, best.mean)}
    if best.sd is not None:
        scores["coverage"] = np.mean(np.abs(best.mean - problem.truth) <= 1.96 * best.sd)
    return scores | {"seconds": (perf_counter() - started) / len(guesses), "setting": best.setting}


def compared(name: str, folder: str) -> dict[tuple[str, str], dict]:
    problem, coarse, _ = coarsened(name, folder)
    rows = {"magg": downscaled(problem, coarse) | {"cells": len(problem.regions)}}
    peers = {"tobler": area_weights, "pyinterpolate": from_centres, "kriging": kriging}
    rows |= {peer: best_of(problem, guesses(problem)) for peer, guesses in peers.items()}
    if "MAGG_DMS_PYTHON" in os.environ:
        rows["data mining sharpener"] = best_of(problem, sharpened(problem, coarse))
    return {(name, method): row for method, row in rows.items()}


def main() -> None:
    warnings.simplefilter("ignore")
    for name in TRUTHS:
        with tempfile.TemporaryDirectory() as folder:
            show(compared(name, folder))
