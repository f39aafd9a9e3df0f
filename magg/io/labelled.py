"""Rasters to and from xarray."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr
from affine import Affine
from pyproj import CRS

from ..bags.ragged import Array
from ..errors import InputError, listed
from .grid import Grid

_AXES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


def from_xarray(source: Any, name: str) -> tuple[Array, Grid]:
    """The bands [K, H, W], north up, whatever the order and direction of the axes."""
    if not isinstance(source, xr.DataArray | xr.Dataset):
        raise InputError(f"{name} is a {type(source).__name__}. Give a path or an xarray.")
    x, y = next((axes for axes in _AXES if set(axes) <= set(source.coords)), ("", ""))
    if not x:
        raise InputError(f"{name} has the axes {listed(source.dims)}. Give it coordinates x and y.")
    if not source.rio.crs and source[x].attrs.get("units") == "degrees_east":  # by CF conventions
        source = source.rio.set_spatial_dims(x, y).rio.write_crs("EPSG:4326")
    if not source.rio.crs:
        raise InputError(f"{name} has no CRS. Assign it one with .rio.write_crs('EPSG:...').")
    crs, tagged = CRS(source.rio.crs.to_wkt()), source.rio.set_spatial_dims(x, y)
    source = source.sortby(x).sortby(y, ascending=False)
    arrays = source.data_vars.values() if isinstance(source, xr.Dataset) else [source]
    bands = [_floats(a.transpose(..., y, x)) for a in arrays if {x, y} <= set(a.dims)]
    xs, ys = source[x].to_numpy().astype(float), source[y].to_numpy().astype(float)
    if min(len(xs), len(ys)) < 2:
        dx, dy = np.abs(tagged.rio.resolution()) * [1, -1]
    else:
        dx, dy = (xs[-1] - xs[0]) / (len(xs) - 1), (ys[-1] - ys[0]) / (len(ys) - 1)
        if not (
            np.allclose(np.diff(xs), dx, rtol=0.01) and np.allclose(np.diff(ys), dy, rtol=0.01)
        ):
            raise InputError(f"{name} has unevenly spaced coordinates. Resample it to a grid.")
    transform = Affine(dx, 0, xs[0] - dx / 2, 0, dy, ys[0] - dy / 2)
    stacked = np.concatenate(bands) if bands else np.empty((0, len(ys), len(xs)))
    return stacked, Grid(transform, (len(ys), len(xs)), crs)


def _floats(array: xr.DataArray) -> Array:
    values = array.to_numpy().reshape(-1, *array.shape[-2:])
    floats = values.astype(np.promote_types(values.dtype, np.float32))
    if array.rio.nodata is not None:
        floats[values == array.rio.nodata] = np.nan
    # These stay among the attributes only while the values are still packed.
    scale, offset = array.attrs.get("scale_factor", 1), array.attrs.get("add_offset", 0)
    return floats if scale == 1 and offset == 0 else floats.astype(float) * scale + offset


def to_xarray(maps: Mapping[str, Array], grid: Grid) -> xr.Dataset:
    """Some [H, W] arrays with their coordinates and CRS."""
    x = grid.xy(np.arange(grid.shape[1]) + 0.5, 0.5)[0]
    y = grid.xy(0.5, np.arange(grid.shape[0]) + 0.5)[1]
    arrays = {name: (("y", "x"), values) for name, values in maps.items()}
    dataset = xr.Dataset(arrays, coords={"x": x, "y": y})
    return _placed(dataset, grid)


def moments_to_xarray(
    mean: Array, sd: Array, axis: str, names: list[str], grid: Grid
) -> xr.Dataset:
    """Means and sds [names, cells] as maps along a named axis."""
    shape, frame = (len(names), *grid.shape), to_xarray({}, grid)
    arrays = {k: ((axis, "y", "x"), v.reshape(shape)) for k, v in (("mean", mean), ("sd", sd))}
    return _placed(xr.Dataset(arrays, {axis: names, "x": frame.x, "y": frame.y}), grid)


def _placed(dataset: xr.Dataset, grid: Grid) -> xr.Dataset:
    placed = dataset.rio.write_crs(grid.crs) if grid.crs else dataset
    return placed.rio.write_transform(grid.transform)
