"""A raster of any form, opened to be read a window at a time.

NetCDF and Zarr are opened as xarrays, so that a file and its xarray are read by the same code.
"""

import os
import re
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import xarray as xr

from ..bags.schema import Nodata
from ..errors import InputError, listed
from ..geometry.crs import Cylinder
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .cf import ArrayRaster
from .covariate import Covariate
from .formats import RASTERS
from .gdal import gdal_variables, open_gdal
from .mosaics import Mosaic, MosaicRaster
from .netcdf import backend_for, is_zarr_group, open_variable, open_variables, rasters_in
from .paths import File, is_path, located
from .source import Source, one_variable

_SUBDATASET = re.compile(r'(?:NETCDF|ZARR):(?:"(.+)"|((?:\w:|/vsi.+://)?[^:]+))(?::/?(.+))?', re.I)


class Step(NamedTuple):
    """A raster at one step along its axis of time."""

    source: Any
    axis: Hashable
    number: int


def split_variable(source: Any, variable: str | None) -> tuple[Any, str | None]:
    """A source and its variable, which a name such as NETCDF:"rain.nc":total holds together."""
    source = located(source)
    if match := is_path(source) and _SUBDATASET.fullmatch(source.text):
        return source.edited(partial(_SUBDATASET.sub, r"\1\2")), match[3] or variable
    if (
        is_path(source)
        and os.path.isdir(source)
        and is_zarr_group(Path(source).parent)
        and not is_zarr_group(source)
    ):
        return located(Path(source).parent), source.name
    return source, variable


@contextmanager
def opened(
    source: Any,
    variable: str | None,
    name: str,
    nodata: Nodata = None,
    any_variable: bool = False,
    around: gpd.GeoSeries | None = None,
) -> Iterator[Source]:
    """Open a raster. Messages call an xarray `name`; a mosaic is wanted `around` some shapes."""
    step = source if isinstance(source, Step) else None
    source, variable = split_variable(step.source if step else source, variable)

    def open_tile(path: str) -> Any:
        return opened(in_place_of(step, path), variable, name, nodata, any_variable)

    def from_arrays(arrays: list[xr.DataArray], name: str) -> Source:
        at = {step.axis: step.number} if step else {}
        arrays = [array.isel(at, drop=True, missing_dims="ignore") for array in arrays]
        return ArrayRaster(arrays, name, nodata)

    if isinstance(source, Mosaic) or (is_path(source) and source.is_pattern):
        mosaic = Mosaic.from_pattern(source, open_tile, around) if is_path(source) else source
        yield MosaicRaster(mosaic, open_tile)
    elif isinstance(source, xr.Dataset):
        held = rasters_in(source)
        names = [one_variable([*held], variable, name)] if variable or not held else held
        yield from_arrays([held[one] for one in names], name)
    elif isinstance(source, xr.DataArray):
        yield from_arrays([source], name)
    elif not is_path(source):
        raise InputError(f"{name} is a {type(source).__name__}. Give a path or an xarray.")
    elif backend := backend_for(source := _unzipped(source)):
        with open_variable(source, backend, variable, any_variable, nodata) as array:
            raster = from_arrays([array], str(source))
            raster.path, raster.slow_to_open = source, source.is_remote
            yield raster
    else:
        with open_gdal(source, variable, nodata, step.number if step else None) as file:
            yield file


def variables_in(source: Any) -> list[str]:
    """List the variables of a raster that `opened` can choose from. Bands are none."""
    if not is_path(source):
        return [*rasters_in(source)] if isinstance(source, xr.Dataset) else []
    path = _unzipped(located(source).matches()[0])
    if backend := backend_for(path):
        with open_variables(path, backend) as held:
            return [*held]
    return gdal_variables(path)


def first_tile(covariate: Covariate, name: str) -> AbstractContextManager[Source]:
    """A raster, or of a pattern one tile, since all have the same axes, units and legend."""
    source = covariate.source.source if isinstance(covariate.source, Step) else covariate.source
    source, variable = split_variable(source, covariate.variable)
    source = source.matches()[0] if is_path(source) else source
    return opened(source, variable, name, covariate.nodata)


def _unzipped(path: File) -> File:
    """The raster in a zip. A folder of rasters is refused, unless GDAL takes it for one."""
    if is_zarr_group(path):
        return path
    folder = os.path.isdir(path)
    held = {name: file for name, file in path.members().items() if file.suffix in RASTERS}
    if len(held) > 1 - folder:
        form = Path(path, f"*{Path(min(held)).suffix}") if folder else f"/vsizip/{path}/{min(held)}"
        raise InputError(f"{path} holds the rasters {listed(held, 3)}. Give a path such as {form}.")
    return next(iter(held.values()), path)


def in_place_of(given: Any, source: Any) -> Any:
    """Another source, at the same step if the given one is a `Step`."""
    return given._replace(source=source) if isinstance(given, Step) else source


def read_rolled(source: Source, grid: Grid, window: Window) -> Array:
    """A window of `grid`, which is the source's own, or that grid `facing` some shapes."""
    turn, cylinder = source.grid.turn, Cylinder.from_crs(grid.crs)
    if not (turn and cylinder):
        return source.read(window)
    shift = cylinder.nearest(np.array(grid.transform.c - source.grid.transform.c), 0)
    roll = round(float(shift) / grid.transform.a)
    if not roll and window.right <= source.grid.shape[1]:
        return source.read(window)
    left, width = (window.left + roll) % turn, window.shape[1]
    runs = [(left, min(left + width, turn)), (0, left + width - turn)]
    return np.concatenate(
        [source.read(Window(*window[:2], a, b)) for a, b in runs if b > a], axis=2
    )
