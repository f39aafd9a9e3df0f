"""A raster of any form, opened to be read a window at a time."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..bags.ragged import Array
from ..errors import InputError
from .arrays import ArrayRaster
from .axes import UnplacedError
from .files import GdalRaster, one_variable, open_gdal
from .grid import Grid, Window
from .longitudes import Cylinder
from .netcdf import is_netcdf, open_netcdf, rasters_in

Source = ArrayRaster | GdalRaster


class Step(NamedTuple):
    """One step along an axis of a NetCDF file or an xarray."""

    source: Any
    axis: Hashable
    number: int


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_labelled(source: Any) -> bool:
    return is_netcdf(source) if is_path(source) else isinstance(source, xr.DataArray | xr.Dataset)


@contextmanager
def arrays_of(
    source: Any, variable: str | None, name: str, any_variable: bool = False
) -> Iterator[list[xr.DataArray]]:
    """Of a source that `is_labelled`. With no variable named, a Dataset gives all of its own."""
    if is_path(source):
        with open_netcdf(source, variable, any_variable) as array:
            yield [array]
    elif isinstance(source, xr.Dataset):
        held = rasters_in(source)
        yield (
            [held[one_variable([*held], variable, name)]]
            if variable or not held
            else [*held.values()]
        )
    else:
        yield [source]


@contextmanager
def opened(
    source: Any, variable: str | None, name: str, any_variable: bool = False
) -> Iterator[Source]:
    """`name` stands for an xarray in messages."""
    step = {source.axis: source.number} if isinstance(source, Step) else {}
    source = source.source if isinstance(source, Step) else source
    if is_path(source) and not Path(source).exists():
        raise InputError(f"The raster {source} does not exist. Check the path.")
    if is_labelled(source):
        with arrays_of(source, variable, name, any_variable) as arrays:
            arrays = [array.isel(step, drop=True, missing_dims="ignore") for array in arrays]
            try:
                found = ArrayRaster(arrays, str(source) if is_path(source) else name)
            except UnplacedError:
                if not is_path(source):
                    raise
                with open_gdal(source, variable) as file:  # it knows some files' own conventions
                    found = ArrayRaster(arrays, str(source), file.grid.crs)
            yield found
    elif is_path(source):
        with open_gdal(source, variable) as file:
            yield file
    else:
        raise InputError(f"{name} is a {type(source).__name__}. Give a path or an xarray.")


def read_rolled(source: Source, grid: Grid, window: Window) -> Array:
    """A window of `grid`, which is the source's own, or that grid `facing` some shapes."""
    turn, cylinder = source.grid.turn, Cylinder.of(grid.crs)
    if not (turn and cylinder):
        return source.read(window)
    shift = cylinder.nearest(np.array(grid.transform.c - source.grid.transform.c), 0)
    if (
        not (roll := round(float(shift) / grid.transform.a))
        and window.right <= source.grid.shape[1]
    ):
        return source.read(window)
    left, width = (window.left + roll) % turn, window.shape[1]
    runs = [(left, min(left + width, turn)), (0, left + width - turn)]
    return np.concatenate(
        [source.read(Window(*window[:2], a, b)) for a, b in runs if b > a], axis=2
    )
