"""The pixels of one tile that some parcels touch, at which rasters and zones are read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..tabular.rows import Array
from .crs import same_crs
from .grid import Grid, Window


class TilePixels(NamedTuple):
    """A row for each parcel in each pixel that it touches. Each array is [N]."""

    grid: Grid
    tile: Window
    row: Array  # in the tile
    column: Array
    share: Array  # of the pixel, that the parcel covers
    owner: Array  # the shape that the parcel is a part of
    zone: Mapping[bytes, Array]  # by the fingerprint of each zoning
    gap: Mapping[bytes, Array]  # likewise: whether it lies in no zone, and that is only the nearest

    def centres_on(self, other: Grid) -> tuple[Array, Array]:
        """Return the rows and columns of another grid's pixels under their centres."""
        grid, tile, row, column, *_ = self
        if other is grid:
            return row + tile.top, column + tile.left
        if same_crs(grid.crs, other.crs) and grid.is_upright and other.is_upright:
            rows, columns = np.arange(tile.top, tile.bottom), np.arange(tile.left, tile.right)
            across = other.pixels(*grid.xy(columns + 0.5, 0 * columns))[0]
            down = other.pixels(*grid.xy(0 * rows, rows + 0.5))[1]
            return _floor(down)[row], _floor(across)[column]
        across, down = other.pixels(*grid.centres_at(tile, row, column, other.crs))
        return _floor(down), _floor(across)


def _floor(coordinates: Array) -> Array:
    return np.floor(coordinates + 1e-9).astype(np.int64)
