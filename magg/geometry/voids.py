"""The ground on which measured shapes give no weight, and where their file seems to stop short."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view

from ..tabular.rows import Array
from .measures import Units
from .output_grid import square_cells
from .projection import reproject
from .zoning import ZoneIndex

_SIDE = 256  # points along the regions' longer side, at which the ground is looked at
_BLOCKS = (2, 3, 4, 5, 6, 8, 10)  # points on a side, of the blocks in which holes are looked for
# A missing tile leaves an empty square of so many blocks a side, with shapes in so many of those
# along two of its sides. Towards open country shapes thin out, and seldom line up so.
_LINED = {8: 13, 10: 14}
# Or the square is a lone one: so many of all the other blocks have shapes.
_LONE = {4: 0.95, 6: 0.8}
_BEYOND, _ENOUGH = 0.15, 200  # of the ground past the last shape, where so many points have some


class Voids(NamedTuple):
    share: float  # of the regions' ground that has no weight
    cut_off: float  # that which lies where the shapes end abruptly
    regions: Array  # the positions of those that reach it, the most affected first

    @classmethod
    def from_weights(cls, weights: Array, units: Units, regions: gpd.GeoSeries) -> "Voids":
        """Find them from the weight that was measured on each pixel or zone."""
        plane, unit_area = units.plane, units.usual_area
        bounds = reproject(regions, plane).total_bounds
        size = max(bounds[2:] - bounds[:2]) / _SIDE or 1.0  # a lone point has no extent
        lattice = square_cells(bounds, size, plane)
        row, column = np.indices(lattice.shape).reshape(2, -1)
        points = shapely.points(column + 0.5, row + 0.5)
        owner = ZoneIndex(lattice.in_pixels(regions)).holding(points).reshape(lattice.shape)
        inside = owner >= 0
        if not inside.any():
            return cls(0.0, 0.0, np.empty(0, int))
        weighs, marks = units.locate(weights > 0, lattice, points)
        held = weighs | (np.histogramdd(marks.T, [np.arange(n + 1) for n in lattice.shape])[0] > 0)
        cut = _beyond(held & inside, inside)
        for block in (block for block in _BLOCKS if (block * size) ** 2 >= 0.99 * unit_area):
            for shift in 0, block // 2:
                weighted, within = (
                    _coarse(np.pad(x, [(shift, 0)] * 2), block) for x in (held, inside)
                )
                holes = _holes(weighted > 0, within).repeat(block, 0).repeat(block, 1)
                cut |= holes[shift : shift + len(cut), shift : shift + cut.shape[1]]
        sizes = np.bincount(owner[inside], minlength=len(regions))
        lost = np.bincount(owner[cut & inside], minlength=len(regions)) / sizes.clip(min=1)
        order = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)]
        return cls(1 - float(weighs[inside].mean()), float(cut[inside].mean()), order)


def _coarse(mask: Array, block: int) -> Array:
    """Return a mask's share of each block."""
    padded = np.pad(mask, [(0, -n % block) for n in mask.shape])
    return padded.reshape(len(padded) // block, block, -1, block).mean(axis=(1, 3))


def _beyond(held: Array, inside: Array) -> Array:
    """The ground past the last shape on any side, where that is much."""
    cut = np.zeros(held.shape, bool)
    for along in np.indices(held.shape) if held.sum() >= _ENOUGH else ():
        for side in along < along[held].min(), along > along[held].max():
            if side[inside].mean() > _BEYOND:
                cut |= side
    return cut


def _holes(held: Array, inside: Array) -> Array:
    """The empty squares that lie mostly `inside` the regions, and are lone or lined with shapes."""
    holes = np.zeros(held.shape, bool)
    for side in (side for side in (*_LONE, *_LINED) if side <= min(held.shape)):
        squares = sliding_window_view(np.pad(held, 1), (side + 2, side + 2))
        within = sliding_window_view(inside, (side, side)).mean(axis=(2, 3)) > 0.75
        corners = np.argwhere(within & ~squares[..., 1:-1, 1:-1].any(axis=(2, 3)))
        empty = squares[corners[:, 0], corners[:, 1]]
        edges = empty[:, 0, 1:-1], empty[:, -1, 1:-1], empty[:, 1:-1, 0], empty[:, 1:-1, -1]
        lining = np.sort(np.sum(edges, axis=2), axis=0)[-2:].sum(axis=0)
        squares_of_side = np.zeros(held.shape, bool)
        for top, left in corners[lining >= _LINED.get(side, 0)]:
            squares_of_side[top : top + side, left : left + side] = True
        others = held[~squares_of_side & (inside > 0.5)]
        holes |= squares_of_side & (others.sum() >= _LONE.get(side, 0) * len(others))
    return holes
