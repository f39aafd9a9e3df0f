"""Charts of a fit and of what it has learnt. Each takes the table that its docstring names."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from ..kinds import KINDS
from ..protocols import History
from .axes import DARK, LIGHT, PLAIN, axes_or_new, text

_MOST, _LONGEST_LABEL = 2000, 28


def observed_against_fitted(
    table: pd.DataFrame, ax: Axes | None = None, *, label: str = ""
) -> Axes:
    """Plot predictions against observations. Dots should lie near the diagonal, and bars cross it.

    Args:
        table: from `predict_bags`, `leave_one_out` or a validation.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        label: the response's name and units, for the axes.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.plots.observed_against_fitted(model.predict_bags(bags), label="°C").get_xlabel()
        'observed °C'
    """
    seen, ax = table.dropna(subset="observed"), axes_or_new(ax)
    seen = seen.iloc[:: len(seen) // _MOST + 1]
    ax.vlines(seen["observed"], seen["lower"], seen["upper"], color=LIGHT, linewidth=1)
    ax.plot(seen["observed"], seen["mean"], "o", color=DARK, markersize=3 - (len(seen) > 500))
    span = [seen["observed"].min(), seen["observed"].max()]
    ax.plot(span, span, color="grey", linewidth=0.8)
    if seen["lower"].min() >= 0 and span[1] > 20 * max(span[0], 1):
        positive = min(span[0], seen["lower"].min()) > 0
        scale: dict[str, Any] = (
            {"value": "log"} if positive else {"value": "symlog", "linthresh": 1}
        )
        ax.set_xscale(**scale)
        ax.set_yscale(**scale)
        ax.xaxis.set_minor_formatter(NullFormatter())  # over a decade or two they would overlap
    ax.xaxis.set_major_formatter(PLAIN)
    ax.yaxis.set_major_formatter(PLAIN)
    ax.set(xlabel=f"observed {text(label)}", ylabel=f"predicted {text(label)}")
    return ax


def calibration(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Whether intervals hold as often as they claim. Below the diagonal, they are too narrow.

    Args:
        table: a validation's `calibration`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> calibration(pd.DataFrame({"cases": [0.46, 0.93]}, [0.5, 0.95])).get_xlabel()
        'level of the interval'
    """
    ax = axes_or_new(ax)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for (target, held), marker in zip(table.items(), cycle("os^Dv"), strict=False):
        ax.plot(held, marker=marker, markersize=4, label=text(target))
    ax.set(xlabel="level of the interval", ylabel="share of the observations inside it")
    ax.legend(frameon=False)
    return ax


def history(fitted: History, ax: Axes | None = None) -> Axes:
    """The objective at each step of a fit, without its first plunge. It should level off.

    Args:
        fitted: the `History` that `magg.fit` returned.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> magg.plots.history(magg.History(np.array([-90, -12, -11]), True, "")).get_ylabel()
        'objective'
    """
    ax, values = axes_or_new(ax), fitted.objective
    ax.plot(np.arange(len(values)) + 1, values, color=DARK, linewidth=1)
    low, high = np.quantile(values, [0.05, 1])
    ax.set(xlabel="step", ylabel="objective", ylim=(low - 1, high + 0.05 * (high - low) + 1))
    return ax


def trace(draws: pd.Series, ax: Axes | None = None) -> Axes:
    """A sampler's chains, each in its own colour. Chains that have mixed cannot be told apart.

    Args:
        draws: one column of the model's `traces()`, indexed by chain and draw.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> index = pd.MultiIndex.from_product([range(2), range(3)])
        >>> len(trace(pd.Series([5, 7, 6, 6, 5, 7], index, name="range")).lines)
        2
    """
    ax = axes_or_new(ax)
    ax.plot(draws.unstack(0), linewidth=0.5, alpha=0.7)
    ax.set(xlabel="draw", ylabel=text(draws.name))
    return ax


