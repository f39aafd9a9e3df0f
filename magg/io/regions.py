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
from .formats import is_table
from .geopackage import for_geopackage
from .numerals import cleaned
from .observations import Observations
from .paths import File, FilePath, is_path, label
from .ranges import with_ranges
from .readings import Reading, Snapshot
from .spreadsheets import TableOptions
from .tables import read_table
from .times import periods
from .vectors import check_crs_is_used, read_polygons


def read_shapes(
    source: Observations, responses: Sequence[Response], time: str | None
) -> gpd.GeoDataFrame:
    """Read a source's polygons or points, which may be the rows of a table."""
    if keys := [key for key in ("variable", "blur", "gaps") if getattr(source, key) is not None]:
        raise InputError(
            f"{listed(keys)} is for a raster, and {source.where[0]} is none. Remove it."
        )
    if source.x and source.y and is_path(source.source) and is_table(source.source):
        return _read_locations(source, (source.x, source.y), responses, time)
    what = source.name or "the regions"
    frame = read_polygons(source.source, what, source.layer, crs=source.crs, id=source.id)
    check_crs_is_used(frame, source.crs, source.where[0])
    return frame


def read_values(
    source: Observations,
    frame: gpd.GeoDataFrame,
    responses: tuple[Response, ...],
    time: str | None,
    among_others: bool = False,
) -> Reading:
    """Read the values of a source's shapes at each time.

    Counts and totals may be at points only `among_others`: alone, those are regions' centroids.
    """
    where, id, options, table = source.where, source.id, source.table_options, source.table
    if table is None:
        frame = with_ranges(frame, responses, where[0], options)
    else:
        table = _read_table(table, frame, id, responses, time, options)
    snapshots = []
    for period in periods(frame, table, time, where):
        shapes, values = _read_regions(
            period.regions, id, responses, period.table, where, options, among_others
        )
        snapshots.append(Snapshot(period, shapes, values, np.zeros(len(shapes), bool)))
    return Reading(responses, frame.geometry, time, snapshots)


def _read_table(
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
    roles: dict[str, Any] = {"counts": counts, "responses": responses, "time": time, "ids": ids}
    return read_table(source, id, numeric, (), options, **roles)


def _read_regions(
    frame: gpd.GeoDataFrame,
    id: str | None,
    responses: Sequence[Response],
    table: pd.DataFrame | None,
    labels: tuple[str, str],
    options: TableOptions,
    amounts_at_points: bool,
) -> tuple[gpd.GeoSeries, pd.DataFrame]:
    """Read one shape for each id, and the responses' columns as numbers, both indexed by id.

    Any ranges have been taken from their cells, by `with_ranges`.
    """
    where, values, counts = labels[0], columns_of(responses), counts_of(responses)
    amounts = any(KINDS[one.kind].extensive for one in responses)
    points, holder = amounts_at_points or not amounts, frame if table is None else table
    ends = [name for one in responses for name in one.range_columns if name in holder]
    ids = frame.index.to_numpy() if id is None else column(frame, id, where).to_numpy()
    blank = pd.isna(ids) | np.array([not str(item).strip() for item in ids])
    if blank.any():
        rows = listed(np.flatnonzero(blank) + 1)
        raise InputError(f"In {where}, these rows have no {id!r}: {rows}. Give each an id.")
    shapes = reproject(repaired(frame.geometry, ids, where, points), frame.crs).set_axis(ids)
    if table is None:
        plain = cleaned(frame, values, where, options, counts=counts)
        known = pd.DataFrame(
            {name: numbers(plain, name, where) for name in values + ends}, index=ids
        )
    else:
        known = _joined(pd.unique(ids), table, str(id), values + ends, labels[1])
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
        if amounts and table is None:  # an amount may be each row's own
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


def _read_locations(
    source: Observations, xy: tuple[str, str], responses: Sequence[Response], time: str | None
) -> gpd.GeoDataFrame:
    """The rows of a table, as points among the rasters."""
    path, id, options = source.source, source.id, source.table_options
    if source.crs is None:
        raise InputError(f"The points of {source.where[0]} have no CRS. Name it with crs.")
    roles: dict[str, Any] = {
        "counts": counts_of(responses),
        "labels": [id] if id else [],
        "responses": responses,
        "places": xy,
    }
    table = read_table(path, xy[0], xy, columns_of(responses), options, time=time, **roles)
    points = gpd.points_from_xy(*(numbers(table, name, str(path)) for name in xy))
    return gpd.GeoDataFrame(table, geometry=points, crs=crs_of(source.crs))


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
