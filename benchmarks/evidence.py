"""What the residual process makes of more evidence: smaller regions, and some known zones."""

import warnings
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

from .measuring import on_each_core, show
from .scoring import data
from .testbed.problem import Problem
from .testbed.scores import estimates, fitted, scores, trial
from .testbed.truths import band, on_cells, truth_named

COARSE = (15, 10), (30, 5), (33, 5)  # cells on a side, and pixels on a side of each
KNOWN = 100  # zones


def coarse_cells(sides: tuple[int, int]) -> dict[str, float]:
    """The dew point, from a square of coarse cells. Above 1,000 the fit is variational."""
    warnings.simplefilter("ignore")
    (count, side), whole = sides, truth_named("dew_point")
    truth, span = band(data("dew_point", "truth_dew_point_4km.tif")), count * side
    fits = ndimage.minimum_filter(np.isfinite(truth), span, mode="constant", origin=-(span // 2))
    rows, columns = np.argwhere(fits)[0][:, None] + side * np.indices((count, count)).reshape(2, -1)
    boxes = shapely.box(*whole.grid.xy(columns, rows + side), *whole.grid.xy(columns + side, rows))
    cells = gpd.GeoDataFrame(geometry=boxes, crs=whole.grid.crs)
    problem = on_cells("mean", "rmse", truth, whole.grid, cells, list(whole.covariates))
    return trial(problem.with_truth(problem.truth))


def with_known_zones(job: tuple[str, bool]) -> dict[str, float]:
    """The scores of all but some zones, which may be observed beside the regions."""
    warnings.simplefilter("ignore")
    problem: Problem = truth_named(job[0])
    known, rest = np.split(np.random.default_rng(0).permutation(len(problem.truth)), [KNOWN])
    columns = {"y": problem.truth[known], "trials": problem.size[known]}
    zones = gpd.GeoDataFrame(columns, geometry=problem.zones.geometry.array[known])
    regions = pd.concat([problem.regions, zones[problem.regions.columns]], ignore_index=True)
    seen = replace(problem, regions=regions) if job[1] else problem
    found = estimates(seen, *fitted(seen)[:2]).iloc[rest]
    others = {name: getattr(problem, name)[rest] for name in ("truth", "size", "region")}
    table = scores(replace(problem, **others), found)
    return {name: value for name, value in table.items() if name != "ratio"}


def main() -> None:
    names = (f"{count**2:,} cells of {side} x {side}" for count, side in COARSE)
    show(dict(zip(names, on_each_core(coarse_cells, COARSE), strict=True)))
    jobs = [
        (name, known) for name in ("nyc_poverty", "los_angeles_race") for known in (False, True)
    ]
    show(dict(zip(jobs, on_each_core(with_known_zones, jobs), strict=True)))
