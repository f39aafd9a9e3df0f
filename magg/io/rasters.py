"""Rasters from files and from xarray, as floats with NaN where they hold no data."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import rasterio
import shapely
from affine import Affine
from pyproj import CRS
from scipy import ndimage
from scipy.spatial import KDTree

from ..bags.ragged import Array
from ..errors import InputError, InputWarning
from .grid import Grid, Window
from .labelled import from_xarray

_MARGIN = 8  # pixels read beyond the regions, to fill gaps from
_UNTAGGED = 1e30  # values beyond this are a nodata marker that lost its tag


@dataclass(frozen=True)
class Covariate:
    """A raster (a path or an xarray) with options. Every band is used."""

    source: Any
    name: str | None = None  # default: the file's stem, or the array's name
    categorical: bool = False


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
        count = len(self.bands)
        return [self.name] if count == 1 else [f"{self.name}_{k + 1}" for k in range(count)]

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
        if gap.any():
            row, column = row.copy(), column.copy()
            away[gap], nearest = self._rim.query(np.column_stack([row[gap], column[gap]]))
            row[gap], column[gap] = self._rim.data[nearest].T
        return self.bands[:, row, column].T, away

    @cached_property
    def _rim(self) -> KDTree:
        return KDTree(np.argwhere(self.valid & ~ndimage.binary_erosion(self.valid)))


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def read_grid(source: Any) -> Grid:
    if isinstance(source, Grid):
        return source
    if not is_path(source):
        return from_xarray(source, "the grid")[1]
    with _opened(source) as file:
        return _grid_of(file)


def read_raster(covariate: Covariate, around: gpd.GeoSeries, unnamed: str) -> Raster:
    source = covariate.source
    own_name = Path(source).stem if is_path(source) else getattr(source, "name", None)
    name = str(covariate.name or own_name or unnamed)
    if is_path(source):
        with _opened(source) as file:
            full = _grid_of(file)
            wraps = _passes_180(full)
            window = full.whole if wraps else _window(full, around, name)
            bands = _read(file, window)
    else:
        bands, full = from_xarray(source, repr(name))
        wraps, window = True, full.whole
    if wraps:
        bands, full = _wrapped(bands, full)
        window = _window(full, around, name)
        bands = bands[:, window.top : window.bottom, window.left : window.right].copy()
    if (absurd := np.abs(bands) > _UNTAGGED).any():
        warnings.warn(
            f"{name!r} holds {bands[absurd][0]:.3g} in {absurd.sum():,} pixels, with no nodata "
            "tag. They are treated as missing.",
            InputWarning,
            stacklevel=3,
        )
        bands[absurd] = np.nan
    raster = Raster(name, bands, full.cut(window), full, covariate.categorical)
    if not raster.valid.any():
        raise InputError(f"{name!r} has no data near the regions. Check its nodata value and CRS.")
    if covariate.categorical and (bands[:, raster.valid] % 1).any():
        raise InputError(
            f"{name!r} is marked categorical and holds fractions. Give whole class codes "
            "(resample classes by nearest neighbour), or drop the mark."
        )
    return raster


@contextmanager
def _opened(path: Any) -> Iterator[rasterio.DatasetReader]:
    if not Path(path).exists():
        raise InputError(f"The raster {path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path)
        with file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path} cannot be read as a raster ({error}). Give a GeoTIFF.") from error


def _grid_of(file: rasterio.DatasetReader) -> Grid:
    if not file.crs:
        raise InputError(
            f"The raster {file.name} has no CRS. Assign it one: rio edit-info --crs EPSG:... FILE"
        )
    return Grid(file.transform, file.shape, CRS(file.crs.to_wkt()))


def _read(file: rasterio.DatasetReader, window: Window) -> Array:
    stored = file.read(window=(window[:2], window[2:]), masked=True)
    scale, offset = np.array(file.scales)[:, None, None], np.array(file.offsets)[:, None, None]
    bands = stored.astype(np.promote_types(stored.dtype, np.float32)).filled(np.nan)
    return bands * scale + offset if (scale != 1).any() or offset.any() else bands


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
