"""xarrays as rasters, by the CF conventions or rioxarray's, whether or not they are decoded."""

import re
import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import rioxarray
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from ..bags.schema import Nodata
from ..errors import InputError, listed
from ..geometry.crs import WGS84, Cylinder, metres_in_unit
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .packing import Packing, numbers_in
from .source import SAMPLED, Source

# For x and y: the units or the standard name of degrees; and any other name or axis.
_DEGREES = (
    r"degrees?_?e(ast)?|longitude|degrees? lon\w*",
    r"degrees?_?n(orth)?|latitude|degrees? lat\w*",
)
_PLAIN = (
    r"x|r?lon|(grid_)?longitude|easting|projection_x_coordinate",
    r"y|r?lat|(grid_)?latitude|northing|projection_y_coordinate",
)
_KILOMETRES = re.compile(r"km|kilomet(er|re)s?", re.IGNORECASE)
_CRS_KEYS = (
    *("_CRS", "crs", "proj:wkt2", "proj:code", "proj:epsg", "epsg", "epsg_code", "EPSG_code"),
    *("srid", "esri_pe_string", "proj4", "proj4_params", "proj4string", "proj4text"),
)
PLACING_KEYS = (*_CRS_KEYS, "spatial:transform")  # which a whole Dataset may have
_VERSIONS = "expver"  # the axis of a reanalysis's final and preliminary data, which never overlap


class Placement(NamedTuple):
    grid: Grid  # north up
    dims: tuple[Hashable, Hashable]  # y, then x
    order: tuple[Array, Array]  # the array's own row and column for each of the grid's


def placement(array: xr.DataArray, name: str) -> Placement:
    lines = [line for line in array.coords.values() if line.ndim == 1]
    lines.sort(key=lambda line: line.name not in array.dims)

    def axis(pattern: str, degrees: bool) -> Any:
        for line in lines:
            units, *names = (line.attrs.get(key) for key in ("units", "standard_name", "axis"))
            marks = [units, names[0], f"{units} {line.name}"] if degrees else [line.name, *names]
            if any(re.fullmatch(pattern, str(mark), re.IGNORECASE) for mark in marks):
                return line
        return None

    degrees, plain = [axis(p, True) for p in _DEGREES], [axis(p, False) for p in _PLAIN]
    (x, y), has_plain = plain, all(line is not None for line in plain)
    in_km = has_plain and _KILOMETRES.fullmatch(str(x.attrs.get("units")))
    crs = _crs(array, 1000 if in_km else 1)
    if all(line is not None for line in degrees) and not (has_plain and crs and crs.is_derived):
        (x, y), crs = degrees, crs if crs and crs.is_geographic else WGS84
    if x is None or y is None or x.dims == y.dims:
        raise InputError(
            f"{name} has the axes {listed(array.dims)}, and no regular grid. Give it coordinates "
            "x and y, each along one axis."
        )
    if crs is None:
        raise InputError(f"{name} has no CRS. Assign it one with .rio.write_crs('EPSG:...').")

    unit = 1000 / metres_in_unit(crs) if in_km and crs.is_projected else 1
    (xs, columns), (ys, rows) = _sorted(x, unit, Cylinder.from_crs(crs)), _sorted(y, unit, None)
    stated = _transform(array)
    dx, west = _cells(array, x, xs, unit, stated and (stated.a, stated.c), name)
    dy, south = _cells(array, y, ys, unit, stated and (stated.e, stated.f), name)
    grid = Grid(Affine(dx, 0, west, 0, -dy, south + dy * len(ys)), (len(ys), len(xs)), crs)
    return Placement(grid, (y.dims[0], x.dims[0]), (rows[::-1], columns))


