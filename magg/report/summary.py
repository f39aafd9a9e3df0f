"""summary.json: the scores of a fit, with its warnings and settings."""

import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ..bags.schema import time_text
from ..errors import Caution, InputWarning
from ..evaluation import Validation
from ..evaluation.accuracy import MAP
from ..evaluation.cautions import cautions_for
from ..evaluation.validation import holds_too_few
from ..maps.signs import warn_below_zero
from ..protocols import Diagnosed, History, LeaveOneOut, Model, supports
from .results import Results

_CLEARLY_WORSE, _ENOUGH = 1.05, 30  # times the flat map's error; and cells or zones to show it


def summarise(
    model: Model,
    history: History | None,
    results: Results,
    *,
    inputs: list[str],
    settings: dict[str, Any],
    notes: list[str],
) -> dict[str, Any]:
    """Gather the contents of summary.json.

    With no `history` the model was loaded, and may not have seen these bags.

    `inputs` describes what was read, and `settings` is the config. Any cautions are given as
    warnings, which the caller collects in `notes`.
    """
    scores, seen = _scores("fitted", results.regions), results.regions[results.bags.is_observed]
    if history and (exact := supports(model, LeaveOneOut)):
        left_out = exact.leave_one_out()
        scores |= _scores("leave_one_out", left_out)
        seen = left_out if len(left_out) == len(seen) else seen
    if results.truth is not None and results.accuracy is not None:
        scores |= {
            f"truth_{k}": float(results.accuracy[k].iloc[0]) for k in ("misplaced", "coverage")
        }
    if diagnosed := supports(model, Diagnosed):
        scores |= diagnosed.fit_scores()
    if (points := results.points) is not None:
        for target in results.bags.each_target():
            warn_below_zero(
                target, points[f"{target.response}_" * bool(target.targets) + "mean"].to_numpy()
            )
    settled = not history or history.converged or settings["training"]["steps"] is not None
    cautions = cautions_for(
        results.bags, seen["mean"].to_numpy(), settled, model, fitted=bool(history)
    )
    if (new := results.new_points) is not None:
        unseen = replace(new, y=np.full(len(new), np.nan))
        cautions += cautions_for(unseen, np.empty(0), True, model, fitted=False)
    accuracy = {} if results.accuracy is None else {"accuracy": _by_target(results.accuracy)}
    for name, methods in accuracy.get("accuracy", {}).items():
        cautions += _against_the_truth(name, methods[MAP])
    for caution in cautions:
        warnings.warn(caution, InputWarning, stacklevel=1)
    return {
        "inputs": inputs,
        "model": model.description(results.bags),
        "fit": history and {k: getattr(history, k) for k in ("method", "steps", "converged")},
        "scores": {name: value for name, value in scores.items() if np.isfinite(value)},
        **{name: _nested(check) for name, check in results.checks.items()},
        **accuracy,
        "warnings": notes,
        "settings": settings,
        "versions": {name: version(name) for name in ("magg", "gpflow", "tensorflow", "numpy")},
    }


def _against_the_truth(target: str, scores: dict[str, float]) -> list[str]:
    """List the cautions that a map's scores against a truth call for."""
    cautions, count, ratio = [], int(scores["units"]), scores.get("error_ratio", 0)
    if ratio > 1:
        finding = f"Against the truth, the map of {target} has {ratio:.0%} of the flat map's error."
        remedy = "Find other covariates, or keep to the regions."
        cautions.append(Caution(finding, remedy, grave=ratio > _CLEARLY_WORSE and count >= _ENOUGH))
    if holds_too_few(scores["coverage"], count):
        finding = f"The 95% intervals of {target} hold only {scores['coverage']:.0%} of the truth."
        cautions.append(Caution(finding, "Take the intervals to be too narrow."))
    return [*cautions]


def _by_target(scores: pd.DataFrame) -> dict[str, Any]:
    """Nest a table of scores by target and method."""
    nested: dict[str, Any] = {}
    for (target, method), row in scores.iterrows():
        nested.setdefault(target, {})[method] = row[np.isfinite(row)].to_dict()
    return nested


def _nested(check: Validation) -> dict[str, Any]:
    """Nest a validation by target: each method's scores, magg's by time, and its calibration."""
    nested = _by_target(check.scores)
    for target, held in check.calibration.items():
        nested[target] = {"calibration": held.to_dict()} | nested[target]
    for (target, time), row in check.by_time.iterrows() if check.by_time is not None else ():
        nested[target].setdefault("by_time", {})[time_text(time)] = row[np.isfinite(row)].to_dict()
    return nested


def _scores(name: str, table: pd.DataFrame) -> dict[str, float]:
    """Score a table of predictions. With several targets the keys end in `:<target>`."""
    seen, scores = table.dropna(subset="observed"), {}
    several = seen.index.nlevels > 1 and seen.index.names[-1] == "target"
    for target, rows in seen.groupby(level=-1, sort=False) if several else [("", seen)]:
        held = (rows["lower"] <= rows["observed"]) & (rows["observed"] <= rows["upper"])
        end = f":{target}" if several else ""
        scores[f"{name}_rmse{end}"] = float(
            np.sqrt(((rows["mean"] - rows["observed"]) ** 2).mean())
        )
        scores[f"{name}_coverage{end}"] = float(held.mean())
    return scores
