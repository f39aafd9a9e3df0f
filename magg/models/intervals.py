"""Intervals from means and sds."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array
from ..bags.data import BagData
from ..errors import InputError
from .observations import LINKED

_TABLED = 1000


def tail_of(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return (1 - level) / 2


def limits(kind: str, mean: Array, sd: Array, level: float, whole: bool) -> tuple[Array, Array]:
    """`quantiles` that always hold the mean. Those of a `whole` count are rounded outwards."""
    lower, upper = quantiles(kind, mean, sd, level)
    if whole and kind == "count":
        lower, upper = np.where(sd > 0, [np.floor(lower), np.ceil(upper)], mean)
    return np.fmin(lower, mean), np.fmax(upper, mean)


def quantiles(kind: str, mean: Array, sd: Array, level: float) -> Any:
    """The central interval of the normal, gamma or beta distribution with this mean and sd."""
    tails = np.array([[tail_of(level)], [1 - tail_of(level)]])
    if kind not in LINKED:
        return mean + special.ndtri(tails) * sd
    inner = mean.clip(1e-100, 1 - 1e-15 if kind == "proportion" else None)
    cv2 = ((sd / inner) ** 2).clip(1e-12, 1e12)
    if kind == "count":
        return np.array([_gamma_quantile(cv2, tail) for tail in tails[:, 0]]) * mean
    size = ((1 - inner) / (inner * cv2) - 1).clip(1e-3, 1e12)
    return special.betaincinv(inner * size, (1 - inner) * size, tails)


def _gamma_quantile(cv2: Array, tail: float) -> Array:
    """Of a gamma distribution with a mean of 1. For a map's many cells it is interpolated."""
    if cv2.size <= _TABLED:
        return special.gammaincinv(1 / cv2, tail) * cv2
    return np.interp(np.log(cv2), *_gamma_table(tail))


@lru_cache(8)
def _gamma_table(tail: float) -> tuple[Array, Array]:
    cv2 = np.geomspace(1e-12, 1e12, 2**15)
    return np.log(cv2), special.gammaincinv(1 / cv2, tail) * cv2


def interval_table(
    bags: BagData, mean: Array, sd: Array, level: float, whole: bool
) -> pd.DataFrame:
    lower, upper = np.empty((2, len(bags)))
    for name, rows in bags.by_target().items():
        kind = bags.targets[name].kind if bags.targets else bags.kind
        lower[rows], upper[rows] = limits(kind, mean[rows], sd[rows], level, whole)
    columns = {"observed": bags.y, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=bags.index)
