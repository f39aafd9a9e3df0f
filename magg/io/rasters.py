"""Rasters from files and from xarray, as floats with NaN where they hold no data."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
import xarray as xr

from ..arrays import Array
from ..errors import InputError, InputWarning, listed
from ..geometry.grid import Grid, Window
from ..geometry.raster import Raster, band_names
from .covariate import Covariate
from .nodata import markers_in
from .sources import Source, Step, is_path, opened, read_rolled
from .vectors import holds_shapes, label

_FOR_SHAPES = ("table", "id", "on", "layer", "crs")
_MARGIN, _FARTHEST = 8, 2000  # pixels read beyond those wanted, to fill gaps from
_MOST_IN_MEMORY = 2**26  # values of one raster; a larger file is read a window at a time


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
        return band_names(self.name, self.count)

    def around(self, row: Array, column: Array) -> tuple[Raster, Array, Array]:
        (top, _, left, _), margin = self.window, _MARGIN
        bounds = (
            np.array([column.min(), row.min(), column.max() + 1, row.max() + 1]) + [left, top] * 2
        )
        with opened(self.path, self.variable, self.name) as file:
            while True:
                part = Window.around(bounds + margin * np.array([-1, -1, 1, 1])).within(self.window)
                bands = np.full((self.count, 1, 1), np.nan)
                if part.size:
                    bands = read_rolled(file, self.full_grid, part)
                    _check(bands, file, self.name, self.categorical)
                if np.isfinite(bands).all(axis=0).any() or margin > _FARTHEST:
                    break
                margin *= 4
        raster = Raster(self.name, bands, self.full_grid.cut(part), self.full_grid)
        return raster, row + top - part.top, column + left - part.left

    def at(self, row: Array, column: Array) -> tuple[Array, Array]:
        raster, row, column = self.around(row, column)
        return raster.at(row, column)


def read_grid(source: Any, variable: str | None = None) -> Grid | None:
    """Of a raster or of a `Covariate`, if one is given. Any variable of a file serves."""
    if source is None or isinstance(source, Grid):
        return source
    if isinstance(source, Covariate):
        source, variable = source.source, source.variable
    with opened(source, variable, "the grid", any_variable=True) as file:
        return file.grid


def read_raster(covariate: Covariate, around: gpd.GeoSeries, unnamed: str) -> Any:
    _check_options(covariate)
    source, categorical = covariate.source, bool(covariate.categorical)
    whole = source.source if isinstance(source, Step) else source
    own_name: Any = Path(whole).stem if is_path(whole) else None
    own_name = whole.name if isinstance(whole, xr.DataArray) else own_name
    name = str(covariate.name or covariate.variable or own_name or unnamed)
    with opened(source, covariate.variable, repr(name)) as file:
        if file.legend and not categorical:
            message = (
                f"{name!r} has {file.legend}, as maps of classes do, and is read as numbers. If it "
                "holds classes, mark it categorical."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        full, count = file.grid.facing(around), len(file.packings)
        window = _window(full, around, name)
        if window.size * count > _MOST_IN_MEMORY and is_path(source):
            where = str(Path(source).resolve()), window, count, full.cut(window), full
            return WindowedRaster(name, *where, categorical, covariate.variable)
        bands = read_rolled(file, full, window)
        _check(bands, file, name, categorical)
    raster = Raster(name, bands, full.cut(window), full, categorical)
    if not raster.valid.any():
        raise InputError(f"{name!r} has no data near the regions. Check its nodata value and CRS.")
    return raster


def _check_options(covariate: Covariate) -> None:
    where = label(covariate.source, "a raster")
    if is_path(covariate.source) and holds_shapes(covariate.source):
        raise InputError(
            f"{where} holds shapes, and is no raster. Name the columns of its polygons (for "
            "weights, the column), or what to measure: count, area, length or distance."
        )
    keys = [key for key in _FOR_SHAPES if getattr(covariate, key) is not None]
    keys += ["a list of categorical columns"] * isinstance(covariate.categorical, list | tuple)
    if keys:
        raise InputError(f"{listed(keys)} is for shapes, and {where} is a raster. Remove it.")


def _check(bands: Array, file: Source, name: str, categorical: bool) -> None:
    """Blank any untagged markers, and refuse classes that are not whole."""
    blanked, kept = set(), set()
    for band, packing in zip(bands, file.packings, strict=True):
        sure, likely = markers_in(band, packing)
        markers = sure if categorical else sure + likely  # any small number may be a class
        if markers:
            band[np.isin(band, markers)] = np.nan
        blanked |= {_written(packing.stored(marker)) for marker in markers}
        kept |= {f"{marker:g}" for marker in likely if categorical}
    if blanked:
        message = (
            f"{name!r} holds {listed(sorted(blanked), 3)}, far from its other values, with no "
            "nodata tag. Those pixels are treated as missing."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if kept:
        message = (
            f"{name!r} holds {listed(sorted(kept))}, which is kept as a class. If it stands for "
            "missing data, tag it as nodata."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if categorical and (bands[np.isfinite(bands)] % 1).any():
        raise InputError(
            f"{name!r} is marked categorical and holds fractions. Give whole class codes "
            "(resample classes by nearest neighbour), or drop the mark."
        )


def _written(marker: Any) -> str:
    return f"{marker:.0f}" if abs(marker) < 1e10 and marker % 1 == 0 else f"{marker:.6g}"


def _window(grid: Grid, around: gpd.GeoSeries, name: str) -> Window:
    bounds = shapely.total_bounds(grid.in_pixels(around))
    if np.isfinite(bounds).all():
        window = Window.around(bounds + np.array([-1, -1, 1, 1]) * _MARGIN).within(grid.whole)
        if window.size:
            return window
    raise InputError(f"{name!r} does not overlap the regions. Check the CRS of both.")
