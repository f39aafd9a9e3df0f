"""Pictures of a composition: maps of its parts' shares, and their table by class."""

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from .axes import axes_or_new, text
from .maps import raster, zones

_ACROSS, _MOST_LABELLED = 3, 250  # maps in a row; and cells of a table that show their numbers


def parts(result: xr.Dataset | gpd.GeoDataFrame, figure: Figure | None = None) -> Figure:
    """Maps of a composition: one of each part's share, each with its own colours.

    Args:
        result: from `disaggregate`, at one time; or from `estimate_zones`.
        figure: the matplotlib figure to draw on. Default: a new one.

    Returns:
        The figure.

    Examples:
        >>> import magg
        >>> tracts = magg.simulate.regions(np.ones((9, 9)), 4, np.random.default_rng(0))
        >>> figure = magg.plots.parts(tracts.assign(young_share=0.3, old_share=0.7))
        >>> [ax.get_title() for ax in figure.axes if ax.get_title()]
        ['young', 'old']
    """
    if isinstance(result, xr.Dataset):
        names = [*map(str, result["target"].data)] if "share" in result else []
    else:
        names = [str(c).removesuffix("_share") for c in result if str(c).endswith("_share")]
    if not names:
        raise InputError('These have no shares. Give the maps or zones of kind="composition".')
    across = 2 if len(names) == 4 else min(len(names), _ACROSS)
    down = -(-len(names) // across)
    figure = figure or pyplot.figure(figsize=(4.2 * across, 3.6 * down), layout="constrained")
    for number, name in enumerate(names, 1):
        ax = figure.add_subplot(down, across, number)
        if isinstance(result, xr.Dataset):
            raster(result["share"].sel(target=name), ax, label="share")
        else:
            zones(result, result[f"{name}_share"].to_numpy(), ax, label="share")
        ax.set_title(text(name))
    return figure


def shares(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """How each class divides between the parts, in percent: who voted for whom.

    Args:
        table: from `predict_pixels` of a composition at one time, with `by`.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import magg
        >>> index = pd.MultiIndex.from_product([["left", "right"], ["yes", "no"]])
        >>> ax = magg.plots.shares(pd.DataFrame({"share": [0.9, 0.1, 0.4, 0.6]}, index))
        >>> [label.get_text() for label in ax.texts]
        ['90', '10', '40', '60']
    """
    if "share" not in table or table.index.nlevels != 2 or table.index.has_duplicates:
        raise InputError("Give a composition's table at one time, from predict_pixels with by.")
    rows, columns = (table.index.unique(level) for level in (0, 1))
    percent = 100 * table["share"].unstack().loc[rows, columns].to_numpy()
    ax = axes_or_new(ax)
    image = ax.imshow(percent, "Blues", vmin=0, vmax=100, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="% of the row")
    ax.set_xticks(range(len(columns)), [text(str(c)) for c in columns], rotation=60, ha="right")
    ax.set_yticks(range(len(rows)), [text(str(row)) for row in rows])
    ax.set_ylabel(text(str(rows.name or "")))
    for (row, column), value in np.ndenumerate(percent) if percent.size <= _MOST_LABELLED else ():
        colour, label = (
            "white" if value > 60 else "black",
            f"{value:.0f}" * np.isfinite(value).item(),
        )
        ax.text(column, row, label, color=colour, ha="center", va="center", size=7)
    return ax
