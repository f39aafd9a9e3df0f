"""xarrays as rasters, by the CF conventions or rioxarray's, whether or not they are decoded."""

import math
import operator
import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import rioxarray
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from ..arrays import Array
from ..errors import InputError, listed
from ..geometry.crs import WGS84, Cylinder, metres_in_unit
from ..geometry.grid import Grid, Window
from .nodata import Packing

_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")
_FILLS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
_SAMPLED = 256  # pixels along a side
_UNWRITTEN = -32767  # NetCDF's default fill for 16 bits. Its others are found as markers


class UnplacedError(InputError):
    """An xarray says too little of where it lies."""


class _Marks(NamedTuple):
    axis: str
    direction: str
    in_degrees: tuple[str, ...]
    others: tuple[str, ...]  # names, or standard names

    def degrees(self, coordinate: xr.DataArray) -> bool:
        units = str(coordinate.attrs.get("units", "")).lower().replace("degrees", "degree")
        ways = [
            f"degree{gap}{way}" for gap in ("", "_") for way in (self.direction, self.direction[0])
        ]
        named = units == "degree" and str(coordinate.name).lower() in self.in_degrees
        return named or units in ways or coordinate.attrs.get("standard_name") in self.in_degrees

    def fit(self, coordinate: xr.DataArray) -> bool:
        names = {str(coordinate.name).lower(), coordinate.attrs.get("standard_name")}
        marked = str(coordinate.attrs.get("axis", "")).lower() == self.axis
        return marked or bool(names & {self.axis, *self.in_degrees, *self.others})


_MARKS = (
    _Marks(
        "x",
        "east",
        ("lon", "longitude"),
        ("projection_x_coordinate", "grid_longitude", "rlon", "easting"),
    ),
    _Marks(
        "y",
        "north",
        ("lat", "latitude"),
        ("projection_y_coordinate", "grid_latitude", "rlat", "northing"),
    ),
)


class Placement(NamedTuple):
    grid: Grid  # north up
    dims: tuple[Hashable, Hashable]  # y, then x
    order: tuple[Array, Array]  # the array's own row and column for each of the grid's


def placement(array: xr.DataArray, name: str, otherwise: CRS | None = None) -> Placement:
    """`otherwise` is the CRS of an array that names none."""
    crs, lines = _crs(array) or otherwise, [c for c in array.coords.values() if c.ndim == 1]
    lines.sort(key=lambda line: line.name not in array.dims)
    degrees = [next((c for c in lines if marks.degrees(c)), None) for marks in _MARKS]
    plain = [next((c for c in lines if marks.fit(c)), None) for marks in _MARKS]
    complete = all(c is not None for c in degrees)
    if complete and (crs is None or any(c is None for c in plain) or crs.is_geographic):
        x, y = plain if crs and crs.is_derived and all(c is not None for c in plain) else degrees
        crs = crs if crs and crs.is_geographic else WGS84
    else:
        x, y = plain
    if x is None or y is None or x.dims == y.dims:
        raise UnplacedError(
            f"{name} has the axes {listed(array.dims)}, and no regular grid. Give it coordinates "
            "x and y, each along one axis."
        )
    if crs is None:
        raise UnplacedError(f"{name} has no CRS. Assign it one with .rio.write_crs('EPSG:...').")

    (xs, columns), (ys, rows) = _sorted(x, crs, Cylinder.of(crs)), _sorted(y, crs, None)
    ys, rows = ys[::-1], rows[::-1]
    if min(len(xs), len(ys)) < 2:
        dx, dy = _resolution(array, x, y, name)
    else:
        dx, dy = _step(xs, name), _step(ys, name)
    transform = Affine(dx, 0, xs[0] - dx / 2, 0, dy, ys[0] - dy / 2)
    grid = Grid(transform, (len(ys), len(xs)), crs)
    return Placement(grid, (y.dims[0], x.dims[0]), (rows, columns))


def _crs(array: xr.DataArray) -> CRS | None:
    try:
        if array.rio.crs:
            return CRS(array.rio.crs.to_wkt())
        marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
        mappings = [c.attrs for c in array.coords.values() if marks & set(c.attrs)]
        return CRS.from_cf(mappings[0]) if len(mappings) == 1 else None
    except (CRSError, KeyError, ValueError, rioxarray.exceptions.RioXarrayError):
        return None


