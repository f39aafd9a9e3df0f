"""A raster's values around the regions, with its gaps filled from the nearest pixel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from rasterio.warp import Resampling, reproject
from scipy import ndimage
from scipy.spatial import KDTree

from ..arrays import Array
from ..errors import InputError
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Raster:
    """The part of a raster that lies around the regions."""

    name: str
    bands: Array  # [K, H, W]
    grid: Grid
    full_grid: Grid
    categorical: bool = False

    @property
    def columns(self) -> list[str]:
        return band_names(self.name, len(self.bands))

    def around(self, row: Array, column: Array) -> tuple[Raster, Array, Array]:
        """A part in memory that holds some pixels, and their rows and columns in it."""
        return self, row, column

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.bands).all(axis=0)

    def holds(self, row: Array, column: Array) -> Array:
        height, width = self.grid.shape
        if (
            len(row)
            and 0 <= row.min() <= row.max() < height
            and 0 <= column.min() <= column.max() < width
        ):
            return self.valid.ravel()[row * width + column]
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        return inside & self.valid[row.clip(0, height - 1), column.clip(0, width - 1)]

    def at(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The values [N, K] of the nearest pixels with data, and how many pixels away they are."""
        away, gap = np.zeros(len(row)), ~self.holds(row, column)
        if gap.all() and not self.valid.any():
            return np.full((len(row), len(self.bands)), np.nan), away + np.inf
        if gap.any():
            row, column = row.copy(), column.copy()
            away[gap], nearest = self._rim.query(np.column_stack([row[gap], column[gap]]))
            row[gap], column[gap] = self._rim.data[nearest].T
        return self.bands[:, row, column].T, away

    @cached_property
    def _rim(self) -> KDTree:
        return KDTree(np.argwhere(self.valid & ~ndimage.binary_erosion(self.valid)))


def band_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{k + 1}" for k in range(count)]


def touched(mask: Any, grid: Grid) -> Array:
    """Whether each pixel of `grid` holds any of the mask: its max-downsampling, [H, W]."""
    if not (isinstance(mask, Raster) and grid.whole.size <= 2**30):
        raise InputError(
            f'{mask.name!r} is too large for downsample = "max", or no raster. Use "mean".'
        )
    coarse = np.zeros(grid.shape, np.uint8)
    reproject(
        (mask.bands[0] > 0).astype(np.uint8),
        coarse,
        src_transform=mask.grid.transform,
        src_crs=mask.grid.crs,
        dst_transform=grid.transform,
        dst_crs=grid.crs,
        resampling=Resampling.max,
    )
    return coarse > 0
