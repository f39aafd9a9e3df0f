"""What a path holds, by its suffix or those of the files in it."""

import os
from contextlib import suppress

import rasterio
from pyarrow import parquet

from ..errors import InputError
from .netcdf import NETCDF, backend_for, is_zarr_group
from .paths import is_path, located

TEXTS, WORKBOOKS = (".csv", ".tsv", ".tab", ".txt"), (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods")
PARQUET, JSON_LINES = (".parquet", ".geoparquet"), (".geojsonl", ".geojsons", ".jsonl", ".ndjson")
SHAPES = (".shp", ".gpkg", ".geojson", ".gdbtable", ".kml", ".gml", ".fgb", *PARQUET, *JSON_LINES)
RASTERS = (".tif", ".tiff", ".vrt", ".img", ".asc", ".bil", ".hgt", ".jp2", ".grib", *NETCDF)


def is_table(path: object) -> bool:
    """Whether a file holds a table with no geometry."""
    file = located(path)
    with suppress(InputError):  # it is refused by name when it is read
        if file.suffix == ".parquet":
            with file.reading("", ""), file.open() as raw:
                return b"geo" not in (parquet.read_schema(raw).metadata or {})
        held = {one.suffix for one in file.members().values() or [file]}
        return bool(held & {*TEXTS, *WORKBOOKS}) and not held & {*SHAPES}
    return False


def holds_raster(source: object) -> bool:
    """Whether something is a path to a raster, and to no shapes or table."""
    if not is_path(source):
        return False
    file = located(source)
    if file.suffix in (*RASTERS, ".zarr", ".grb", ".grib2", ".grb2") or is_zarr_group(file):
        return True
    if file.suffix in (*SHAPES, *TEXTS, *WORKBOOKS) or is_table(file):
        return False
    with suppress(rasterio.RasterioIOError, InputError):
        if file.suffix == ".zip":
            held = {one.suffix for one in file.members().values()}
            return bool(backend_for(file) or (held & {*RASTERS} and not held & {*SHAPES}))
        rasterio.open(file.for_gdal).close()
        return True
    return False


def holds_shapes(source: object) -> bool:
    """Whether something is a path to shapes, and to no raster."""
    if not is_path(source) or (file := located(source).matches()[0]).suffix == ".zarr":
        return False
    if file.suffix == ".parquet" and is_table(file):
        return False
    if file.suffix in (".gpkg", ".json"):  # which may hold either
        with suppress(rasterio.RasterioIOError), rasterio.open(file.for_gdal):
            return False
    held = {one.suffix for one in file.members().values() or [file]}
    there = os.path.exists(file) or not file.is_plain
    return there and (file.suffix == ".json" or bool(held & {*SHAPES} and not held & {*RASTERS}))
