"""The default model on one problem, scored against the truth and beside the flat map."""

from time import perf_counter

import numpy as np
import pandas as pd
from scipy import special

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


def scores(problem: Problem, found: pd.DataFrame) -> dict[str, float]:
    """The interval score is proper: width, plus 40 times any miss. It is in flat map's errors."""
    truth, flat, (mean, _, lower, upper) = problem.truth, problem.flat(), found.to_numpy().T
    missed = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    interval = np.mean(upper - lower + 2 / (1 - LEVEL) * missed)
    tenths = np.array_split((missed == 0)[np.argsort(mean, kind="stable")], 10)
    return {
        "error": error(problem.metric, truth, mean),
        "ratio": error(problem.metric, truth, mean) / error(problem.metric, truth, flat),
        "interval score": float(interval / np.mean(np.abs(flat - truth))),
        "coverage": float(np.mean(missed == 0)),
        **{f"tenth {k}": float(held.mean()) for k, held in enumerate(tenths, 1)},
    }


def trial(problem: Problem) -> dict[str, float]:
    started = perf_counter()
    model, bags, cautions = fitted(problem)
    found = scores(problem, estimates(problem, model, bags))
    return found | {"cautions": len(cautions), "seconds": perf_counter() - started}
