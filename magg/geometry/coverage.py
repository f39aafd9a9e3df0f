"""The exact share of each pixel that a polygon covers.

By Green's theorem, an edge that falls by dy within one pixel adds dy to every pixel on its right,
and to its own pixel the part of dy that lies right of it. No case is special, so rings may touch
each other and run along the borders of pixels and windows. exactextract is not used, since it
crashes on some such rings and gains or loses whole pixels on others.
"""

import numpy as np
import shapely

from ..arrays import Array, offsets_of
from .grid import Window
from .polygons import edges_of

_SLIVER, _ROUNDING = 1e-6, 1e-10


def covered(shape: shapely.Geometry, window: Window) -> tuple[Array, Array]:
    """The pixels of a window that a shape touches, as flat positions, and their covered shares.

    The shape is in (column, row) coordinates.

    >>> covered(shapely.box(0.5, 0, 2, 0.5), Window(0, 2, 0, 2))
    (array([0, 1]), array([0.25, 0.5 ]))
    """
    height, width = window.shape
    start, end = _edges_by_pixel(shape, window)
    (x, y), fall = ((start + end) / 2).T, start[:, 1] - end[:, 1]
    x = x.clip(0, width)  # an edge left of the window acts as one on its border
    column, row = x.astype(np.int64), y.astype(np.int64).clip(max=height - 1)
    pixel = row * (width + 2) + column
    changes, which = np.unique(np.concatenate([pixel, pixel + 1]), return_inverse=True)
    steps = np.concatenate([fall * (column + 1 - x), fall * (x - column)])
    # Single precision drops the sum's rounding, so that whole pixels have a share of exactly 1.
    share = np.cumsum(np.bincount(which, steps)).astype(np.float32).astype(float)

    row, column = np.divmod(changes, width + 2)  # each share holds until the next change
    run = np.minimum(np.diff(changes, append=height * (width + 2)), width - column)
    least = max(_SLIVER * share[run > 0].max(initial=0), _ROUNDING * np.abs(fall).max(initial=0))
    run = np.where(share > least, run.clip(min=0), 0)
    return np.repeat(row * width + column, run) + _places(run), np.repeat(share, run)


def _edges_by_pixel(shape: shapely.Geometry, window: Window) -> tuple[Array, Array]:
    """The edges in the window's rows, from its corner, cut so that each lies in one pixel."""
    (height, width), corner = window.shape, [window.left, window.top]
    start, end = (ends - corner for ends in edges_of(shapely.orient_polygons(shape)))
    rows = np.sort([start[:, 1], end[:, 1]], axis=0)
    near = (rows[1] > 0) & (rows[0] < height) & (rows[0] < rows[1])
    start, end = _cut(start[near], end[near], 1, height)
    middle = (start[:, 1] + end[:, 1]) / 2
    inside = (middle >= 0) & (middle <= height)
    return _cut(start[inside], end[inside], 0, width)


def _cut(start: Array, end: Array, axis: int, size: int) -> tuple[Array, Array]:
    """Edges cut wherever they cross one of the lines 0, 1, ..., `size` of an axis."""
    low, high = np.sort([start[:, axis], end[:, axis]], axis=0)
    first, last = (np.floor(low) + 1).clip(min=0), (np.ceil(high) - 1).clip(max=size)
    crossings = (last - first + 1).clip(min=0).astype(np.int64)
    edge, place = np.repeat(np.arange(len(start)), crossings), _places(crossings)
    along = (end - start)[edge]
    line = np.where(along[:, axis] > 0, first[edge] + place, last[edge] - place)
    points = start[edge] + along * ((line - start[edge, axis]) / along[:, axis])[:, None]
    points[:, axis] = line
    offsets = offsets_of(crossings)
    return np.insert(points, offsets[:-1], start, 0), np.insert(points, offsets[1:], end, 0)


def _places(lengths: Array) -> Array:
    """0, 1, 2, ... within each of some runs."""
    return np.arange(lengths.sum()) - np.repeat(offsets_of(lengths)[:-1], lengths)
