"""The exact share of each pixel that a polygon covers, and the length of a line in each.

By Green's theorem, an edge that falls by dy within one pixel adds dy to every pixel on its right,
and to its own pixel the part of dy that lies right of it. No case is special, so rings may touch
each other and run along the borders of pixels and windows. exactextract is not used, since it
crashes on some such rings and gains or loses whole pixels on others.
"""

import numpy as np
import shapely

from ..tabular.rows import Array, offsets_of
from .grid import Window
from .polygons import Edges, edges_of

_SLIVER, _ROUNDING = 1e-6, 1e-10


def covered(shape: shapely.Geometry, window: Window) -> tuple[Array, Array]:
    """The pixels of a window that a shape touches, as flat positions, and their covered shares.

    The shape is in (column, row) coordinates.

    >>> covered(shapely.box(0.5, 0, 2, 0.5), Window(0, 2, 0, 2))
    (array([0, 1]), array([0.25, 0.5 ]))
    """
    return covered_by_each(np.array([shape]), window)[1:]


def covered_by_each(shapes: Array, window: Window) -> tuple[Array, Array, Array]:
    """Find the pixels that many shapes cover: each piece's shape, position and share."""
    height, width = window.shape
    edges = edges_of(shapely.orient_polygons(shapes))
    start, end, owner = _by_pixel(edges.take(edges.start[:, 1] != edges.end[:, 1]), window)
    (x, y), fall = ((start + end) / 2).T, start[:, 1] - end[:, 1]
    x = x.clip(0, width)  # an edge left of the window acts as one on its border
    column, row = x.astype(np.int64), y.astype(np.int64).clip(max=height - 1)
    pixel, size = (owner * height + row) * (width + 2) + column, height * (width + 2)
    least = _ROUNDING * _largest(owner, np.abs(fall), len(shapes))
    changes, which = np.unique(np.concatenate([pixel, pixel + 1]), return_inverse=True)
    steps = np.bincount(which, np.concatenate([fall * (column + 1 - x), fall * (x - column)]))

    owner, place = np.divmod(changes, size)
    running = np.cumsum(steps)
    running -= np.append(0, running)[np.searchsorted(owner, owner)]  # the earlier shapes' rounding
    # Single precision drops the sum's rounding, so that whole pixels have a share of exactly 1.
    share = running.astype(np.float32).astype(float)
    row, column = np.divmod(place, width + 2)  # each share holds until the next change
    run = np.minimum(np.diff(changes, append=len(shapes) * size), width - column)
    least = np.maximum(least, _SLIVER * _largest(owner, share * (run > 0), len(shapes)))
    run = np.where(share > least[owner], run.clip(min=0), 0)
    position = np.repeat(row * width + column, run) + _places(run)
    return np.repeat(owner, run), position, np.repeat(share, run)


def crossed(edges: Edges, window: Window) -> tuple[Array, Array, Array]:
    """The parts of some edges in a window's pixels: each one's owner, position and length."""
    start, end, owner = _by_pixel(edges, window)
    column, row = np.floor((start + end) / 2).astype(np.int64).T
    inside = (column >= 0) & (column < window.shape[1]) & (row < window.shape[0])
    position, length = row * window.shape[1] + column, np.hypot(*(end - start).T)
    return owner[inside], position[inside], length[inside]


def _by_pixel(edges: Edges, window: Window) -> Edges:
    """The edges in the window's rows, from its corner, cut so that each lies in one pixel."""
    (height, width), corner = window.shape, [window.left, window.top]
    edges = Edges(edges.start - corner, edges.end - corner, edges.owner)
    rows = np.sort([edges.start[:, 1], edges.end[:, 1]], axis=0)
    edges = _cut(edges.take((rows[1] >= 0) & (rows[0] < height)), 1, height)
    middle = (edges.start[:, 1] + edges.end[:, 1]) / 2
    return _cut(edges.take((middle >= 0) & (middle <= height)), 0, width)


def _cut(edges: Edges, axis: int, size: int) -> Edges:
    """Cut edges wherever they cross one of the lines 0, 1, ..., `size` of an axis."""
    start, end, owner = edges
    low, high = np.sort([start[:, axis], end[:, axis]], axis=0)
    first, last = (np.floor(low) + 1).clip(min=0), (np.ceil(high) - 1).clip(max=size)
    crossings = (last - first + 1).clip(min=0).astype(np.int64)
    edge, place = np.repeat(np.arange(len(start)), crossings), _places(crossings)
    along = (end - start)[edge]
    line = np.where(along[:, axis] > 0, first[edge] + place, last[edge] - place)
    points = start[edge] + along * ((line - start[edge, axis]) / along[:, axis])[:, None]
    points[:, axis] = line
    offsets = offsets_of(crossings)
    ends = np.insert(points, offsets[:-1], start, 0), np.insert(points, offsets[1:], end, 0)
    return Edges(*ends, np.repeat(owner, crossings + 1))


def _largest(owner: Array, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, owner, values)
    return largest


def _places(lengths: Array) -> Array:
    """Number the items of some runs 0, 1, 2, ... within each."""
    return np.arange(lengths.sum()) - np.repeat(offsets_of(lengths)[:-1], lengths)
