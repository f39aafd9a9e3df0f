"""The variables of NetCDF files and Zarr stores, and of xarray's Datasets."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from ..bags.schema import Nodata
from ..errors import InputError, ignoring
from .cf import PLACING_KEYS
from .paths import File
from .source import AS_A_RASTER, one_variable

NETCDF = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_GDALS_OWN = re.compile(r"vrt:|/vsi(mem|tar|7z)|\w\w+:(?!//)")
_GROUP = re.compile(r"(.*/)?(\.zgroup|zarr\.json)")


def is_zarr_group(folder: Any) -> bool:
    """Whether a folder is a Zarr group. A bare array has no coordinates, and is left to GDAL."""
    listing = Path(folder, "zarr.json")
    if os.path.isfile(listing):
        return b'"group"' in listing.read_bytes()
    return os.path.isfile(Path(folder, ".zgroup"))


def backend_for(path: File) -> tuple[str, str] | None:
    """The name that xarray opens and its engine, if the path holds NetCDF or a Zarr group."""
    if path.suffix == ".zip":
        roots = [match[1] or "" for name in path.members() if (match := _GROUP.fullmatch(name))]
        return (f"zip://{min(roots, key=len)}::{path.for_fsspec}", "zarr") if roots else None
    if is_zarr_group(path) or (path.suffix == ".zarr" and path.is_remote):
        return path.for_fsspec, "zarr"
    named = path.suffix in NETCDF and not _GDALS_OWN.match(path.text)
    if named or os.path.isfile(path):
        with path.reading(*AS_A_RASTER), path.open() as file:
            for engine in ["scipy", "h5netcdf"][: 1 + (named or not path.suffix)]:  # not any HDF5
                if xr.backends.list_engines()[engine].guess_can_open(file):
                    return path.text, engine
    return None


@contextmanager
def open_variable(
    path: File, backend: tuple[str, str], variable: str | None, any_variable: bool, nodata: Nodata
) -> Iterator[xr.DataArray]:
    """Open one variable, which is read when it is indexed. One in a group is called group/name."""
    with open_variables(path, backend) as held:
        first = next(iter(held), None) if any_variable else None
        array = held[one_variable(list(held), variable or first, path)]
        array.encoding.setdefault("dtype", array.dtype)
        settled = any_variable or nodata is not None
        yield _with_zarr_fill(array, path, settled) if backend[1] == "zarr" else array


@contextmanager
def open_variables(path: File, backend: tuple[str, str]) -> Iterator[dict[str, xr.DataArray]]:
    """Open all the rasters of a file, in all its groups."""
    with ExitStack() as stack:
        with path.reading(*AS_A_RASTER), ignoring(xr.SerializationWarning):
            groups = {k: stack.enter_context(v) for k, v in _groups(path, *backend, stack).items()}
        held: dict[str, xr.DataArray] = {}
        for name, group in groups.items():
            for parent in (groups[str(p)] for p in PurePosixPath(name).parents):
                shared = {k: v for k, v in parent.coords.items() if k not in group.variables}
                group = group.assign_coords({k: v for k, v in shared.items() if k in group.dims})
            held |= {f"{name}/{key}".lstrip("/"): array for key, array in rasters_in(group).items()}
        yield held


def _groups(path: File, file: Any, engine: str, stack: ExitStack) -> dict[str, xr.Dataset]:
    options: dict[str, Any] = {"decode_times": False, "mask_and_scale": False, "cache": False}
    options |= {"decode_timedelta": False, "engine": engine}
    if engine == "zarr":  # a web server lists no folders, so there the store's own list is needed
        return xr.open_groups(file, consolidated=None if path.is_remote else False, **options)
    if not path.is_plain or path.name.endswith(".gz"):
        file = stack.enter_context(path.open())
    if engine == "scipy":
        return {"/": xr.open_dataset(file, **options)}
    return xr.open_groups(file, phony_dims="sort", **options)


def _with_zarr_fill(array: xr.DataArray, path: File, settled: bool) -> xr.DataArray:
    """The array less a fill of 0, which is Zarr's default; or an error, if it may be chosen."""
    if array.encoding.get("fill_value") == 0:
        del array.encoding["fill_value"]
    if array.attrs.get("_FillValue") != 0 or "serializer" in array.encoding:  # Zarr 3's is chosen
        return array
    del array.attrs["_FillValue"]
    default = any(line.attrs.get("_FillValue") == 0 for line in array.coords.values() if line.ndim)
    if not (settled or default or {"missing_value", "nodata"} & {*array.attrs}):
        raise InputError(
            f"{path} has a fill_value of 0, which may be Zarr's default or mark missing data. Say "
            "which: nodata = [] if 0 is a value, or nodata = 0 if it is missing."
        )
    return array


def rasters_in(dataset: xr.Dataset) -> dict[str, xr.DataArray]:
    """The variables with two axes or more, each with its grid mapping and the Dataset's CRS.

    The bounds of an axis `a` become its coordinates `a_start` and `a_end`.
    """
    dataset = dataset.set_coords([name for name, array in dataset.items() if array.ndim == 0])
    for name, line in [*dataset.coords.items()]:
        said = line.attrs | line.encoding
        key = said.get("bounds", said.get("climatology", f"{name}_bnds"))
        if (bounds := dataset.variables.get(key)) is not None:
            dataset = dataset.drop_vars(key)
            if line.ndim == 1 and bounds.shape == (line.size, 2) and "climatology" not in said:
                ends = zip((f"{name}_start", f"{name}_end"), bounds.to_numpy().T, strict=True)
                dataset = dataset.assign_coords({k: (line.dims, end) for k, end in ends})
    shared = {k: v for k, v in dataset.attrs.items() if k in PLACING_KEYS}
    return {
        str(name): array.assign_attrs(shared | array.attrs)
        for name, array in dataset.items()
        if array.ndim > 1 and not str(name).endswith(("_bnds", "_bounds"))
    }
