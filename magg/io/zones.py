"""Covariates and weights that are the columns of polygons, or of a table joined to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..errors import InputError, listed, refuse
from ..geometry.projection import nearby
from ..geometry.repairs import repaired, without_slivers
from ..geometry.zoning import ZoneColumn, Zoning, fingerprint
from ..tabular.columns import (
    class_codes,
    class_names_of,
    column,
    find_ids,
    has_column,
    numbers,
    with_one_spelling,
)
from ..tabular.rows import Array
from .classes import UNDECIDED, are_classes, legends_of, whole_values
from .covariate import Covariate, names_in
from .numerals import cleaned, without_markers
from .paths import is_path, label
from .spreadsheets import TableOptions
from .tables import read_table
from .vectors import check_crs_is_used, read_polygons


class ZoneReader:
    """Reads each file once, and checks each set of polygons once, for all columns and times."""

    def __init__(self, regions: gpd.GeoSeries, time: str | None, like: Any = None) -> None:
        self._regions, self._time = regions, time
        self._spellings = {name: [*legend.values()] for name, legend in legends_of(like).items()}
        self._frames: dict[Any, gpd.GeoDataFrame] = {}
        self._zonings: dict[bytes, tuple[Zoning, Array]] = {}

    def opened(self, covariate: Covariate, weights: bool = False) -> list[Covariate]:
        """Split a covariate into one for each column, with its polygons and any table in memory."""
        source, key = covariate.source, (covariate.source, covariate.layer, covariate.id)
        if (frame := self._frames.get(key) if is_path(source) else None) is None:
            options: dict[str, Any] = {"crs": covariate.crs, "id": covariate.id}
            frame = read_polygons(source, "the zones", covariate.layer, **options)
            check_crs_is_used(frame, covariate.crs, label(frame, "the zones"))
            self._frames |= {key: frame} if is_path(source) else {}
        names = names_in(covariate.columns) or self._all_columns(frame, covariate)
        classes = _classes(covariate, names)
        classes += [name for name in frame.select_dtypes("category") if name in names]
        table = None
        if covariate.table is not None:
            numeric = [name for name in names if name not in classes]
            table = self._table(covariate, frame, numeric, classes, weights)
        columns = []
        for name in names:
            stem = (
                covariate.name if len(names) == 1 else covariate.name and f"{covariate.name}_{name}"
            )
            one = replace(covariate, source=frame, name=stem or name, columns=name, table=table)
            one = self._with_one_spelling(one) if name in classes else one
            if classes and name not in classes:
                one = replace(one, legend=None, exclude=())
            unmarked = covariate.categorical is None and name not in classes
            columns.append(replace(one, categorical=None if unmarked else name in classes))
        return columns

    def _with_one_spelling(self, covariate: Covariate) -> Covariate:
        """Spell a covariate's classes as they were in a fit or at an earlier time."""
        name, table = str(covariate.columns), covariate.table
        holder = "table" if table is not None and has_column(table, name) else "source"
        known = self._spellings.setdefault(str(covariate.name), [])
        spelt: dict[str, Any] = {holder: with_one_spelling(getattr(covariate, holder), name, known)}
        known += class_names_of(column(spelt[holder], name, "the zones")).values()
        return replace(covariate, **spelt)

    def read(
        self, covariate: Covariate, weights: bool = False, decided: Mapping[str, bool] = UNDECIDED
    ) -> ZoneColumn:
        """Read one column that was `opened`, at one time. `decided` is as in `read_raster`."""
        name, frame = str(covariate.columns), covariate.source
        cells, where = _cells(covariate)
        if covariate.categorical:
            what = f"Column {name!r} of {where}"
            values = class_codes(without_markers(cells, what, covariate.nodata, classes=True))
        else:
            values = _numbers(cells, where, weights, covariate.table_options)
        rows = _row_names(frame, covariate.id)
        refuse(rows, np.isinf(values), f"{name!r} of {where} is infinite in", "Leave those empty.")
        if weights:
            fault = f"The weights {name!r} of {where} are negative in"
            refuse(rows, values < 0, fault, "Weights must be 0 or more, or empty where unknown.")
        zoning, kept = self.zoning(frame, covariate.id)
        values, rows, covariate_name = values[kept], rows[kept], str(covariate.name)
        empty = {int(zone): str(rows[zone]) for zone in np.flatnonzero(np.isnan(values))}
        classes = bool(covariate.categorical)
        if covariate.categorical is None and not weights:
            codes = whole_values(values)
            classes = (
                decided[covariate_name]
                if covariate_name in decided
                else are_classes(covariate_name, codes, len(values))
            )
        values = _filled(values, zoning, f"{name!r} of {where}", weights)
        legend = class_names_of(cells) if covariate.categorical else {}
        return ZoneColumn(covariate_name, zoning, values, classes, legend, empty)

    def zoning(self, frame: gpd.GeoDataFrame, id: str | None = None) -> tuple[Zoning, Array]:
        """The polygons that lie near the regions, and their rows."""
        if (key := fingerprint(frame.geometry)) not in self._zonings:
            where, rows = label(frame, "the zones"), _row_names(frame, id)
            if (shapely.get_dimensions(frame.geometry.to_numpy()) < 2).all():
                raise InputError(
                    f"{where} holds points or lines, which have no area to carry a column. Give "
                    "polygons, or measure these: count, length or distance."
                )
            shapes = repaired(frame.geometry, rows, where)
            kept = np.flatnonzero(nearby(shapes, self._regions))
            if not len(kept):
                raise InputError(f"{where} does not overlap the regions. Check the CRS of both.")
            apart = without_slivers(shapes.to_numpy()[kept], rows[kept], where)
            self._zonings[key] = Zoning(where, gpd.GeoSeries(apart, crs=shapes.crs)), kept
        return self._zonings[key]

    def _all_columns(self, frame: gpd.GeoDataFrame, covariate: Covariate) -> list[str]:
        others = frame.active_geometry_name, covariate.id, self._time
        if not (names := [name for name in frame.columns if name not in others]):
            raise InputError("Some shapes have no columns. Give them some, or name a measure.")
        return names

    def _table(
        self,
        covariate: Covariate,
        frame: gpd.GeoDataFrame,
        numeric: list[str],
        classes: list[str],
        weights: bool,
    ) -> pd.DataFrame:
        where = label(covariate.table, "the zones' table")
        if covariate.id is None:
            raise InputError(
                f"{where} is joined to its polygons on id, and none is given. Name it."
            )
        ids = column(frame, covariate.id, label(frame, "the zones")).dropna().unique()
        roles: dict[str, Any] = {"counts": numeric * weights, "labels": classes, "time": self._time}
        options = covariate.table_options
        table = read_table(covariate.table, covariate.id, (), numeric, options, ids=ids, **roles)
        table.attrs["path"] = where
        return table


