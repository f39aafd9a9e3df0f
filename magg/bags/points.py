"""From a table of points to bags of one pixel each."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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
from .knowledge import Knowledge
from .layer import Layer
from .schema import PointColumns, Time, read_times
from .stacking import as_one_target, stack, with_response, with_time

_FEW_EMPTY = 0.02  # of a feature's cells


def bags_of(
    reader: PointColumns,
    table: pd.DataFrame,
    where: str,
    first: bool = False,
    responses: Sequence[str] | None = None,
) -> BagData:
    """`first` if the reader has yet to learn its plane and medians. Default: every response."""
    if table.empty:
        raise InputError(f"There are no rows in {where}. Give some points.")
    ids = np.arange(len(table)) if reader.id is None else None
    if ids is None:
        named = first or has_column(table, str(reader.id))
        ids = column(table, str(reader.id), where).to_numpy() if named else np.arange(len(table))
    for name in reader.categorical:
        table = with_one_spelling(table, name, reader.names.values())
    value = _values(reader, table, where)
    pairs = {"space": reader.xy, **reader.places}
    places = {name: _whole(value, pair, where) for name, pair in pairs.items()}
    if first:
        reader = replace(
            reader, plane=_plane(reader, places["space"], where), usual=_usual(reader, value)
        )
        cells = (
            cell for name in reader.categorical for cell in column(table, name, where).unique()
        )
        reader = replace(reader, names={code_of(cell): plain(cell) for cell in cells})
    layers = {}
    if reader.features:
        filled = [_filled(value(name), name, reader.usual[name], where) for name in reader.features]
        layers["features"] = Layer.of_points(np.column_stack(filled), reader.features)
    for name in reader.categorical:
        codes = _whole(lambda name: class_codes(column(table, name, where)), [name], where)
        layers[name] = Layer.of_points(codes, [name])
    for name, xy in places.items():
        layers[name] = Layer.of_points(_projected(reader, xy, where), pairs[name])
    names = [name for layer in layers.values() for name in layer.columns]
    overlay = Layer.of_points(np.hstack([layer.values for layer in layers.values()]), names)
    unseen = BagData.from_layers(
        layers,
        overlay=overlay,
        categorical=reader.categorical,
        spatial=reader.xy,
        reader=reader,
        knowledge=Knowledge(legends=class_names(table, reader.categorical)),
    )
    if reader.time:
        times, dates = read_times(column(table, reader.time, where), where)
        unseen = with_time(unseen, Time(reader.time, dates), times)

    def known(name: str) -> Array:
        if responses is not None and name in {r.name for r in reader.responses} - set(responses):
            return np.full(len(table), np.nan)
        needed = names_in(reader.derived[name]) if name in reader.derived else [name]
        absent = not all(has_column(table, c) or c in reader.derived for c in needed)
        return np.full(len(table), np.nan) if absent and not first else value(name)

    each = (with_response(replace(unseen, ids=ids), one, known) for one in reader.responses)
    return stack(
        [as_one_target([bags], one) for bags, one in zip(each, reader.responses, strict=True)]
    )


def _values(reader: PointColumns, table: pd.DataFrame, where: str) -> Any:
    def value(name: str, within: tuple[str, ...] = ()) -> Array:
        if name not in reader.derived or name in within:
            return numbers(table, name, where)
        inputs = {c: value(c, (*within, name)) for c in names_in(reader.derived[name])}
        found = np.broadcast_to(
            evaluate_formula(reader.derived[name], inputs.__getitem__), len(table)
        )
        if (broken := ~np.isfinite(found) & ~np.isnan(list(inputs.values())).any(axis=0)).any():
            raise InputError(
                f"{name} = {reader.derived[name]} has no value in these rows of {where}: "
                f"{listed(np.flatnonzero(broken) + 1)}. Mend the formula, or empty those cells."
            )
        return found

    return value


def _whole(value: Any, names: Sequence[str], where: str) -> Array:
    values = np.column_stack([value(name) for name in names])
    if (empty := ~np.isfinite(values).all(axis=1)).any():
        raise InputError(
            f"These rows of {where} have no {' or '.join(map(repr, names))}: "
            f"{listed(np.flatnonzero(empty) + 1)}. Fill them in, or drop them."
        )
    return values


def _usual(reader: PointColumns, value: Any) -> dict[str, float]:
    if empty := [name for name in reader.features if np.isnan(value(name)).all()]:
        raise InputError(f"The feature {listed(empty)} has no values. Leave it out.")
    return {name: float(np.nanmedian(value(name))) for name in reader.features}


def _filled(values: Array, name: str, usual: float, where: str) -> Array:
    if empty := np.isnan(values).sum():
        message = (
            f"{name!r} is empty in {empty:,} rows of {where}; they take its median, {usual:g}."
        )
        if empty > _FEW_EMPTY * len(values):
            message = Caution(message, "The intervals there are too narrow. Fill them, or drop it.")
        warnings.warn(message, InputWarning, stacklevel=4)
    return np.where(np.isnan(values), usual, values)


def _plane(reader: PointColumns, xy: Array, where: str) -> str | None:
    if reader.crs is None:
        return None
    _check_degrees(reader, xy, where)
    return plane_for(CRS(reader.crs), xy).srs


def _check_degrees(reader: PointColumns, xy: Array, where: str) -> None:
    if CRS(reader.crs).is_geographic and (np.abs(xy).max(axis=0) > [360, 90]).any():
        raise InputError(
            f"The crs is in degrees, and the places in {where} are not longitudes and latitudes. "
            "Check the crs, and that x is the longitude."
        )


def _projected(reader: PointColumns, xy: Array, where: str) -> Array:
    if reader.crs == reader.plane:
        return xy
    _check_degrees(reader, xy, where)
    return np.column_stack(transformer(CRS(reader.crs), CRS(reader.plane)).transform(*xy.T))