def _crs(array: xr.DataArray, metres: float) -> CRS | None:
    """An array's CRS. A false origin is in the unit of the axes, which is so many `metres`."""
    named = (array.attrs | array.encoding).get("grid_mapping")
    scalars = {name: line for name, line in array.coords.items() if not line.ndim}
    marked = (line for line in scalars.values() if "grid_mapping_name" in line.attrs)
    mapping = scalars.get(named, next(marked, xr.DataArray())).attrs
    with suppress(CRSError, KeyError, ValueError, rioxarray.exceptions.RioXarrayError):
        if "grid_mapping_name" in mapping and not {"crs_wkt", "spatial_ref"} & {*mapping}:
            origin = {k: float(mapping.get(k, 0)) for k in ("false_easting", "false_northing")}
            metres = metres if max(map(abs, origin.values())) < 1e5 else 1  # some break that rule
            return CRS.from_cf(mapping | {key: metres * value for key, value in origin.items()})
        if array.rio.crs:
            return CRS(array.rio.crs.to_wkt())
    said = array.attrs | mapping | {k: scalars[k].item() for k in scalars if "epsg" in str(k)}
    for given in filter(None, map(said.get, _CRS_KEYS)):
        with suppress(CRSError):  # GDAL's Zarr has a table of several forms
            return CRS(given.get("wkt") or given.get("url") if isinstance(given, dict) else given)
    return None


def _transform(array: xr.DataArray) -> Affine | None:
    """The transform that an array states beside its coordinates."""
    for line in array.coords.values():
        terms = numbers_in(line.attrs.get("GeoTransform"))
        if len(terms) == 6:
            return Affine.from_gdal(*terms)
    terms = numbers_in(array.attrs.get("transform", array.attrs.get("spatial:transform")))
    return Affine(*terms[:6]) if len(terms) in (6, 9) else None


def _sorted(line: xr.DataArray, unit: float, cylinder: Cylinder | None) -> tuple[Array, Array]:
    """Rising, distinct values in the CRS's unit, and where each is in the array."""
    packing = Packing.from_tags(float, line.attrs)
    values = (line.to_numpy().astype(float) * packing.scale + packing.offset) * unit
    if cylinder and len(values) > 2:  # 170 to 180 and on from -180, in either order
        ordered = np.unique(values)
        gaps = np.diff(ordered)
        if len(gaps) and gaps.max() > 1.5 * np.median(gaps):
            values = np.where(values <= ordered[gaps.argmax()], values + cylinder.turn, values)
    distinct, first = np.unique(values, return_index=True)
    # Only a longitude repeats, as where -180 and 180 have both become 180.
    allowed = len(distinct) >= len(values) - bool(cylinder)
    return (distinct, first) if allowed else (np.sort(values), np.argsort(values))


def _cells(
    array: xr.DataArray, line: xr.DataArray, values: Array, unit: float, stated: Any, name: str
) -> tuple[float, float]:
    """The size of the cells along an axis, and their lowest edge.

    Its values are their middles, unless its bounds or a transform that is `stated` say otherwise.
    """
    ends = [array.coords.get(f"{line.name}_{end}") for end in ("start", "end")]
    size, shift = abs(stated[0]) if stated else 0.0, 0.0
    if ends[0] is not None and ends[1] is not None:
        size = unit * float(np.median(abs(ends[1] - ends[0])))
        shift = unit * float(np.median((ends[0] + ends[1]) / 2 - line))
    if len(values) > 1:  # they are often rounded, or in single precision
        size = (values[-1] - values[0]) / (len(values) - 1)
        off = np.abs(values - values[0] - size * np.arange(len(values))).max()
        if not size or not (off < 0.1 * size or np.allclose(np.diff(values), size, rtol=0.01)):
            raise InputError(f"{name} has unevenly spaced coordinates. Resample it to a grid.")
    if not size:
        raise InputError(f"{name} is one pixel across, and does not say its size. Give more of it.")
    if stated and not shift and np.isclose(abs(stated[0]), size, rtol=1e-3):
        steps = (values[0] - stated[1]) / stated[0]  # any part of the array is still on its lattice
        shift = stated[0] / 2 if abs(steps - round(steps)) < 0.01 else 0
    return size, values[0] + (shift if abs(shift) < 0.6 * size else 0) - size / 2


