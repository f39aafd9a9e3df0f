"""Predictions beside observations."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .axes import DARK, LIGHT, PLAIN, axes_or_new, text

_MOST = 2000


def observed_against_fitted(
    table: pd.DataFrame, ax: Axes | None = None, *, label: str = ""
) -> Axes:
    """A table from `predict_bags`, `leave_one_out` or a validation, with its intervals."""
    seen, ax = table.dropna(subset="observed"), axes_or_new(ax)
    seen = seen.iloc[:: len(seen) // _MOST + 1]
    ax.vlines(seen["observed"], seen["lower"], seen["upper"], color=LIGHT, linewidth=1)
    ax.plot(seen["observed"], seen["mean"], "o", color=DARK, markersize=3 - (len(seen) > 500))
    span = [seen["observed"].min(), seen["observed"].max()]
    ax.plot(span, span, color="grey", linewidth=0.8)
    if seen["lower"].min() >= 0 and span[1] > 20 * max(span[0], 1):
        positive = min(span[0], seen["lower"].min()) > 0
        scale: Any = {"value": "log"} if positive else {"value": "symlog", "linthresh": 1}
        ax.set_xscale(**scale)
        ax.set_yscale(**scale)
    ax.xaxis.set_major_formatter(PLAIN)
    ax.yaxis.set_major_formatter(PLAIN)
    ax.set(xlabel=f"observed {text(label)}", ylabel=f"predicted {text(label)}")
    return ax


def calibration(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`Validation.calibration`. Below the diagonal, the intervals are too narrow."""
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for (target, held), marker in zip(table.items(), cycle("os^Dv"), strict=False):
        ax.plot(held, marker=marker, markersize=4, label=text(target))
    ax.set(xlabel="level of the interval", ylabel="share of the observations inside it")
    ax.legend(frameon=False)
    return ax


def history(fitted: Any, ax: Axes | None = None) -> Axes:
    """The objective at each step of a `History`, without its first plunge."""
    ax, values = axes_or_new(ax), fitted.objective
    ax.plot(np.arange(len(values)) + 1, values, color=DARK, linewidth=1)
    low, high = np.quantile(values, [0.05, 1])
    ax.set(xlabel="step", ylabel="objective", ylim=(low - 1, high + 0.05 * (high - low) + 1))
    return ax
