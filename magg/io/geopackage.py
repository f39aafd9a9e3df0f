"""Writing polygons, with any columns that a user's table may have, as a GeoPackage."""

import io
import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from ..errors import InputError, InputWarning, listed
from ..tabular.columns import distinct_names

KEY, _SHAPE = "magg_row", "geom"  # the columns that a GeoPackage of ours keeps for itself
_MOST_FIELDS = 1998  # SQLite's 2,000 columns, less those two


def for_geopackage(frame: gpd.GeoDataFrame, where: str = "the zones") -> gpd.GeoDataFrame:
    """Return a table with names and types of columns that a GeoPackage can hold."""
    shape, columns = frame.active_geometry_name, [*frame.columns]
    fields = [str(name) for name in columns if name != shape]
    names = distinct_names(fields, [KEY, _SHAPE, shape], str.lower)
    if changed := [
        f"{old!r} to {new!r}" for old, new in zip(fields, names, strict=True) if old != new
    ]:
        message = (
            "A GeoPackage keeps some names for itself, and ignores the letter case of the others. "
            f"These columns of {where} are renamed: {listed(changed)}."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    names.insert(columns.index(shape), shape)
    frame = frame.set_axis(names, axis="columns")
    for name, cells in frame.drop(columns=shape).items():
        if (storable := _storable(cells)) is not cells:
            frame[name] = storable
    return frame


def _storable(cells: pd.Series) -> pd.Series:
    """Convert a column to a type that a GeoPackage has: text, where no other keeps its values."""
    dtype = cells.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        whole = dtype.categories.dtype.kind == "i"
        return _storable(cells.astype("Int64" if whole else object).infer_objects())
    if dtype.name == "geometry":  # it holds only one
        return gpd.GeoSeries(cells).to_wkt()
    if dtype == np.float16:
        return cells.astype(np.float32)
    if dtype.kind == "u" and dtype.itemsize == 8:
        return cells.astype("string" if (cells >= 2**63).any() else "Int64")
    if dtype.kind in "mc" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return cells.astype(str).mask(cells.isna())
    return cells


def encoded(frame: gpd.GeoDataFrame, spare: int = 0, layer: str = "zones") -> memoryview:
    """The file's bytes, if it has room for so many `spare` fields as well."""
    if (count := frame.shape[1] - 1 + spare) > _MOST_FIELDS:
        raise InputError(
            f"{layer}.gpkg would have {count:,} fields, {spare:,} of them results, and a "
            f"GeoPackage holds {_MOST_FIELDS:,}. Give zones with fewer columns, or fewer targets "
            "or times."
        )
    file = io.BytesIO()
    try:
        # It would take a column called fid for its own key, and reorder the rows by it.
        options = {"layer": layer, "index": False, "layer_options": {"FID": KEY}}
        for_geopackage(frame).to_file(file, driver="GPKG", **options)
    except (RuntimeError, ValueError, TypeError, OverflowError) as error:
        message = f"{layer}.gpkg cannot be written: {error}. Drop or mend that column."
        raise InputError(message) from error
    return file.getbuffer()


def write_polygons(frame: gpd.GeoDataFrame, path: Path) -> None:
    """Write polygons as a GeoPackage.

    Python writes it, since pyogrio reads a path as a URI, and misreads some folders' names.
    """
    path.write_bytes(encoded(frame, layer=path.stem))
