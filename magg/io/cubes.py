"""Maps to NetCDF and Zarr by the CF conventions, a window at a time."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from pickle import PickleBuffer
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS
from scipy import sparse

from ..bags.parts import TOTAL
from ..compute.runner import each_tile, sign_of_sharing
from ..compute.store import Arrays
from ..errors import InputError, listed
from ..geometry.grid import Window
from ..geometry.lazy import SIDE, TILES_IN, Index, each_window, places_of, read_place
from ..kinds import KINDS
from ..tabular.columns import distinct_names
from ..tabular.rows import Array, sum_matrix
from .paths import FilePath

_MOST_SENT = 2**27  # bytes, of a map to the workers
_MAPPING = "spatial_ref"
_MEANINGS = {
    "mean": "estimate of {0}",
    "sd": "standard deviation of {0}",
    "lower": "lower {1} limit of {0}",
    "upper": "upper {1} limit of {0}",
    "rate": "{0} for each unit of weight",
    "whole": "estimate of {0} in whole numbers",
    "share": "share of {0}",
    "share_sd": "standard deviation of the share of {0}",
    "share_lower": "lower {1} limit of the share of {0}",
    "share_upper": "upper {1} limit of the share of {0}",
    "surface_sd": "standard deviation of the smooth surface of {0}",
    "surface_lower": "lower {1} limit of the smooth surface of {0}",
    "surface_upper": "upper {1} limit of the smooth surface of {0}",
}


def write_maps(
    maps: xr.Dataset, path: FilePath, *, units: str | Mapping[str, str] | None = None
) -> None:
    """Write maps as one NetCDF file or Zarr store, which xarray and GDAL both open in place.

    It follows the CF conventions, and works a tile at a time, so lazy maps of any size serve. With
    several targets, the variables are `<target>_mean` and so on. Within a `magg.Compute` that has
    a cluster and a folder, workers that share the disk write a lazy map's Zarr store themselves.

    Args:
        maps: from `disaggregate`.
        path: which ends in `.nc` or `.zarr`. Nothing may be there yet.
        units: of the response, such as "K"; or a dict of them by target. Default: "1" for counts
            and proportions, and else none.

    Examples:
        >>> import magg
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> maps = magg.disaggregate(model, bags, draws=20)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     magg.write_maps(maps, f"{folder}/t.nc", units="K")
        ...     xr.load_dataset(f"{folder}/t.nc")["mean"].attrs["units"]
        'K'
    """
    path, opener = Path(path), {".nc": _netcdf, ".zarr": _zarr}.get(Path(path).suffix)
    if opener is None:
        raise InputError(f"{path} ends in neither .nc nor .zarr. Give it one of those.")
    if path.exists():
        raise InputError(f"{path} exists. Remove it, or give another path.")
    if not isinstance(maps, xr.Dataset) or not {"response", "kind", "level"} <= set(maps.attrs):
        raise InputError("These are not the maps of magg.disaggregate. Give all that it returns.")
    names, attributes = variable_names(maps), _attributes(maps, units)
    with tempfile.TemporaryDirectory(prefix=".part-", dir=path.parent.absolute()) as scratch:
        with opener(Path(scratch, path.name), _frame(maps)) as create:
            for target in dict.fromkeys(target for target, _ in names):
                own = _of_target(maps, target)
                parts = [part for whose, part in names if whose == target]
                stored = [
                    create(names[target, part], own[part], attributes[target, part])
                    for part in parts
                ]
                arrays = [own[part] for part in parts]
                left = _left_by_workers(arrays, stored, Path(scratch)) if opener is _zarr else None
                for index, window, tiles in each_window(arrays, "Writing", left):
                    _put(stored, (index, window), tiles)
        shutil.move(Path(scratch, path.name), path)


def _put(stored: Sequence[Any], place: tuple[Index, Window], tiles: Sequence[Array]) -> None:
    for variable, values in zip(stored, tiles, strict=True):
        if not np.isnan(values).all():
            variable[(*place[0], *place[1].slices)] = values.astype(np.float32)


@dataclass(frozen=True, eq=False)
class _WriteChunks:
    """Writes one window of lazy maps to Zarr, on a worker that finds all the `signs` of sharing."""

    arrays: Sequence[xr.DataArray]
    stored: Sequence[Any]
    signs: Sequence[Path]

    def __call__(self, place: tuple[Index, Window]) -> Arrays:
        if is_shared := all(sign.exists() for sign in self.signs):
            _put(self.stored, place, read_place(self.arrays, place))
        return {"written": np.array(is_shared)}


def _left_by_workers(
    arrays: Sequence[xr.DataArray], stored: Sequence[Any], scratch: Path
) -> list[tuple[Index, Window]]:
    """Have any cluster write the windows of lazy maps, and return those that it could not."""
    places = places_of(arrays[0])
    with sign_of_sharing() as sign:
        if not (sign and all(_is_read_from(sign.parent, array) for array in arrays)):
            return places
        done = each_tile("Writing", _WriteChunks(arrays, stored, (sign, scratch)), places)
        return [place for place, one in zip(places, done, strict=True) if not one["written"]]


def _is_read_from(folder: Path, array: xr.DataArray) -> bool:
    """Whether a map has all of its tiles in this folder, and has not since been loaded."""
    import cloudpickle

    if array.chunks is not None or array.encoding.get(TILES_IN) != folder:
        return False
    held: list[PickleBuffer] = []  # its arrays, which are not copied
    cloudpickle.dumps(array, 5, buffer_callback=held.append)
    return sum(memoryview(part).nbytes for part in held) < _MOST_SENT


def variable_names(maps: xr.Dataset) -> dict[tuple[str, str], str]:
    """Return the name in a file of each target's each map."""
    parts = [part for part in _MEANINGS if part in maps]
    if "target" not in maps.dims:
        name = maps["target"].item() if "target" in maps.coords else maps.attrs["response"]
        return {(name, part): part for part in parts}
    targets = [*map(str, maps["target"].to_numpy())]
    stems = distinct_names((re.sub(r"\W", "_", target) for target in targets), fold=str.casefold)
    pairs = zip(targets, stems, strict=True)
    names = {(target, part): f"{stem}_{part}" for target, stem in pairs for part in parts}
    return names | {(TOTAL, k): f"{TOTAL}_{k}" for k in _MEANINGS if f"{TOTAL}_{k}" in maps}