def _sorted(line: xr.DataArray, crs: CRS, cylinder: Cylinder | None) -> tuple[Array, Array]:
    """Rising, distinct values in the CRS's unit, and where each is in the array."""
    values = line.to_numpy().astype(float)
    if crs.is_projected and str(line.attrs.get("units", "")).lower() in _KILOMETRES:
        values *= 1000 / metres_in_unit(crs)
    if cylinder and len(values) > 2:  # 170 to 180 and on from -180, in either order
        gaps = np.diff(ordered := np.unique(values))
        if len(gaps) and gaps.max() > 1.5 * np.median(gaps):
            values = np.where(values <= ordered[gaps.argmax()], values + cylinder.turn, values)
    distinct, first = np.unique(values, return_index=True)
    # Only a longitude repeats, as where -180 and 180 have both become 180.
    allowed = len(distinct) >= len(values) - bool(cylinder)
    return (distinct, first) if allowed else (np.sort(values), np.argsort(values))


def _step(values: Array, name: str) -> float:
    """Coordinates are often rounded, or in single precision."""
    step = (values[-1] - values[0]) / (len(values) - 1)
    off = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if not step or not (off < 0.1 * abs(step) or np.allclose(np.diff(values), step, rtol=0.01)):
        raise InputError(f"{name} has unevenly spaced coordinates. Resample it to a grid.")
    return step


def _resolution(array: xr.DataArray, x: xr.DataArray, y: xr.DataArray, name: str) -> Array:
    try:
        placed = array.rio.set_spatial_dims(x.dims[0], y.dims[0], inplace=False)
        return np.abs(placed.rio.resolution()) * [1, -1]
    except rioxarray.exceptions.RioXarrayError as error:
        raise InputError(
            f"{name} is one pixel across, and does not say its size. Give a larger part of it."
        ) from error


