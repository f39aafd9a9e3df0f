"""magg's defaults beside its rivals at their best, on the true cells, blocks and zones."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import magg
from magg.geometry.grid import to_xarray
from magg.protocols import Model

from .baselines import Guess, area_weights, forest, kriging, land_cover
from .measuring import ROOT, show
from .scoring import crps, score
from .testbed.problem import Problem
from .testbed.scores import error, estimates, fitted
from .testbed.truths import ON_RASTERS, truth_named

_DRAWS = 200


def best_guesses(name: str) -> dict[str, Guess]:
    """Each rival under the setting that the truth likes best, which no user could know."""
    problem, rivals = truth_named(name), [area_weights, forest, kriging]
    return {
        rival.__name__: min(
            rival(problem), key=lambda g: error(problem.metric, problem.truth, g.mean)
        )
        for rival in rivals + [land_cover] * (name == "bavaria")
    }


def main() -> None:
    rows, settings, foretold = {}, {}, {}
    for name in ON_RASTERS:
        problem, guesses = truth_named(name), best_guesses(name)
        model, bags, _ = fitted(problem)
        found, draws = estimates(problem, model, bags), _draws(problem, model, bags)
        rows[name, "magg"] = _scores(problem, draws, found["mean"], found["lower"], found["upper"])
        for rival, guess in guesses.items():
            rows[name, rival] = _scores(problem, *_distribution(problem, guess))
            settings[name, rival] = {"best setting": guess.setting}
        if name in ("bavaria", "dew_point"):
            split = magg.validate_split(bags).scores.loc[bags.response, "magg"]
            errors = [np.abs(m - problem.truth).mean() for m in (found["mean"], problem.flat())]
            foretold[name, "merged regions"] = split[["error_ratio", "coverage"]].to_dict()
            foretold[name, "true cells"] = {
                "error_ratio": errors[0] / errors[1],
                "coverage": rows[name, "magg"]["coverage"],
            }
        if name == "bavaria":
            _picture(bags, *(_map(problem, v) for v in (found["mean"], problem.truth)))
            each = {"magg": draws} | {rival: guess.mean[None] for rival, guess in guesses.items()}
            rows |= {("bavaria, 10 km", k): _in_blocks(problem, v) for k, v in each.items()}
    for table in rows, settings, foretold:
        show(table)


def _draws(problem: Problem, model: Model, bags: magg.BagData) -> np.ndarray:
    if problem.zones is not None:
        return np.asarray(magg.sample_zones(model, bags, problem.zones, _DRAWS))
    return magg.sample_maps(model, bags, _DRAWS, grid=problem.grid).to_numpy()[:, problem.inside]


def _distribution(problem: Problem, guess: Guess) -> tuple[np.ndarray, ...]:
    """Its draws, its mean and any limits. Counts are kept from falling below 0."""
    if guess.sd is None:
        return guess.mean[None], guess.mean
    levels = np.append((np.arange(_DRAWS) + 0.5) / _DRAWS, [0.025, 0.975])
    values = guess.mean + stats.norm.ppf(levels)[:, None] * guess.sd
    values = values.clip(min=0) if problem.kind == "count" else values
    return values[:-2], guess.mean, *values[-2:]


def _scores(problem: Problem, draws: np.ndarray, *found: pd.Series) -> dict[str, float]:
    own = {problem.metric: error(problem.metric, problem.truth, np.asarray(found[0]))}
    return own | score(problem.truth, *found) | {"crps": crps(problem.truth, draws)}


def _map(problem: Problem, values: np.ndarray) -> xr.DataArray:
    cells = np.full(problem.grid.shape, np.nan)
    cells[problem.inside] = values
    return to_xarray({"people": cells}, problem.grid)["people"]


def _picture(bags: magg.BagData, mean: xr.DataArray, truth: xr.DataArray) -> None:
    """The README's."""
    figure = Figure(figsize=(12, 4.2), layout="compressed")
    axes, options = (
        figure.subplots(1, 3),
        {"scale": magg.plots.colour_scale(mean), "label": "people per km²"},
    )
    magg.plots.regions(bags, axes[0], like=mean, **options).set_title("96 district totals")
    magg.plots.raster(mean, axes[1], **options).set_title("magg")
    magg.plots.raster(truth, axes[2], **options).set_title("the census")
    for bar in figure.axes[3:5]:
        bar.remove()
    figure.savefig(ROOT / "docs" / "images" / "bavaria.png", dpi=110)


def _in_blocks(problem: Problem, draws: np.ndarray) -> dict[str, float]:
    """The scores of draws [S, U], once the cells are summed in blocks of 10 x 10."""
    row, column = np.nonzero(problem.inside)
    _, block = np.unique(row // 10 * 1000 + column // 10, return_inverse=True)
    truth, *sums = (np.bincount(block, cells) for cells in (problem.truth, *draws))
    limits = np.quantile(sums, [0.025, 0.975], axis=0) if len(sums) > 1 else ()
    return score(truth, np.mean(sums, axis=0), *limits) | {"crps": crps(truth, np.array(sums))}
