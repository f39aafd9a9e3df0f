"""Carrying a fine mask to a coarser grid."""

import numpy as np
from rasterio.warp import Resampling, reproject

from ..bags.ragged import Array
from ..errors import InputError
from .grid import Grid
from .rasters import Raster


def touched(mask: Raster, grid: Grid) -> Array:
    """Whether each pixel of `grid` holds any of the mask: its max-downsampling, [H, W]."""
    if not (isinstance(mask, Raster) and grid.whole.size <= 2**30):
        raise InputError(f'{mask.name!r} is too large for downsample = "max". Use "mean".')
    coarse = np.zeros(grid.shape, np.uint8)
    reproject(
        (mask.bands[0] > 0).astype(np.uint8),
        coarse,
        src_transform=mask.grid.transform,
        src_crs=mask.grid.crs,
        dst_transform=grid.transform,
        dst_crs=grid.crs,
        resampling=Resampling.max,
    )
    return coarse > 0