def _classes(covariate: Covariate, names: list[str]) -> list[str]:
    given = covariate.categorical
    classes = names * bool(given) if isinstance(given, bool | np.bool_) else names_in(given)
    if strays := [name for name in classes if name not in names]:
        raise InputError(
            f"{listed(strays)} is marked categorical, and is not among the columns: "
            f"{listed(names)}. Add it to them."
        )
    if len(classes) > 1 and (covariate.legend is not None or np.size(covariate.exclude or ())):
        raise InputError(
            f"legend and exclude are for one column of classes, and there are {listed(classes)}. "
            "Give each as a covariate of its own."
        )
    return classes


def _cells(covariate: Covariate) -> tuple[pd.Series, str]:
    """The column, in the order of the polygons; and where it was found."""
    name, frame, table, id = str(covariate.columns), covariate.source, covariate.table, covariate.id
    file = label(frame, "the zones")
    if table is None or (has_column(frame, name) and not has_column(table, name)):
        return column(frame, name, file).reset_index(drop=True), file
    where, ids = label(table, ""), column(frame, str(id), file).to_numpy()
    fault = f"In {file}, several polygons have one {id!r}"
    refuse(ids, pd.Index(ids).duplicated(), fault, "Dissolve them, or give each its own.")
    keys = column(table, str(id), where).to_numpy()
    row, cells = find_ids(keys, ids), column(table, name, where)
    remedy = "Keep one row each, or name the observations' time column."
    refuse(keys, pd.Index(row).duplicated() & (row >= 0), f"These ids repeat in {where}", remedy)
    return cells[row >= 0].set_axis(row[row >= 0]).reindex(range(len(ids))), where


def _numbers(cells: pd.Series, where: str, weights: bool, options: TableOptions) -> Array:
    name = str(cells.name)
    try:
        plain = cleaned(cells.to_frame(name), [name], where, options, counts=[name] * weights)
        return numbers(plain, name, where)
    except InputError as error:
        hint = "" if weights else " If it holds classes, mark it categorical."
        raise InputError(f"{error}{hint}") from error


def _row_names(frame: gpd.GeoDataFrame, id: str | None) -> Array:
    if id and has_column(frame, id):
        return column(frame, id, "the zones").to_numpy()
    return np.char.add("row ", np.arange(1, len(frame) + 1).astype(str))


def _filled(values: Array, zoning: Zoning, what: str, weights: bool) -> Array:
    """Fill each empty cell with no weight, or with the nearest zone's value.

    That is judged as bags are cut.
    """
    empty = np.isnan(values)
    if not empty.any():
        return values
    if empty.all():
        raise InputError(f"{what} is empty in every zone near the regions. Give it values.")
    middles, filled = shapely.centroid(zoning.shapes.to_numpy()), values.copy()
    nearest = shapely.STRtree(middles[~empty]).nearest(middles[empty])
    filled[empty] = 0 if weights else values[~empty][nearest]
    return filled
