"""What the model makes of more evidence: smaller regions, sampled zones and suppressed counts."""

import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

import magg
from magg.kinds import KINDS

from .measuring import on_each_core, show
from .scoring import data
from .testbed.problem import Problem
from .testbed.scores import error, estimates, trial
from .testbed.truths import band, on_cells, truth_named

COARSE = (15, 10), (30, 5), (33, 5)  # cells on a side, and pixels on a side of each
SAMPLES = 2  # of zones, at random
SMALL_COUNTS = "colombia_malaria", "tokyo_deaths"
_BY_ZONE = """
boston_values brazil_cattle colombia_malaria glasgow_admissions jakarta_population los_angeles_race
mexico_languages nyc_poverty peru_votes poland_votes singapore_population tokyo_deaths
"""
BY_ZONE = _BY_ZONE.split()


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


def sources_of(problem: Problem, known: np.ndarray, noisy: bool) -> list[magg.Observations]:
    """Return the regions, and some zones as a second source. Noise has half the flat map's RMSE."""
    zones, y = problem.zones.iloc[known], problem.truth[known]
    if not noisy:
        trials = "trials" if "trials" in problem.regions else None
        frames = problem.regions, zones.assign(y=y, trials=problem.size[known])
        return [
            magg.Observations(frame, trials=trials, given_as=trials and "shares")
            for frame in frames
        ]
    se = np.full(len(y), np.std(problem.truth - problem.flat()) / 2)
    if problem.kind == "count":  # a survey's error grows as the root of a count
        se *= np.sqrt((y + 1) / (problem.truth.mean() + 1))
    y = (y + se * np.random.default_rng(1).standard_normal(len(y))).clip(
        *KINDS[problem.kind].level_range
    )
    return [
        sources_of(problem, known, False)[0],
        magg.Observations(zones.assign(y=y, se=se), standard_error="se"),
    ]


def estimated(problem: Problem, sources: list[magg.Observations]) -> tuple[pd.DataFrame, Any, Any]:
    """Fit the default model. Returns the zones' estimates, the model and the bags."""
    options = {"response": "y", "kind": problem.kind, "weights": problem.weights}
    bags = magg.read_bags(sources, problem.covariates, **options)
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return estimates(problem, model, bags), model, bags


def scores_of(problem: Problem, table: pd.DataFrame, rows: np.ndarray) -> dict[str, float]:
    """Score some of the zones."""
    truth, (mean, _, lower, upper) = problem.truth[rows], table.to_numpy()[rows].T
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "error": error(problem.metric, truth, mean),
        "interval score": np.mean(upper - lower + 40 * missed),
        "coverage": np.mean(missed <= 1e-6 * np.abs(truth)),
    }


def with_known_zones(name: str) -> dict[str, float]:
    """Score a truth with a twentieth of its zones known, as ratios to the regions alone.

    Of `SAMPLES` random samples the other zones are scored. The ranked sample is set beside those
    over all the zones, since it leaves other ones to be scored.
    """
    warnings.simplefilter("ignore")
    problem: Problem = truth_named(name)
    count, every = round(len(problem.truth) / 20), np.arange(len(problem.truth))
    free = every[np.bincount(problem.region)[problem.region] > 1]
    alone, model, bags = estimated(problem, sources_of(problem, every[:1], False)[:1])
    rows, wholes = [], []
    for seed in range(SAMPLES):
        known = np.random.default_rng(seed).choice(free, count, replace=False)
        table, rest = (
            estimated(problem, sources_of(problem, known, False))[0],
            np.setdiff1d(free, known),
        )
        after, before = (pd.Series(scores_of(problem, one, rest)) for one in (table, alone))
        rows.append((after / before).drop("coverage").to_dict() | {"coverage": after["coverage"]})
        wholes.append(scores_of(problem, table, every))
    row = {"zones": len(every), **pd.DataFrame(rows).mean()}
    noisy = estimated(problem, sources_of(problem, known, True))[0]
    row["noisy: the others' score"] = (
        scores_of(problem, noisy, rest)["interval score"] / before["interval score"]
    )
    row["noisy: their own coverage"] = scores_of(problem, noisy, known)["coverage"]
    ranked = magg.rank_samples(model, bags, problem.zones, count=count).index[:count]
    chosen = scores_of(problem, estimated(problem, sources_of(problem, ranked, False))[0], every)
    usual = pd.DataFrame(wholes).mean()
    row |= {
        f"ranked / random: {key}": chosen[key] / usual[key] for key in ("error", "interval score")
    }
    print(name, row, flush=True)
    return row


def suppressed(name: str) -> dict[str, float]:
    """Hide a truth's zones of under 10 among all the others, and estimate those."""
    warnings.simplefilter("ignore")
    problem: Problem = truth_named(name)
    hidden = np.flatnonzero((problem.truth > 0) & (problem.truth < 10))
    cells = pd.Series(problem.truth, dtype=object).mask(
        np.isin(np.arange(len(problem.truth)), hidden), "*"
    )
    zones, row = (
        problem.zones.assign(y=cells),
        {"zones": len(hidden), "true sum": problem.truth[hidden].sum()},
    )
    ways = {
        "blank": [magg.Observations(zones)],
        "ranges": [magg.Observations(zones, suppressed=(1, 9))],
    }
    ways["with totals"] = [magg.Observations(problem.regions), *ways["ranges"]]
    for way, sources in ways.items():
        table = estimated(problem, sources)[0]
        row[f"{way}: sum"] = table["mean"].iloc[hidden].sum()
        row[f"{way}: coverage"] = scores_of(problem, table, hidden)["coverage"]
    return row


def main() -> None:
    names = (f"{count**2:,} cells of {side} x {side}" for count, side in COARSE)
    show(dict(zip(names, on_each_core(coarse_cells, COARSE), strict=True)))
    show(dict(zip(SMALL_COUNTS, on_each_core(suppressed, SMALL_COUNTS), strict=True)))
    show(dict(zip(BY_ZONE, on_each_core(with_known_zones, BY_ZONE), strict=True)))