class ArrayRaster(Source):
    """Arrays on one grid. Each step along their other axes is a band."""

    def __init__(self, arrays: Sequence[xr.DataArray], name: str, nodata: Nodata = None) -> None:
        self.name, self._place = name, placement(arrays[0], name)
        self.grid, dims = self._place.grid, self._place.dims
        self.arrays = [array for array in arrays if set(dims) <= set(array.dims)]
        self.packings, self.labels, self.cautions = [], [], set()
        for array in self.arrays:
            if array.dtype.kind not in "buif":
                raise InputError(f"{name} holds {array.dtype} values. Give real numbers.")
            axes = [array[dim] for dim in array.dims if dim not in (*dims, _VERSIONS)]
            said = array.encoding | array.attrs
            packing = Packing.from_tags(said.get("dtype", array.dtype), said, nodata)
            for steps in product(*map(_labels, axes)):
                self.labels.append(", ".join(steps) or f"band {len(self.labels) + 1}")
                self.packings.append(packing)
        described = np.ravel(self.arrays[0].attrs.get("long_name", ()))  # rioxarray's, of bands
        lines = [self.arrays[0][dim] for dim in self.arrays[0].dims if dim not in dims]
        described = next((line.data for line in lines if line.dtype.kind in "OU"), described)
        self.names = [*map(str, described)] if len(described) == len(self.labels) > 1 else []
        self.legend = "flag meanings" * bool(self.class_rows())
        self.units = str(arrays[0].attrs.get("units", ""))

    def class_rows(self) -> list[list[Any]]:
        said = self.arrays[0].attrs
        names = str(said.get("flag_meanings", "")).split()
        pairs = zip(numbers_in(said.get("flag_values")), names, strict=False)
        return [[code, text.replace("_", " ")] for code, text in pairs]

    def _unpacked(self, window: Window) -> Array:
        (rows, columns), (y, x) = self._place.order, self._place.dims
        rows, columns = rows[window.top : window.bottom], columns[window.left : window.right]
        span = {y: slice(rows.min(), rows.max() + 1), x: slice(columns.min(), columns.max() + 1)}
        bands = []
        for array in self.arrays:
            part = _decoded(array, span).transpose(..., y, x).to_numpy()
            part = part[..., rows - rows.min(), :][..., columns - columns.min()]
            bands.append(part.reshape(-1, *window.shape))
        return np.concatenate(bands)

    def _sample(self) -> Array | None:
        array = self.arrays[0]
        strides = {d: slice(None, None, array.sizes[d] // SAMPLED + 1) for d in self._place.dims}
        return None if "dtype" in array.encoding else _decoded(array, strides).to_numpy()


def _labels(axis: xr.DataArray) -> list[str]:
    return [f"{axis.name} {value} {axis.attrs.get('units', '')}".strip() for value in axis.data]


def _decoded(array: xr.DataArray, span: dict[Hashable, slice]) -> xr.Variable:
    """A part of an array as floats, with whatever packing xarray has not yet applied."""
    part = _computed(array.variable.isel(span))
    packing = Packing.from_tags(array.dtype, array.attrs)
    attrs: Any = {"_Unsigned": "true"} if packing.dtype != array.dtype.name else {}
    attrs |= {"scale_factor": packing.scale, "add_offset": packing.offset} if packing.packed else {}
    part = xr.decode_cf(xr.Dataset({"v": (part.dims, part.data, attrs)})).variables["v"]
    part = part.astype(np.promote_types(part.dtype, np.float32))
    if _VERSIONS in part.dims:
        packing.blank_fills(part.load().data)
        part = part.reduce(np.fmax.reduce, _VERSIONS)
    return part


def _computed(part: xr.Variable) -> xr.Variable:
    """Compute an array in this thread, even a worker's, unless a cluster holds its chunks."""
    if part.chunks is None or not (graph := part.__dask_graph__()):
        return part.compute()
    held = "distributed" in sys.modules and sys.modules["distributed"].futures_of(graph)
    return part.compute() if held else part.compute(scheduler="synchronous")
