"""Polygons, the observations that belong to them, and zones."""

import warnings
from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..bags.schema import Response, columns_of, counts_of
from ..errors import Caution, InputError, InputWarning, listed, refuse
from ..geometry.crs import crs_of
from ..geometry.projection import reproject
from ..geometry.repairs import repaired
from ..kinds import KINDS
from ..tabular.columns import column, find_ids, numbers
from ..tabular.rows import Array
from .geopackage import for_geopackage
from .numerals import cleaned
from .paths import File, FilePath, label
from .spreadsheets import TableOptions
from .tables import read_table
from .vectors import read_polygons


def read_observations(
    source: FilePath | pd.DataFrame,
    regions: gpd.GeoDataFrame,
    id: str | None,
    responses: Sequence[Response],
    time: str | None,
    options: TableOptions,
) -> pd.DataFrame:
    """The table that holds the regions' responses."""
    if id is None:
        raise InputError("A table is joined to the regions on id, and none is given. Name it.")
    ids = column(regions, id, label(regions, "the regions")).dropna().unique()
    numeric, counts = columns_of(responses), counts_of(responses)
    return read_table(source, id, numeric, (), options, counts=counts, time=time, ids=ids)


def read_regions(
    frame: gpd.GeoDataFrame,
    id: str | None,
    responses: Sequence[Response],
    table: pd.DataFrame | None,
    labels: tuple[str, str],
    options: TableOptions,
) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """Read one shape for each id, and the responses' columns as numbers, both indexed by id."""
    where, values, counts = labels[0], columns_of(responses), counts_of(responses)
    points = not any(KINDS[one.kind].extensive for one in responses)
    ids = frame.index.to_numpy() if id is None else column(frame, id, where).to_numpy()
    blank = pd.isna(ids) | np.array([not str(item).strip() for item in ids])
    if blank.any():
        rows = listed(np.flatnonzero(blank) + 1)
        raise InputError(f"In {where}, these rows have no {id!r}: {rows}. Give each an id.")
    shapes = reproject(repaired(frame.geometry, ids, where, points), frame.crs).set_axis(ids)
    if table is None:
        plain = cleaned(frame, values, where, options, counts=counts)
        known = pd.DataFrame({name: numbers(plain, name, where) for name in values}, index=ids)
    else:
        known = _joined(pd.unique(ids), table, str(id), values, labels[1])
    if shapes.index.has_duplicates:
        differ = known.groupby(level=0).nunique(dropna=False).gt(1).any(axis=1)
        if differ.any():
            raise InputError(
                f"In {where}, several rows share an id and differ in value: "
                f"{listed(differ.index[differ])}. Repeat the region's value, or use other ids."
            )
        again = listed(shapes.index[shapes.index.duplicated()].unique())
        message = (
            f"In {where}, rows with one id became one region, its value counted once: {again}."
        )
        if not points and table is None:  # an amount may be each row's own
            message = Caution(message, "If each row has its own amount, give each its own id.")
        warnings.warn(message, InputWarning, stacklevel=3)
        whole = shapes.groupby(level=0, sort=False).agg(shapely.union_all)
        shapes, known = gpd.GeoSeries(whole, crs=shapes.crs), known[~known.index.duplicated()]
    return shapes, known


def _joined(
    ids: Array, table: pd.DataFrame, id: str, values: Sequence[str], where: str
) -> pd.DataFrame:
    keys = column(table, id, where)
    rows = find_ids(keys, ids)
    fault, remedy = f"These ids of {where} match no region at their time", "Drop those rows."
    refuse(keys, rows < 0, fault, remedy)
    remedy = "Keep one row each, or name the time column."
    refuse(keys, pd.Index(rows).duplicated(), f"These ids repeat in {where}", remedy)
    if absent := list(np.delete(ids, rows)):
        message = Caution(
            f"These regions have no row in {where}, and are predicted: {listed(absent)}.",
            "Add their rows: with 0 if they have none, or with an empty cell if that is unknown.",
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    known = pd.DataFrame({name: numbers(table, name, where) for name in values}, index=ids[rows])
    return known.reindex(ids)


def read_locations(
    path: File,
    xy: tuple[str, str],
    crs: str | None,
    id: str | None,
    responses: Sequence[Response],
    time: str | None,
    options: TableOptions,
) -> gpd.GeoDataFrame:
    """The rows of a table, as points among the rasters."""
    roles: dict[str, Any] = {
        "counts": counts_of(responses),
        "labels": [id] if id else [],
        "places": xy,
    }
    table = read_table(path, xy[0], xy, columns_of(responses), options, time=time, **roles)
    points = gpd.points_from_xy(*(numbers(table, name, str(path)) for name in xy))
    return gpd.GeoDataFrame(table, geometry=points, crs=crs_of(crs))


def read_zones(path: File, layer: str | None, crs: CRS | str | int | None) -> gpd.GeoDataFrame:
    """Read zones, repaired and with columns fit for a GeoPackage.

    With no CRS they take the regions' `crs`.
    """
    try:
        zones = read_polygons(path, "the zones", layer)
    except InputError:
        zones = read_polygons(path, "the zones", layer, crs=crs)
        message = Caution(
            f"{path} has no CRS that fits it, and is taken to be in the regions': {crs}.",
            "If that is wrong, assign it its own in a GIS.",
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    zones.geometry = repaired(zones.geometry, zones.index.to_numpy(), str(path)).array
    return for_geopackage(zones, str(path))
