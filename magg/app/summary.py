"""summary.json."""

import warnings
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputWarning
from ..models import AggregatedGPR, MaxAndSmooth
from ..training import History
from .account import describe
from .config import Config
from .inputs import Inputs
from .outputs import Results


def summarise(
    config: Config, inputs: Inputs, model: Any, history: History, results: Results, notes: list[str]
) -> dict[str, Any]:
    scores = _scores("fitted", results.regions)
    if isinstance(model, AggregatedGPR):
        scores |= _scores("leave_one_out", model.leave_one_out())
    if isinstance(model, MaxAndSmooth):
        mixing = model.diagnostics()
        scores |= model.criteria()[["dic", "waic"]].to_dict()
        scores |= {
            "largest_r_hat": float(mixing["r_hat"].max()),
            "smallest_ess": float(mixing["ess"].min()),
        }
    if not history.converged and config.training.steps is None:
        warnings.warn(
            "The fit did not converge. Give [training] more steps.", InputWarning, stacklevel=1
        )
    return {
        "inputs": describe(inputs),
        "model": {"name": type(model).__name__, "likelihood": type(model.likelihood).__name__},
        "fit": {"method": history.method, "steps": history.steps, "converged": history.converged},
        "scores": scores,
        "warnings": notes,
        "settings": config.model_dump(mode="json"),
        "versions": {name: version(name) for name in ("magg", "gpflow", "tensorflow", "numpy")},
    }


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