def _of_target(maps: xr.Dataset, target: str) -> xr.Dataset:
    """Return the maps of one target, or those of a composition's whole."""
    if target == TOTAL and f"{TOTAL}_mean" in maps:
        return xr.Dataset({k: maps[name] for k in _MEANINGS if (name := f"{TOTAL}_{k}") in maps})
    return maps.sel(target=target) if "target" in maps.dims else maps


def read_averaged(path: Path, name: str, scale: Array, index: Index, window: Window) -> Array:
    """Read a window of one variable, averaged over blocks of `scale` rows and columns."""
    ends = np.round(np.reshape(window, (2, 2)) * scale[:, None]).astype(int)
    sums, counts = np.zeros((2, *window.shape))
    with xr.open_dataset(path, engine="zarr" if path.is_dir() else "h5netcdf") as file:
        for tile in Window(*ends.ravel()).tiles(4 * SIDE):
            values = file[name].variable[(*index, *tile.slices)].to_numpy()
            down, across = map(_into_blocks, tile.slices, window.slices, scale)
            sums += down @ np.nan_to_num(values) @ across.T
            counts += down @ np.isfinite(values) @ across.T
    return np.where(counts > 0, sums, np.nan) / counts.clip(min=1)


def _into_blocks(cells: slice, blocks: slice, step: float) -> sparse.csr_array:
    """The matrix that sums some rows or columns into those blocks that hold their centres."""
    block = ((np.r_[cells] + 0.5) // step).astype(int).clip(blocks.start, blocks.stop - 1)
    return sum_matrix(block - blocks.start, np.ones(len(block)), blocks.stop - blocks.start)


def _attributes(
    maps: xr.Dataset, units: str | Mapping[str, str] | None
) -> dict[tuple[str, str], dict[str, Any]]:
    names, level = variable_names(maps), f"{100 * maps.attrs['level']:g}%"
    targets = [*dict.fromkeys(target for target, _ in names)]
    kinds = np.ravel(maps["kind"] if "kind" in maps.coords else maps.attrs["kind"]).tolist()
    units = dict.fromkeys(targets, units) if isinstance(units, str) else units or {}
    if strays := set(units) - set(targets):
        raise InputError(f"units names {listed(strays)}. Use any of: {listed(targets)}.")
    attributes = {}
    for target, part in names:
        kind = KINDS[kinds[min(targets.index(target), len(kinds) - 1)]]  # a whole comes last
        what = f"{target} in the cell" if kind.extensive and part != "rate" else target
        said = {"long_name": _MEANINGS[part].format(what, level), "grid_mapping": _MAPPING}
        if part != "rate" and (unit := units.get(target, "1" * kind.linked)):
            said["units"] = unit
        if part == "mean":
            said["cell_methods"] = "area: sum" if kind.extensive else "area: mean"
            said["ancillary_variables"] = " ".join(
                names[target, k] for k in ("sd", "lower", "upper")
            )
        attributes[target, part] = said
    return attributes


def _frame(maps: xr.Dataset) -> xr.Dataset:
    """Return the coordinates, the grid mapping and the file's own attributes."""
    crs = CRS(maps.rio.crs.to_wkt())
    axes = {axis["axis"]: axis for axis in crs.cs_to_cf() if "axis" in axis}
    mapping = crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    mapping["GeoTransform"] = " ".join(map(str, maps.rio.transform().to_gdal()))
    frame = xr.Dataset({_MAPPING: ((), np.int32(0), mapping)})
    for name in "yx":
        said = axes.get(name.upper(), {"axis": name.upper()})
        said |= {"units": "m"} if said.get("units") == "metre" else {}
        frame[name] = xr.Variable(name, maps[name].to_numpy(), said, {"_FillValue": None})
    if "time" in maps.dims:
        dated = maps["time"].dtype.kind == "M"
        said = {"axis": "T", "long_name": "time"} | ({"standard_name": "time"} if dated else {})
        encoding = {"units": "seconds since 1970-01-01", "dtype": "float64"} if dated else {}
        frame["time"] = xr.Variable(
            "time", maps["time"].data, said, encoding | {"_FillValue": None}
        )
    title = f"{maps.attrs['response']}, disaggregated"
    return frame.assign_attrs(Conventions="CF-1.10", title=title, source=f"magg {version('magg')}")


def _chunks(array: xr.DataArray) -> tuple[int, ...]:
    return (*[1] * (array.ndim - 2), *(min(SIDE, size) for size in array.shape[-2:]))


@contextmanager
def _netcdf(path: Path, frame: xr.Dataset) -> Iterator[Any]:
    """Write a frame, and yield a function that adds an empty variable like an array."""
    import h5netcdf

    frame.to_netcdf(path, engine="h5netcdf")
    with h5netcdf.File(path, "a") as file:

        def create(name: str, like: xr.DataArray, attributes: dict[str, Any]) -> Any:
            packing = {"chunks": _chunks(like), "compression": "gzip", "compression_opts": 1}
            variable = file.create_variable(
                name, like.dims, "f4", fillvalue=np.float32(np.nan), shuffle=True, **packing
            )
            variable.attrs.update(attributes)
            return variable

        yield create


@contextmanager
def _zarr(path: Path, frame: xr.Dataset) -> Iterator[Any]:
    """Likewise, in Zarr's format 2, which more programs read than its format 3."""
    import numcodecs
    import zarr

    frame.to_zarr(path, zarr_format=2, consolidated=False)
    options: dict[str, Any] = {"zarr_version" if zarr.__version__ < "3" else "zarr_format": 2}
    options |= {"dtype": "f4", "fill_value": np.nan, "compressor": numcodecs.Zlib(1)}
    crs = {"wkt": frame[_MAPPING].attrs["crs_wkt"]}  # where GDAL looks for it

    def create(name: str, like: xr.DataArray, attributes: dict[str, Any]) -> Any:
        sizes: dict[str, Any] = {"shape": like.shape, "chunks": _chunks(like)}
        variable = zarr.open_array(str(path / name), mode="w", **sizes, **options)
        placed: dict[str, Any] = {"_ARRAY_DIMENSIONS": like.dims, "_CRS": crs}
        variable.attrs.update(attributes | placed)
        return variable

    yield create
    zarr.consolidate_metadata(str(path))
