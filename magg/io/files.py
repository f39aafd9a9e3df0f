"""Raster files, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.enums import ColorInterp

from ..bags.ragged import Array
from ..errors import InputError, listed
from .grid import Grid, Window


@contextmanager
def opened(path: Any, variable: str | None = None) -> Iterator[rasterio.DatasetReader]:
    if not Path(path).exists():
        raise InputError(f"The raster {path} does not exist. Check the path.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = _variable(rasterio.open(path), variable)
        with file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{path} cannot be read as a raster ({error.__cause__ or error}). Give a whole "
            "GeoTIFF, NetCDF or VRT file."
        ) from error


def _variable(file: rasterio.DatasetReader, wanted: str | None) -> rasterio.DatasetReader:
    """GDAL opens a file of several variables as a list of them, with no bands."""
    if file.count and wanted in (None, file.tags(1).get("NETCDF_VARNAME")):
        return file
    with file:
        held = {name.rsplit(":", 1)[1].lstrip("/"): name for name in file.subdatasets}
        held = {k: v for k, v in held.items() if not k.endswith(("_bnds", "_bounds"))}
        if wanted not in held and (wanted or len(held) != 1):
            names = listed(held) or (file.count and file.tags(1).get("NETCDF_VARNAME")) or "none"
            raise InputError(f"{file.name} holds the variables: {names}. Name one with variable.")
    return rasterio.open(held[wanted or next(iter(held))])


def grid_of(file: rasterio.DatasetReader) -> Grid:
    if file.transform.is_identity:
        raise InputError(f"The raster {file.name} has no regular grid. Warp it to one: gdalwarp.")
    if file.crs:
        return Grid(file.transform, file.shape, CRS(file.crs.to_wkt()))
    if {"degrees_east", "degrees_north"} <= set(file.tags().values()):  # by the CF conventions
        return Grid(file.transform, file.shape, CRS("EPSG:4326"))
    raise InputError(
        f"The raster {file.name} has no CRS. Assign it one: rio edit-info --crs EPSG:... FILE"
    )


def values_bands(file: rasterio.DatasetReader) -> list[int]:
    """All but an alpha band, which is a mask."""
    return [k for k, use in enumerate(file.colorinterp, 1) if use != ColorInterp.alpha] or [1]


def read_window(file: rasterio.DatasetReader, window: Window) -> Array:
    """Unpacked floats [K, H, W], with NaN where there is no data."""
    if any(dtype.startswith("complex") for dtype in file.dtypes):
        raise InputError(f"The raster {file.name} holds complex numbers. Give their magnitude.")
    wanted = values_bands(file)
    stored = file.read(wanted, window=(window[:2], window[2:]), masked=True)
    scale, offset = (
        np.array(part)[np.array(wanted) - 1, None, None] for part in (file.scales, file.offsets)
    )
    bands = stored.astype(np.promote_types(stored.dtype, np.float32)).filled(np.nan)
    return bands * scale + offset if (scale != 1).any() or offset.any() else bands
