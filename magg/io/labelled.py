"""Maps as xarrays."""

from collections.abc import Mapping

import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr

from ..bags.ragged import Array
from .grid import Grid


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
    """In place, since rioxarray would otherwise copy a map that lives in a file into memory."""
    placed = dataset.rio.write_crs(grid.crs, inplace=True) if grid.crs else dataset
    return placed.rio.write_transform(grid.transform, inplace=True)