def semivariogram(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How residuals differ with their distance apart. They are related up to where it levels off.

    Args:
        table: from `MaxAndSmooth.semivariogram`, with its fitted curve if it has one.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> semivariogram(pd.DataFrame({"distance": [1, 2], "semivariance": [3, 4]})).get_xlabel()
        'distance'
    """
    ax = axes_or_new(ax)
    ax.plot(table["distance"], table["semivariance"], "o", color=DARK, markersize=4)
    if "fitted" in table:
        ax.plot(table["distance"], table["fitted"], color=LIGHT, zorder=1)
    ax.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    ax.xaxis.set_major_formatter(PLAIN)
    return ax


def correlations(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """The correlations between targets: red where they rise together, and blue where they do not.

    Args:
        table: from `magg.target_correlations`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> table = pd.DataFrame([[1, 0.6], [0.6, 1]], ["tv", "radio"], ["tv", "radio"])
        >>> correlations(table).texts[1].get_text()
        '0.60'
    """
    return _matrix(table, table, axes_or_new(ax), "{:.2f}")


def coefficients(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each covariate's slope for each target. Their units differ, so colour shows only the sign.

    Args:
        table: from `magg.linear_coefficients`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> coefficients(pd.DataFrame({"price": [2.5, -1]}, ["area", "age"])).texts[0].get_text()
        '2.5'
    """
    return _matrix(table, 0.35 * np.sign(table), axes_or_new(ax), "{:.3g}")


def relevance(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How quickly f changes with each column. A long bar is a short length scale.

    Args:
        table: from `magg.relevance`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.plots.relevance(magg.relevance(model, bags)).get_xlabel()
        'sd / length scale'
    """
    ax = _bars(table["relevance"].set_axis([f"{c} in {t}" for t, c in table.index]), ax)
    ax.set(xscale="log", xlabel="sd / length scale")
    return ax


def sobol(shares: pd.Series, ax: Axes | None = None, *, most: int = 10) -> Axes:
    """What accounts for the map's variance, the largest share first.

    Args:
        shares: from `magg.sobol_indices`, for one target.
        ax: the matplotlib axes to draw on. Default: those of a new figure.
        most: how many are shown.

    Returns:
        The axes.

    Examples:
        >>> ax = sobol(pd.Series({"space": 0.2, "elevation": 0.7, "noise": 0.1}), most=2)
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['elevation', 'space']
    """
    ax = _bars(shares[shares.abs().nlargest(most).index], ax)
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.set_xlabel("share of the variance")
    return ax


def effect(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """A covariate's effect with its band, over its histogram. A log rate is shown as a factor.

    Where the histogram is low, few pixels inform the curve.

    Args:
        table: from `magg.effect`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> magg.plots.effect(magg.effect(model, bags, "elevation")).get_xlabel()
        'elevation'
    """
    ax, classes = axes_or_new(ax), table.attrs.get("categorical")
    kind = KINDS.get(table.attrs.get("kind", ""))
    factor = kind and kind.factor_name(table.attrs.get("link", kind.links[0].name))
    x = np.arange(len(table)) if classes else table.index.to_numpy()
    mean, lower, upper = (table[name].to_numpy() for name in ("mean", "lower", "upper"))
    if factor:
        mean, lower, upper = np.exp([mean, lower, upper])
        ax.set_yscale("log")
        narrow = upper.max() < 30 * lower.min()
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7) if narrow else (1,)))
        ax.yaxis.set_minor_formatter(NullFormatter())
        ax.yaxis.set_major_formatter(PLAIN)
    heights = 0.25 * table["share"] / table["share"].max()  # of the axes
    width = 0.9 * np.ptp(x) / max(len(x) - 1, 1) or 0.9
    ax.bar(x, heights, width, color="0.85", transform=ax.get_xaxis_transform())
    if classes:
        ax.vlines(x, lower, upper, color=LIGHT, linewidth=3)
        ax.plot(x, mean, "o", color=DARK, markersize=4)
        names = [f"{code:.0f}" if code >= 0 else "" for code in table.index]
        names = [_shortened(name) for name in table.get("label", names)]
        upright = len(x) > 8 or len(x) * max(map(len, names)) > 2 * _LONGEST_LABEL
        ax.set_xticks(x, map(text, names), rotation=90 * upright, size=8)
    else:
        ax.fill_between(x, lower, upper, color=LIGHT, alpha=0.7, linewidth=0)
        ax.plot(x, mean, color=DARK)
    ax.set(xlabel=text(table.index.name), ylabel=factor or "change from the average")
    return ax


def _shortened(name: str) -> str:
    """Shorten the names of classes.

    A legend's names can be whole sentences, which would leave a chart no room.
    """
    return name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 10]}…{name[-9:]}"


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
