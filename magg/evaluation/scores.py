"""Scores of tables of predictions: `observed` and `mean`, perhaps with `sd` and `log_density`."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..models.intervals import quantiles

_QUANTILES = 200
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def scores(table: pd.DataFrame, kind: str) -> dict[str, float]:
    """A prediction with no sd has its absolute error for a CRPS, and no coverage."""
    miss = (table["mean"] - table["observed"]).to_numpy()
    found = {"rmse": np.sqrt(np.mean(miss**2)), "mae": np.abs(miss).mean()}
    if "sd" not in table or table["sd"].isna().all():
        return found | {"crps": found["mae"]}
    held = table["observed"].between(table["lower"], table["upper"])
    found |= {"crps": crps(table, kind).mean(), "coverage": held.mean()}
    return found | ({"log_density": table["log_density"].mean()} if "log_density" in table else {})


def crps(table: pd.DataFrame, kind: str) -> Array:
    """Twice the mean pinball loss over the quantiles of the distribution behind the intervals."""
    y, total = table["observed"].to_numpy(), 0
    for tail in (np.arange(_QUANTILES // 2) + 0.5) / _QUANTILES:
        for level, quantile in zip(
            (tail, 1 - tail), _limits(table, kind, 1 - 2 * tail), strict=True
        ):
            total += (level - (y < quantile)) * (y - quantile)
    return 2 * np.asarray(total) / _QUANTILES


def calibration(table: pd.DataFrame, kind: str) -> pd.Series:
    """The share of the observations inside the interval of each level."""
    held = [table["observed"].between(*_limits(table, kind, level)).mean() for level in LEVELS]
    return pd.Series(held, pd.Index(LEVELS, name="level"))


def _limits(table: pd.DataFrame, kind: str, level: float) -> tuple[Array, Array]:
    return quantiles(kind, table["mean"].to_numpy(), table["sd"].to_numpy(), level)