class ArrayRaster:
    """Arrays on one grid. Each step along their other axes is a band."""

    def __init__(self, arrays: Sequence[xr.DataArray], name: str, crs: CRS | None = None) -> None:
        self._name, self._place = name, placement(arrays[0], name, crs)
        self.grid, dims = self._place.grid, self._place.dims
        self._arrays = [array for array in arrays if set(dims) <= set(array.dims)]
        self.packings: list[Packing] = []
        for array in self._arrays:
            if array.dtype.kind not in "buif":
                raise InputError(f"{name} holds {array.dtype} values. Give real numbers.")
            count = math.prod(size for dim, size in array.sizes.items() if dim not in dims)
            self.packings += [_packing(array)] * count
        flagged = any("flag_meanings" in a.attrs and "flag_values" in a.attrs for a in self._arrays)
        self.legend, self.cautions = "flag meanings" * flagged, set[str]()
        self.units = str(arrays[0].attrs.get("units", ""))

    @property
    def steps(self) -> str:
        """The values along its other axes, by which two tiles are known to have the same bands."""
        axes = (array[d] for array in self._arrays for d in array.dims if d not in self._place.dims)
        return repr([(axis.to_numpy().tolist(), axis.attrs.get("units")) for axis in axes])

    def read(self, window: Window) -> Array:
        """Unpacked floats [K, H, W], with NaN where there is no data."""
        (rows, columns), (y, x) = self._place.order, self._place.dims
        rows, columns = rows[window.top : window.bottom], columns[window.left : window.right]
        span = {y: slice(rows.min(), rows.max() + 1), x: slice(columns.min(), columns.max() + 1)}
        bands = []
        for array in self._arrays:
            part = _computed(array.variable.isel(span)).transpose(..., y, x).to_numpy()
            part = part[..., rows - rows.min(), :][..., columns - columns.min()]
            values = _decoded(part.reshape(-1, *window.shape), array.attrs)
            invalid = self._invalid(values, array)
            if not self._has_stale_range(array, values, invalid):
                values[invalid] = np.nan
            bands.append(values)
        return np.concatenate(bands)

    def _invalid(self, values: Array, array: xr.DataArray) -> Array:
        """xarray leaves the valid range to its users."""
        packing, attrs = _packing(array), array.attrs
        unwritten = packing.packed and packing.dtype == "int16" and not packing.tagged
        invalid = (
            packing.stored(values) == _UNWRITTEN if unwritten else np.zeros(values.shape, bool)
        )
        for text in (array.encoding.get(key) for key in _FILLS):  # and a marker written as text
            if isinstance(text, str):
                invalid |= np.isin(packing.stored(values), _numbers(text).astype(values.dtype))
        both = _numbers(attrs.get("valid_range"))
        ends = [_numbers(attrs.get(key)) for key in ("valid_min", "valid_max")]
        limits = (both[:1], both[1:]) if len(both) == 2 else ends
        for limit, beyond in zip(limits, (operator.lt, operator.gt), strict=True):
            if len(limit):
                # Limits are of the stored values, unless their type says that they are not.
                unpacked = limit.dtype.kind == "f" and np.dtype(packing.dtype).kind in "iu"
                own = values if unpacked else packing.stored(values)
                limit = _unsigned(limit, array.attrs | array.encoding, packing.dtype)
                invalid |= beyond(own, limit[0].astype(own.dtype))
        return invalid

    def _has_stale_range(self, array: xr.DataArray, values: Array, invalid: Array) -> bool:
        """Whether nothing is valid in this window, nor in a sample of the whole array."""
        if "dtype" in array.encoding or not (invalid.any() and (invalid | np.isnan(values)).all()):
            return False
        strides = {d: slice(None, None, array.sizes[d] // _SAMPLED + 1) for d in self._place.dims}
        some = _decoded(_computed(array.variable.isel(strides)).to_numpy(), array.attrs)
        if stale := bool((self._invalid(some, array) | np.isnan(some)).all()):
            self.cautions.add(
                f"Every value of {self._name} lies outside its valid range, which is taken to be "
                "left from other units, and is ignored. Mend the range, or remove it."
            )
        return stale


def _computed(part: xr.Variable) -> xr.Variable:
    """In this thread, which may be a Dask worker's; unless its chunks are held by a cluster."""
    if part.chunks is None or not (graph := part.__dask_graph__()):
        return part.compute()
    held = "distributed" in sys.modules and sys.modules["distributed"].futures_of(graph)
    return part.compute() if held else part.compute(scheduler="synchronous")


def _packing(array: xr.DataArray) -> Packing:
    """xarray moves these from the attributes to the encoding as it applies them."""
    said = array.encoding | array.attrs
    scale, offset = (_first(said.get(k), v) for k, v in (("scale_factor", 1), ("add_offset", 0)))
    tagged = any(len(_numbers(said.get(key))) for key in _FILLS)
    return Packing(np.dtype(said.get("dtype", array.dtype)).name, scale or 1, offset, tagged)


def _decoded(stored: Array, attrs: dict[Any, Any]) -> Array:
    """With whatever xarray has not applied."""
    missing = np.zeros(stored.shape, bool)
    for fill in (fill for key in _FILLS for fill in _numbers(attrs.get(key))):
        with np.errstate(over="ignore"):
            missing |= stored == (fill.astype(stored.dtype) if stored.dtype.kind == "f" else fill)
    stored = _unsigned(stored, attrs, stored.dtype.name)
    values = stored.astype(np.promote_types(stored.dtype, np.float32))
    values[missing] = np.nan
    scale, offset = _first(attrs.get("scale_factor"), 1), _first(attrs.get("add_offset"), 0)
    return values if scale == 1 and offset == 0 else values.astype(float) * scale + offset


def _unsigned(values: Array, attrs: dict[Any, Any], dtype: str) -> Array:
    """Classic NetCDF has only signed types, and marks those that stand for unsigned ones."""
    if str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == dtype[0] == "i":
        return values.astype(f"u{dtype}")
    return values


def _numbers(attribute: Any) -> Array:
    """An attribute may be absent, a number, several, or a number written as text."""
    values = np.ravel(attribute)
    try:
        return values if values.dtype.kind in "uif" else values[values != None].astype(float)  # noqa: E711
    except (TypeError, ValueError):
        return np.empty(0)


def _first(attribute: Any, otherwise: float) -> float:
    return float(next(iter(_numbers(attribute)), otherwise))
