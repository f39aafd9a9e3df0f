"""Rasters from files and from xarray, as floats with NaN where they hold no data."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from scipy import ndimage
from scipy.spatial import KDTree

from ..bags.ragged import Array
from ..errors import InputError, InputWarning
from .files import grid_of, opened, read_window, values_bands
from .grid import Grid, Window
from .labelled import from_xarray

_MARGIN, _FARTHEST = 8, 2000  # pixels read beyond those wanted, to fill gaps from
_MOST_IN_MEMORY = 2**26  # values of one raster; a larger file is read a window at a time
_UNTAGGED = 1e30  # values beyond this are a nodata marker that lost its tag
_MARKERS = (-999, -9999, -32768, -32767, -99999, 32767, 65535)  # likewise, if beyond all the others


@dataclass(frozen=True)
class Covariate:
    """A raster (a path or an xarray) with options. Every band is used."""

    source: Any
    name: str | None = None  # default: the file's stem, or the array's name
    categorical: bool = False
    variable: str | None = None  # in a NetCDF file or a Dataset that holds several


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
        return _columns(self.name, len(self.bands))

    def around(self, row: Array, column: Array) -> tuple[Raster, Array, Array]:
        """A part in memory that holds some pixels, and their rows and columns in it."""
        return self, row, column

    @cached_property
    def valid(self) -> Array:
        return np.isfinite(self.bands).all(axis=0)

    def holds(self, row: Array, column: Array) -> Array:
        height, width = self.grid.shape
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


@dataclass(frozen=True, eq=False)
class WindowedRaster:
    """A `Raster` that stays in its file. Gaps are filled from the nearest window that has data."""

    name: str
    path: str
    window: Window  # of `grid`, in the file
    count: int
    grid: Grid
    full_grid: Grid
    categorical: bool = False
    variable: str | None = None

    @property
    def columns(self) -> list[str]:
        return _columns(self.name, self.count)

    def around(self, row: Array, column: Array) -> tuple[Raster, Array, Array]:
        (top, _, left, _), margin = self.window, _MARGIN
        bounds = (
            np.array([column.min(), row.min(), column.max() + 1, row.max() + 1]) + [left, top] * 2
        )
        with opened(self.path, self.variable) as file:
            while True:
                part = Window.around(bounds + margin * np.array([-1, -1, 1, 1])).within(self.window)
                bands = (
                    read_window(file, part) if part.size else np.full((self.count, 1, 1), np.nan)
                )
                bands = _checked(bands, self.name, self.categorical)
                if np.isfinite(bands).all(axis=0).any() or margin > _FARTHEST:
                    break
                margin *= 4
        raster = Raster(self.name, bands, self.full_grid.cut(part), self.full_grid)
        return raster, row + top - part.top, column + left - part.left

    def at(self, row: Array, column: Array) -> tuple[Array, Array]:
        raster, row, column = self.around(row, column)
        return raster.at(row, column)


def _columns(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{k + 1}" for k in range(count)]


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def read_grid(source: Any, variable: str | None = None) -> Grid:
    if isinstance(source, Grid):
        return source
    if not is_path(source):
        return from_xarray(source, "the grid")[1]
    with opened(source, variable) as file:
        return grid_of(file)


def read_raster(covariate: Covariate, around: gpd.GeoSeries, unnamed: str) -> Any:
    source = covariate.source
    own_name = Path(source).stem if is_path(source) else getattr(source, "name", None)
    name = str(covariate.name or covariate.variable or own_name or unnamed)
    if is_path(source):
        with opened(source, covariate.variable) as file:
            full = grid_of(file)
            wraps = _passes_180(full)
            window = full.whole if wraps else _window(full, around, name)
            if window.size * len(values_bands(file)) > _MOST_IN_MEMORY and not wraps:
                where = (
                    str(Path(source).resolve()),
                    window,
                    len(values_bands(file)),
                    full.cut(window),
                    full,
                )
                return WindowedRaster(name, *where, covariate.categorical, covariate.variable)
            bands = read_window(file, window)
    else:
        bands, full = from_xarray(
            source[covariate.variable] if covariate.variable else source, repr(name)
        )
        wraps, window = True, full.whole
    if wraps:
        bands, full = _wrapped(bands, full)
        window = _window(full, around, name)
        bands = bands[:, window.top : window.bottom, window.left : window.right].copy()
    bands = _checked(bands, name, covariate.categorical)
    raster = Raster(name, bands, full.cut(window), full, covariate.categorical)
    if not raster.valid.any():
        raise InputError(f"{name!r} has no data near the regions. Check its nodata value and CRS.")
    return raster


def _checked(bands: Array, name: str, categorical: bool) -> Array:
    absurd = np.abs(bands) > _UNTAGGED
    for marker in () if categorical else _MARKERS:
        if (marked := bands == marker).any():
            rest = np.abs(bands[~marked & ~absurd & np.isfinite(bands)])
            absurd |= marked & (rest.max(initial=0) < 0.9 * abs(marker))
    if absurd.any():
        warnings.warn(
            f"{name!r} holds {bands[absurd][0]:.6g} in {absurd.sum():,} pixels, with no nodata "
            "tag. They are treated as missing.",
            InputWarning,
            stacklevel=3,
        )
        bands[absurd] = np.nan
    if categorical and (bands[np.isfinite(bands)] % 1).any():
        raise InputError(
            f"{name!r} is marked categorical and holds fractions. Give whole class codes "
            "(resample classes by nearest neighbour), or drop the mark."
        )
    return bands


def _window(grid: Grid, around: gpd.GeoSeries, name: str) -> Window:
    bounds = shapely.total_bounds(grid.in_pixels(around.envelope))
    if np.isfinite(bounds).all():
        window = Window.around(bounds + np.array([-1, -1, 1, 1]) * _MARGIN).within(grid.whole)
        if window.size:
            return window
    raise InputError(f"{name!r} does not overlap the regions. Check the CRS of both.")


def _passes_180(grid: Grid) -> bool:
    return bool(grid.crs.is_geographic and (grid.transform @ grid.shape[::-1])[0] > 180 + 1e-6)


def _wrapped(bands: Array, grid: Grid) -> tuple[Array, Grid]:
    """Longitudes of 0 to 360 as -180 to 180."""
    left, step, width = grid.transform.c, grid.transform.a, grid.shape[1]
    if not _passes_180(grid):
        return bands, grid
    west = width - int(np.clip(np.ceil((180 - left) / step - 0.5), 0, width))
    if west < width and not np.isclose(width * step, 360):
        return bands, grid  # a regional raster across the date line
    moved = Affine.translation((width - west) * step - 360, 0) @ grid.transform
    return np.roll(bands, west, axis=2), Grid(moved, grid.shape, grid.crs)
