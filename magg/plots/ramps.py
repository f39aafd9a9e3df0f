"""A colour scale as plain numbers, for a web page and for a GIS."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import FuncNorm, Normalize, SymLogNorm, to_hex
from matplotlib.ticker import MaxNLocator

from ..tabular.rows import Array

_STOPS = 17


class Ramp(NamedTuple):
    """Colours at rising values, which lie evenly along the legend. Between them, colours blend.

    >>> ramp = Ramp.from_values(Normalize(0, 32), "Greys")
    >>> ramp.values[:3], ramp.colours[0], ramp.ticks[1]
    ([0.0, 2.0, 4.0], '#ffffff', (0.25, '8'))
    """

    values: list[float]
    colours: list[str]
    ticks: list[tuple[float, str]]  # each one's place along the legend, from 0 to 1, and its text

    @classmethod
    def from_values(cls, scale: Normalize, colours: str) -> "Ramp":
        places = np.linspace(0, 1, _STOPS)
        values = np.asarray(scale.inverse(places), float)
        low, high = values[[0, -1]]
        if isinstance(scale, SymLogNorm):
            marks = np.append(0, 10 ** np.arange(np.log10(scale.linthresh), np.log10(high)))
        elif isinstance(scale, FuncNorm):
            marks = ranked_ticks(scale)
        else:
            marks = np.asarray(MaxNLocator(4).tick_values(low, high))
        marks = marks[(marks >= low - 1e-9 * (high - low)) & (marks <= high)]
        ticks = [(float(np.interp(mark, values, places)), f"{mark:,.10g}") for mark in marks]
        return cls(values.tolist(), [to_hex(colormaps[colours](p)) for p in places], ticks)


def ranked_ticks(scale: Normalize) -> Array:
    """Return round values that lie about evenly along an uneven scale."""
    marks = np.asarray(scale.inverse(np.linspace(0.05, 0.95, 5)), float)
    gaps = np.diff(marks)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    steps = 10 ** np.floor(np.log10(nearest / 2))
    return (np.round(marks / steps) * steps).clip(scale.vmin, scale.vmax)
