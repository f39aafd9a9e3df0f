"""A raster's values around the regions, with its gaps filled from the nearest pixel."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np
import pandas as pd
from pyproj import CRS
from rasterio.warp import Resampling, reproject
from scipy import ndimage
from scipy.spatial import KDTree

from ..errors import InputError
from ..tabular.rows import Array, distinct
from .grid import Grid, Window
from .pixels import TilePixels

MARGIN = 8  # pixels read beyond those wanted, to fill gaps from
_FARTHEST = 512  # the widest margin. Beyond it, gaps are filled from a file's landmarks
_SIDE, _MOST_VALUES = 1024, 2**24  # of a window that is read at once
_MASK_SIDE = 4096  # pixels


class LazyBands(Protocol):
    """Bands [K, H, W] that are too large to hold. `io/file_bands.py` reads them from their file."""

    @property
    def count(self) -> int: ...
    @property
    def checksum(self) -> str: ...
    @property
    def classes(self) -> tuple[float, ...]: ...
    @property
    def landmarks(self) -> Array | None: ...  # [L, 2 + K]: some pixels' row, column and values
    def read(self, window: Window) -> Array: ...


@dataclass(frozen=True, eq=False)
class Raster:
    """The part of a raster that lies around the regions.

    It is read a tile at a time. A raster whose bands are in memory is one tile.
    """

    name: str
    bands: Array | LazyBands  # [K, H, W], with NaN where there is no data
    grid: Grid
    full_grid: Grid  # of which `grid` is a part
    categorical: bool = False

    @property
    def in_memory(self) -> bool:
        return isinstance(self.bands, np.ndarray)

    @property
    def count(self) -> int:
        """The number of bands."""
        return len(self.bands) if isinstance(self.bands, np.ndarray) else self.bands.count

    @property
    def columns(self) -> list[str]:
        names = [f"{self.name}_{k + 1}" for k in range(self.count)]
        return names if self.count > 1 else [self.name]

    @property
    def classes(self) -> Array:
        if isinstance(self.bands, np.ndarray):
            return np.sort(pd.unique(self.bands[np.isfinite(self.bands)]))
        return np.array(self.bands.classes)

    @cached_property
    def checksum(self) -> str:
        if isinstance(self.bands, np.ndarray):
            return hashlib.sha256(np.ascontiguousarray(self.bands).data).hexdigest()
        return self.bands.checksum

    @property
    def tile_side(self) -> int:
        """The side of the windows in which it is read."""
        if self.in_memory:
            return max(self.grid.shape)
        return _SIDE if self.count * _SIDE**2 <= _MOST_VALUES else _SIDE // 2

    def read(self, window: Window | None = None) -> Array:
        """Return the values [K, h, w] of a window within its grid, or of the whole grid."""
        window = window or self.grid.whole
        if isinstance(self.bands, np.ndarray):
            return self.bands[(..., *window.slices)]
        return self.bands.read(window)

    def part(self, window: Window) -> Raster:
        """Return a window within its grid as a raster in memory."""
        if self.in_memory and window == self.grid.whole:
            return self
        return replace(self, bands=self.read(window), grid=self.grid.cut(window))

    def at(self, row: Array, column: Array) -> tuple[Array, Array]:
        """Return the values [N, K] of the nearest pixels with data, and their distances in pixels.

        The window that is read grows until no nearer pixel can lie outside it.
        """
        if self.in_memory:
            return self._nearest(row, column)
        values, away = np.empty((len(row), self.count), np.float32), np.empty(len(row))
        for which in self._by_tile(row, column):
            margin = 0  # any margin reads a further ring of the file's blocks
            while len(row[which]):
                window = self._around(row[which], column[which], margin)
                inside = row[which] - window.top, column[which] - window.left
                nearest, away[which] = self.part(window)._nearest(*inside)
                values = values.astype(np.promote_types(values.dtype, nearest.dtype), copy=False)
                values[which] = nearest
                if margin >= _FARTHEST:
                    break
                which = np.arange(len(row))[which][away[which] > margin]
                margin = max(4 * margin, MARGIN)
        landmarks, far = cast(LazyBands, self.bands).landmarks, away > _FARTHEST
        if landmarks is not None and len(landmarks) and far.any():
            places = np.column_stack([row[far], column[far]])
            away[far], landmark = KDTree(landmarks[:, :2]).query(places)
            values[far] = landmarks[landmark, 2:]
        return values, away

    def values_at(self, pixels: TilePixels) -> Array:
        """Return its values [K, N] under the centres of another grid's pixels."""
        return self.at(*pixels.centres_on(self.grid))[0].T

    def density_at(self, pixels: TilePixels, plane: CRS) -> Array:
        """Return its weight for each unit of area under those centres: 0 where it has no data."""
        rows, columns = pixels.centres_on(self.grid)
        density = np.zeros(len(rows))
        for which in self._by_tile(rows, columns):
            window = self._around(rows[which], columns[which], 0)
            part = self.part(window)
            row, column = rows[which] - window.top, columns[which] - window.left
            held, in_part = part._has_data_at(row, column), np.zeros(len(row))
            if held.any():
                row, column = row[held], column[held]
                span = Window(row.min(), row.max() + 1, column.min(), column.max() + 1)
                areas = part.grid.areas(span, plane)[row - span.top, column - span.left]
                in_part[held] = part.read()[0, row, column] / areas
            density[which] = in_part
        if density.min() < 0:
            raise InputError(f"The weights {self.name!r} fall below 0. Tag that value as nodata.")
        return density

    def _by_tile(self, row: Array, column: Array) -> Sequence[Array | slice]:
        """Group some pixels into those that are read together."""
        side = self.tile_side
        if self.in_memory or not len(row) or max(np.ptp(row), np.ptp(column)) < 1.5 * side:
            return [slice(None)]
        group = distinct(row // side, column // side)[0]
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def _around(self, row: Array, column: Array, margin: int) -> Window:
        """Return the window to read for some pixels. Those off the grid get its nearest ones."""
        if self.in_memory:
            return self.grid.whole
        height, width = self.grid.shape
        top, bottom = np.clip([row.min(), row.max()], 0, height - 1).tolist()
        left, right = np.clip([column.min(), column.max()], 0, width - 1).tolist()
        return Window(top, bottom + 1, left, right + 1).grown(margin).within(self.grid.whole)

    # The rest is asked only of a part that is in memory.

    @cached_property
    def _has_data(self) -> Array:
        return np.isfinite(self.read()).all(axis=0)

    @cached_property
    def _rim(self) -> KDTree:
        return KDTree(np.argwhere(self._has_data & ~ndimage.binary_erosion(self._has_data)))

    def _has_data_at(self, row: Array, column: Array) -> Array:
        height, width = self.grid.shape
        rows_inside = len(row) and 0 <= row.min() <= row.max() < height
        if rows_inside and 0 <= column.min() <= column.max() < width:
            return self._has_data.ravel()[row * width + column]
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        return inside & self._has_data[row.clip(0, height - 1), column.clip(0, width - 1)]

    def _nearest(self, row: Array, column: Array) -> tuple[Array, Array]:
        away, gap = np.zeros(len(row)), ~self._has_data_at(row, column)
        if gap.all() and not self._has_data.any():
            return np.full((len(row), self.count), np.nan), away + np.inf
        if gap.any():
            row, column = row.copy(), column.copy()
            away[gap], nearest = self._rim.query(np.column_stack([row[gap], column[gap]]))
            row[gap], column[gap] = self._rim.data[nearest].T
        return self.read()[:, row, column].T, away


def touched(mask: Raster, grid: Grid) -> Array:
    """Whether each pixel of `grid` holds any of the mask: its max-downsampling, [H, W]."""
    reached, coarse = np.zeros(grid.shape, bool), np.zeros(grid.shape, np.uint8)
    for part in map(mask.part, mask.grid.whole.tiles(_MASK_SIDE)):
        reproject(
            (part.read()[0] > 0).astype(np.uint8),
            coarse,
            src_transform=part.grid.transform,
            src_crs=part.grid.crs,
            dst_transform=grid.transform,
            dst_crs=grid.crs,
            resampling=Resampling.max,
        )
        reached |= coarse > 0
    return reached
