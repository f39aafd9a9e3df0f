"""Turning a table of points into bags of one pixel each."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pyproj import CRS

from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import transformer
from ..geometry.projection import plane_for
from ..tabular.columns import (
    class_codes,
    code_of,
    column,
    has_column,
    numbers,
    plain,
    with_one_spelling,
)
from ..tabular.rows import Array
from .construction import class_names
from .data import BagData
from .formulas import evaluate_formula, names_in
from .geography import Geography
from .knowledge import Knowledge
from .layer import Layer
from .schema import PointColumns, Response, Time, read_times
from .stacking import as_one_target, stack, with_response, with_time

_FEW_EMPTY = 0.02  # of a feature's cells


def bags_of(
    point_columns: PointColumns,
    table: pd.DataFrame,
    where: str,
    first: bool = False,
    responses: Sequence[str] | None = None,
) -> BagData:
    """Turn a table into bags. On the `first` one, the plane and the medians are learnt.

    Only the named `responses` are read, or by default all.
    """
    if table.empty:
        raise InputError(f"There are no rows in {where}. Give some points.")
    ids = np.arange(len(table)) if point_columns.id is None else None
    if ids is None:
        named = first or has_column(table, str(point_columns.id))
        ids = (
            column(table, str(point_columns.id), where).to_numpy()
            if named
            else np.arange(len(table))
        )
    for name in point_columns.categorical:
        table = with_one_spelling(table, name, point_columns.names.values())
    value = _values(point_columns, table, where)
    pairs = {"space": point_columns.xy, **point_columns.places}
    places = {name: _whole(value, pair, where) for name, pair in pairs.items()}
    if first:
        point_columns = replace(
            point_columns,
            plane=_plane(point_columns, places["space"], where),
            usual=_usual(point_columns, value),
        )
        cells = (
            cell
            for name in point_columns.categorical
            for cell in column(table, name, where).unique()
        )
        point_columns = replace(point_columns, names={code_of(cell): plain(cell) for cell in cells})
    layers = {}
    if point_columns.features:
        filled = [
            _filled(value(name), name, point_columns.usual[name], where)
            for name in point_columns.features
        ]
        layers["features"] = Layer.from_points(np.column_stack(filled), point_columns.features)
    for name in point_columns.categorical:
        codes = _whole(lambda name: class_codes(column(table, name, where)), [name], where)
        layers[name] = Layer.from_points(codes, [name])
    for name, xy in places.items():
        layers[name] = Layer.from_points(_projected(point_columns, xy, where), pairs[name])
    names = [name for layer in layers.values() for name in layer.columns]
    overlay = Layer.from_points(np.hstack([layer.values for layer in layers.values()]), names)
    unseen = BagData.from_layers(
        layers,
        overlay=overlay,
        categorical=point_columns.categorical,
        spatial=point_columns.xy,
        geography=Geography(points=point_columns),
        knowledge=Knowledge(legends=class_names(table, point_columns.categorical)),
    )
    if point_columns.time:
        times, dates = read_times(column(table, point_columns.time, where), where)
        unseen = with_time(unseen, Time(point_columns.time, dates), times)

    def known(name: str) -> Array:
        if responses is not None and name in {r.name for r in point_columns.responses} - set(
            responses
        ):
            return np.full(len(table), np.nan)
        needed = names_in(point_columns.derived[name]) if name in point_columns.derived else [name]
        absent = not all(has_column(table, c) or c in point_columns.derived for c in needed)
        return np.full(len(table), np.nan) if absent and not first else value(name)

    def target(one: Response) -> BagData:
        ranges = one.ranges_in(table) if responses is None or one.name in responses else None
        return as_one_target([with_response(unseen, one, known, ranges)], one.given_as)

    unseen = replace(unseen, ids=ids)
    return stack([*map(target, point_columns.responses)])


def _values(point_columns: PointColumns, table: pd.DataFrame, where: str) -> Callable[[str], Array]:
    def value(name: str, within: tuple[str, ...] = ()) -> Array:
        if name not in point_columns.derived or name in within:
            return numbers(table, name, where)
        inputs = {c: value(c, (*within, name)) for c in names_in(point_columns.derived[name])}
        derived = np.broadcast_to(
            evaluate_formula(point_columns.derived[name], inputs.__getitem__), len(table)
        )
        broken = ~np.isfinite(derived) & ~np.isnan(list(inputs.values())).any(axis=0)
        if broken.any():
            raise InputError(
                f"{name} = {point_columns.derived[name]} has no value in these rows of {where}: "
                f"{listed(np.flatnonzero(broken) + 1)}. Mend the formula, or empty those cells."
            )
        return derived

    return value


def _whole(value: Callable[[str], Array], names: Sequence[str], where: str) -> Array:
    values = np.column_stack([value(name) for name in names])
    empty = ~np.isfinite(values).all(axis=1)
    if empty.any():
        raise InputError(
            f"These rows of {where} have no {' or '.join(map(repr, names))}: "
            f"{listed(np.flatnonzero(empty) + 1)}. Fill them in, or drop them."
        )
    return values


def _usual(point_columns: PointColumns, value: Callable[[str], Array]) -> dict[str, float]:
    if empty := [name for name in point_columns.features if np.isnan(value(name)).all()]:
        raise InputError(f"The feature {listed(empty)} has no values. Leave it out.")
    return {name: float(np.nanmedian(value(name))) for name in point_columns.features}


def _filled(values: Array, name: str, usual: float, where: str) -> Array:
    if empty := np.isnan(values).sum():
        message = (
            f"{name!r} is empty in {empty:,} rows of {where}; they take its median, {usual:g}."
        )
        if empty > _FEW_EMPTY * len(values):
            message = Caution(message, "The intervals there are too narrow. Fill them, or drop it.")
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.where(np.isnan(values), usual, values)


def _plane(point_columns: PointColumns, xy: Array, where: str) -> str | None:
    if point_columns.crs is None:
        return None
    _check_degrees(point_columns, xy, where)
    return plane_for(CRS(point_columns.crs), xy).srs


def _check_degrees(point_columns: PointColumns, xy: Array, where: str) -> None:
    if CRS(point_columns.crs).is_geographic and (np.abs(xy).max(axis=0) > [360, 90]).any():
        raise InputError(
            f"The crs is in degrees, and the places in {where} are not longitudes and latitudes. "
            "Check the crs, and that x is the longitude."
        )


def _projected(point_columns: PointColumns, xy: Array, where: str) -> Array:
    if point_columns.crs == point_columns.plane:
        return xy
    _check_degrees(point_columns, xy, where)
    return np.column_stack(
        transformer(CRS(point_columns.crs), CRS(point_columns.plane)).transform(*xy.T)
    )
