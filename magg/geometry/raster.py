"""A raster's values around the regions, with its gaps filled from the nearest pixel."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from rasterio.warp import Resampling, reproject
from scipy import ndimage
from scipy.spatial import KDTree

from ..errors import InputError
from ..tabular.rows import Array
from .grid import Grid, Window

_MOST_TOUCHED, _MASK_SIDE = 2**30, 4096  # pixels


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

    @property
    def classes(self) -> Array:
        return np.sort(pd.unique(self.bands[np.isfinite(self.bands)]))

    @cached_property
    def checksum(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.bands).data).hexdigest()

    def part(self, window: Window) -> Raster:
        """A window of its grid, which must lie within that."""
        return replace(self, bands=self.bands[(..., *window.slices)], grid=self.grid.cut(window))

    def parts(self, row: Array, column: Array) -> Iterator[tuple[Any, Raster, Array, Array]]:
        """As a `WindowedRaster` gives them. All pixels lie in one, which is itself."""
        yield slice(None), self, row, column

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
    if not (hasattr(mask, "part") and grid.whole.size <= _MOST_TOUCHED):
        raise InputError(
            f'downsample = "max" needs {mask.name!r} to be a raster, and covariates of at most '
            f'{_MOST_TOUCHED:,} pixels. Use "mean".'
        )
    found, coarse = np.zeros(grid.shape, bool), np.zeros(grid.shape, np.uint8)
    for part in map(mask.part, mask.grid.whole.tiles(_MASK_SIDE)):
        reproject(
            (part.bands[0] > 0).astype(np.uint8),
            coarse,
            src_transform=part.grid.transform,
            src_crs=part.grid.crs,
            dst_transform=grid.transform,
            dst_crs=grid.crs,
            resampling=Resampling.max,
        )
        found |= coarse > 0
    return found
