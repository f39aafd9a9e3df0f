"""The default model on one problem, scored against the truth and beside the flat map."""

from time import perf_counter

import numpy as np
import pandas as pd
from scipy import special, stats

import magg
from magg.protocols import Model

from .problem import Problem

LEVEL = 0.95


def fitted(problem: Problem) -> tuple[Model, magg.BagData, list[str]]:
    """The default model, its bags and its cautions."""
    model = magg.default_model(bags := problem.bags())
    return model, bags, magg.cautions(model, bags, magg.fit(model, bags, progress=False))


def estimates(problem: Problem, model: Model, bags: magg.BagData) -> pd.DataFrame:
    """`mean`, `sd`, `lower` and `upper` of each fine unit."""
    names = ["mean", "sd", "lower", "upper"]
    if problem.zones is not None:
        return pd.DataFrame(magg.estimate_zones(model, bags, problem.zones)[names])
    maps = magg.disaggregate(model, bags, grid=problem.grid)
    return pd.DataFrame({name: maps[name].to_numpy()[problem.inside] for name in names})


def error(metric: str, truth: np.ndarray, estimate: np.ndarray) -> float:
    if metric == "rmse":
        return float(np.sqrt(np.mean((estimate - truth) ** 2)))
    if metric == "misplaced":
        return float(np.abs(estimate - truth).sum() / 2 / truth.sum())
    estimate = estimate.clip(min=1e-6)  # the Poisson deviance
    return float(2 * np.mean(special.xlogy(truth, truth / estimate) - truth + estimate))


def transformed(problem: Problem, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Each truth's probability transform, which is uniform if the intervals are right.

    A count's is drawn between P(Y < y) and P(Y <= y), under the negative binomial with its mean and
    sd. Whole limits would hold nearly every 0, and hide an interval that is too wide.
    """
    truth, rng = problem.truth, np.random.default_rng(0)
    if problem.kind == "mean":
        return stats.norm.cdf(truth, mean, sd.clip(min=1e-12))
    mean = mean.clip(min=1e-9)
    if problem.kind == "proportion":
        size = (mean * (1 - mean) / sd.clip(min=1e-9) ** 2 - 1).clip(min=1e-3)
        half = 0.5 / problem.size  # of a success
        ends = stats.beta.cdf([truth - half, truth + half], mean * size, (1 - mean) * size)
    else:
        chance = (mean / sd.clip(min=1e-9) ** 2).clip(max=1 - 1e-6)
        ends = stats.nbinom.cdf(
            [truth.round() - 1, truth.round()], mean * chance / (1 - chance), chance
        )
    return ends[0] + rng.random(len(truth)) * (ends[1] - ends[0])


def scores(problem: Problem, found: pd.DataFrame) -> dict[str, float]:
    """The interval score is proper: width, plus 40 times any miss.

    A region's only unit is known, and is left out of all but the error.
    """
    whole = error(problem.metric, problem.truth, found["mean"].to_numpy())
    table = {"error": whole, "ratio": whole / error(problem.metric, problem.truth, problem.flat())}
    free = np.bincount(problem.region)[problem.region] > 1
    truth, (mean, sd, lower, upper) = problem.truth[free], found.to_numpy()[free].T
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    held, top = missed < 1e-9, np.argsort(mean, kind="stable")[-len(mean) // 10 :]
    table["interval score"] = float(np.mean(upper - lower + 2 / (1 - LEVEL) * missed))
    table |= {"coverage": float(held.mean()), "top tenth": float(held[top].mean())}
    if np.isfinite(sd).all():
        uniform = transformed(problem, found["mean"].to_numpy(), found["sd"].to_numpy())[free]
        table["randomised"] = float(np.mean(np.abs(uniform - 0.5) <= LEVEL / 2))
        table["sd / error"] = float(np.sqrt(np.mean(sd**2) / np.mean((mean - truth) ** 2)))
    return table


def trial(problem: Problem) -> dict[str, float]:
    started = perf_counter()
    model, bags, cautions = fitted(problem)
    found = scores(problem, estimates(problem, model, bags))
    return found | {"cautions": len(cautions), "seconds": perf_counter() - started}
