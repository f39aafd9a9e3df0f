"""NetCDF files, opened as xarrays, so that a file and its xarray are read by the same code."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from ..errors import InputError
from .files import one_variable

_CLASSIC, _SUFFIXES = (b"CDF\x01", b"CDF\x02"), (".nc", ".nc4", ".cdf", ".netcdf")


def is_netcdf(path: Any) -> bool:
    start = _start(Path(path))
    return start in _CLASSIC or (start == b"\x89HDF" and Path(path).suffix.lower() in _SUFFIXES)


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(4)


@contextmanager
def open_netcdf(path: Any, variable: str | None, any_variable: bool) -> Iterator[xr.DataArray]:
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # of several fill values
            if _start(Path(path)) in _CLASSIC:
                return {"/": xr.open_dataset(path, engine="scipy", **options)}
            return xr.open_groups(path, engine="h5netcdf", phony_dims="sort", **options)
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        raise InputError(
            f"{path} cannot be read as a raster ({error}). Give a whole NetCDF file."
        ) from error
