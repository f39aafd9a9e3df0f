"""Where an xarray lies, by the CF conventions or by rioxarray's."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import rioxarray
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError

from ..bags.ragged import Array
from ..errors import InputError, listed
from .crs import WGS84, metres_in_unit
from .grid import Grid
from .longitudes import Cylinder

_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")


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
