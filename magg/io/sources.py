"""A raster of any form, opened to be read a window at a time.

NetCDF and Zarr are opened as xarrays, so that a file and its xarray are read by the same code.
"""

import os
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..errors import InputError, ignoring
from ..geometry.crs import Cylinder
from ..geometry.grid import Grid, Window
from .cf import ArrayRaster, UnplacedError
from .gdal import GdalRaster, one_variable, open_gdal
from .mosaics import Mosaic, MosaicRaster, is_pattern, matches

Source = ArrayRaster | GdalRaster | MosaicRaster
_CLASSIC, _SUFFIXES = (b"CDF\x01", b"CDF\x02"), (".nc", ".nc4", ".cdf", ".netcdf")


class Step(NamedTuple):
    """One step along an axis of a NetCDF file or an xarray."""

    source: Any
    axis: Hashable
    number: int


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_labelled(source: Any) -> bool:
    if not is_path(source):
        return isinstance(source, xr.DataArray | xr.Dataset)
    return is_netcdf(first := first_file(source)) or is_zarr(first)


def first_file(path: Any) -> Any:
    """Of a pattern, whose tiles all have its axes and its legend; or else the path itself."""
    return matches(path)[0] if is_pattern(path) else path


@contextmanager
def arrays_of(
    source: Any, variable: str | None, name: str, any_variable: bool = False
) -> Iterator[list[xr.DataArray]]:
    """Of a source that `is_labelled`. With no variable named, a Dataset gives all of its own."""
    if is_path(source):
        with open_variable(first_file(source), variable, any_variable) as array:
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
    given, source = source, source.source if isinstance(source, Step) else source
    if is_path(source) and is_pattern(source):
        whole = partial(opened, variable=variable, name=name, any_variable=any_variable)
        source = Mosaic.of(source, whole)
    if is_path(source) and not Path(source).exists():
        raise InputError(f"The raster {source} does not exist. Check the path.")
    if isinstance(source, Mosaic):
        yield MosaicRaster(
            source, lambda path: opened(in_place_of(given, path), variable, name, any_variable)
        )
    elif is_labelled(source):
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


def in_place_of(given: Any, source: Any) -> Any:
    """Another source, at the same step if the given one is a `Step`."""
    return given._replace(source=source) if isinstance(given, Step) else source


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


def is_netcdf(path: Any) -> bool:
    start = _start(Path(path))
    return start in _CLASSIC or (start == b"\x89HDF" and Path(path).suffix.lower() in _SUFFIXES)


def is_zarr(path: Any) -> bool:
    """A group. A bare array has no coordinates for xarray, and is left to GDAL."""
    if (listing := Path(path, "zarr.json")).is_file():
        return b'"group"' in listing.read_bytes()
    return Path(path, ".zgroup").is_file()


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(4)


@contextmanager
def open_variable(path: Any, variable: str | None, any_variable: bool) -> Iterator[xr.DataArray]:
    """One variable, which is read when it is indexed. One in a group is called group/name."""
    with ExitStack() as stack:
        groups = {name: stack.enter_context(group) for name, group in _groups(path).items()}
        held: dict[str, xr.DataArray] = {}
        for name, group in groups.items():
            for parent in (groups[str(p)] for p in PurePosixPath(name).parents):
                shared = {k: v for k, v in parent.coords.items() if k not in group.variables}
                group = group.assign_coords({k: v for k, v in shared.items() if k in group.dims})
            held |= {f"{name}/{key}".lstrip("/"): array for key, array in rasters_in(group).items()}
        first = next(iter(held), None) if any_variable else None
        yield held[one_variable(list(held), variable or first, path)]


def rasters_in(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables with two axes or more that are no cell bounds, each with its grid mapping."""
    dataset = dataset.set_coords([name for name, array in dataset.items() if array.ndim == 0])
    bounds = {
        (array.attrs | array.encoding).get(key)
        for array in dataset.variables.values()
        for key in ("bounds", "climatology")
    }
    return {
        str(name): array
        for name, array in dataset.items()
        if array.ndim > 1 and name not in bounds and not str(name).endswith(("_bnds", "_bounds"))
    }


def _groups(path: Any) -> dict[str, xr.Dataset]:
    options: Any = {"decode_times": False, "decode_timedelta": False, "cache": False}
    try:
        with ignoring(xr.SerializationWarning):  # of several fill values
            if is_zarr(path):
                return xr.open_groups(path, engine="zarr", consolidated=False, **options)
            if _start(Path(path)) in _CLASSIC:
                return {"/": xr.open_dataset(path, engine="scipy", **options)}
            return xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **options)
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read as a raster ({error}). Give a whole NetCDF file or Zarr store."
        ) from error
