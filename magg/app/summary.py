"""summary.json."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputWarning
from ..evaluation import Validation
from ..evaluation.cautions import doubts
from ..models import AggregatedGPR, MaxAndSmooth
from ..training import History
from .config import Config
from .inputs import Inputs, describe
from .outputs import Results


def summarise(
    config: Config,
    inputs: Inputs,
    model: Any,
    history: History | None,
    results: Results,
    notes: list[str],
    truth: xr.DataArray | None,
) -> dict[str, Any]:
    """With no `history` the model was loaded, and may not have seen these bags."""
    scores, seen = _scores("fitted", results.regions), results.regions.dropna(subset="observed")
    if history and isinstance(model, AggregatedGPR):
        left_out = model.leave_one_out()
        scores |= _scores("leave_one_out", left_out)
        seen = left_out if len(left_out) == len(seen) else seen
    if truth is not None and (maps := results.maps) is not None:
        scores["truth_misplaced"] = float(abs(maps["mean"] - truth).sum() / 2 / truth.sum())
        scores["truth_coverage"] = float(
            ((maps["lower"] <= truth) & (truth <= maps["upper"])).mean()
        )
    if isinstance(model, MaxAndSmooth):
        mixing = model.diagnostics()
        scores |= model.criteria()[["dic", "waic"]].to_dict()
        scores |= {
            "largest_r_hat": float(mixing["r_hat"].max()),
            "smallest_ess": float(mixing["ess"].min()),
        }
    settled = history is None or history.converged or config.training.steps is not None
    for doubt in doubts(inputs.bags, seen["mean"].to_numpy(), settled) if history else ():
        warnings.warn(doubt, InputWarning, stacklevel=1)
    return {
        "inputs": describe(inputs),
        "model": {"name": type(model).__name__, "likelihood": _likelihoods(model, inputs)},
        "fit": history and {k: getattr(history, k) for k in ("method", "steps", "converged")},
        "scores": {name: value for name, value in scores.items() if np.isfinite(value)},
        **{name: _nested(check) for name, check in results.checks.items()},
        "warnings": notes,
        "settings": config.model_dump(mode="json"),
        "versions": {name: version(name) for name in ("magg", "gpflow", "tensorflow", "numpy")},
    }


def _likelihoods(model: Any, inputs: Inputs) -> str:
    names = (type(model.likelihood_of(target)).__name__ for target in inputs.bags.by_target())
    return " and ".join(dict.fromkeys(names))


def _nested(check: Validation) -> dict[str, Any]:
    """By target: each method's scores, and magg's coverage at each level."""
    found: dict[str, Any] = {
        t: {"calibration": held.to_dict()} for t, held in check.calibration.items()
    }
    for (target, method), row in check.scores.iterrows():
        found[target][method] = row[np.isfinite(row)].to_dict()
    return found


def _scores(name: str, table: pd.DataFrame) -> dict[str, float]:
    """With several targets the keys end in `:<target>`."""
    seen, found = table.dropna(subset="observed"), {}
    several = seen.index.nlevels > 1 and seen.index.names[-1] == "target"
    for target, own in seen.groupby(level=-1, sort=False) if several else [("", seen)]:
        held = (own["lower"] <= own["observed"]) & (own["observed"] <= own["upper"])
        end = f":{target}" if several else ""
        found[f"{name}_rmse{end}"] = float(np.sqrt(((own["mean"] - own["observed"]) ** 2).mean()))
        found[f"{name}_coverage{end}"] = float(held.mean())
    return found
