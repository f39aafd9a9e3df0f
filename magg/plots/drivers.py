"""What a model has learnt. Each function takes the table that its docstring names."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .axes import DARK, axes_or_new, text


def correlations(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`magg.target_correlations`."""
    return _matrix(table, table, axes_or_new(ax), "{:.2f}")


def coefficients(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`magg.linear_coefficients`. Features and targets differ in units, so colour shows the sign."""
    return _matrix(table, 0.35 * np.sign(table), axes_or_new(ax), "{:.3g}")


def relevance(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """`magg.relevance`."""
    ax = _bars(table["relevance"].set_axis([f"{c} in {t}" for t, c in table.index]), ax)
    ax.set(xscale="log", xlabel="sd / length scale")
    return ax


def _bars(values: pd.Series, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.barh(range(len(values)), values, color=DARK, tick_label=[*map(text, values.index)])
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _matrix(table: pd.DataFrame, shades: pd.DataFrame, ax: Axes, form: str) -> Axes:
    ax.imshow(shades, "RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        colour = "white" if abs(shades.to_numpy()[row, column]) > 0.6 else "black"
        ax.text(column, row, form.format(value), ha="center", va="center", color=colour, size=9)
    ax.set_xticks(range(table.shape[1]), map(text, table.columns), rotation=30, ha="right")
    ax.set_yticks(range(len(table)), map(text, table.index))
    return ax
