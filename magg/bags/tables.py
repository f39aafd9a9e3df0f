"""Layers from pandas tables with one row for each pixel."""

import difflib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..codes import code_of, plain
from ..errors import InputError, InputWarning, listed
from .layer import Layer
from .ragged import Array


def column(table: pd.DataFrame, name: str, where: str) -> pd.Series:
    """A column by its name, in any letter case where that is unambiguous."""
    if name in table.columns:
        return table[name]
    names = [str(c) for c in table.columns]
    alike = [c for c in table.columns if str(c).strip().casefold() == name.strip().casefold()]
    if len(alike) == 1:
        return table[alike[0]]
    hint = "".join(f" Did you mean {c!r}?" for c in difflib.get_close_matches(name, names, 1))
    raise InputError(f"There is no column {name!r} in {where}.{hint} It has: {listed(names, 20)}.")


def has_column(table: pd.DataFrame, name: str) -> bool:
    return name.strip().casefold() in [str(c).strip().casefold() for c in table.columns]


def numbers(table: pd.DataFrame, name: str, where: str = "the observations") -> Array:
    """A column as floats, with NaN for its empty cells."""
    cells = column(table, name, where)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    unread = [cell for cell in cells[np.isnan(values)].dropna().unique() if str(cell).strip()]
    if unread:
        raise InputError(
            f"Column {name!r} of {where} holds text: {listed(map(repr, unread), 4)}. Write plain "
            "numbers such as 1234.5, and leave a cell empty where the value is unknown."
        )
    return values


def find_ids(ids: Any, among: Any) -> Array:
    """The position of each id in `among`, or -1. Spreadsheets turn 01001 into 1001 or 1001.0.

    >>> find_ids([1001.0, "b ", 7], among=["b", "01001"])
    array([ 1,  0, -1])
    """
    codes, unique = pd.factorize(np.asarray(ids, object), use_na_sentinel=False)
    exact = {str(item): i for i, item in enumerate(among)}
    loose = {plain(item): i for i, item in enumerate(among)}
    if len(loose) < len(exact):  # 01 and 1 are two regions here
        loose = {}
    found = [exact.get(str(item), loose.get(plain(item), -1)) for item in unique]
    return np.array(found, np.int64)[codes]


def class_codes(cells: pd.Series) -> Array:
    """Each cell's code, and NaN for an empty one."""
    codes, unique = pd.factorize(cells)
    return np.array([*(code_of(c) if str(c).strip() else np.nan for c in unique), np.nan])[codes]


def layers_of(
    ids: Array,
    pixels: pd.DataFrame | Mapping[str, pd.DataFrame],
    id: str,
    columns: Any,
    weights: str | None,
    categorical: Sequence[str],
    position: Sequence[str],
) -> tuple[dict[str, Layer], Layer | None]:
    """One layer for each table, and their overlay where the tables can be matched."""
    if isinstance(pixels, pd.DataFrame):
        pixels, columns = {"pixels": pixels}, None if columns is None else {"pixels": columns}
    if columns is not None and not (isinstance(columns, Mapping) and set(columns) <= set(pixels)):
        raise InputError(f"columns must be a dict whose keys are pixel tables: {listed(pixels)}.")
    if weights and not any(has_column(table, weights) for table in pixels.values()):
        raise InputError(f"No pixel table has the weights column {weights!r}. Check its name.")
    layers, places = {}, {}
    for name, table in pixels.items():
        where = f"the pixel table {name!r}"
        bag = find_ids(column(table, id, where), ids)
        if (bag < 0).any():
            strays = listed(column(table, id, where)[bag < 0].unique())
            message = f"Pixels of {where} whose ids match no observation are left out: {strays}."
            warnings.warn(message, InputWarning, stacklevel=3)
            table, bag = table[bag >= 0], bag[bag >= 0]
        others = [
            column(table, c, where).name
            for c in (id, weights, *position)
            if c and has_column(table, c)
        ]
        names = (columns or {}).get(name) or [c for c in table if c not in others]
        if not names:
            raise InputError(f"There is no covariate in {where}. Name its columns.")
        values = [
            class_codes(column(table, c, where)) if c in categorical else numbers(table, c, where)
            for c in names
        ]
        weighted = weights is not None and has_column(table, weights)
        weight = numbers(table, str(weights), where) if weighted else np.ones(len(bag))
        layers[name] = Layer.from_rows(bag, len(ids), np.column_stack(values), weight, names)
        if position:
            place = np.column_stack([numbers(table, c, where) for c in position])
            places[name] = place[np.argsort(bag, kind="stable")]
    if not all(layer.lengths.all() for layer in layers.values()):
        return layers, None  # refused by name when the bags are checked
    first, *others = pixels.values()
    if all(table is first for table in others):
        return layers, _overlay(layers, None)
    return layers, _overlay(layers, places) if position else None


def _overlay(layers: Mapping[str, Layer], places: Mapping[str, Array] | None) -> Layer:
    """Repeat the coarser layers' pixels over the finest layer's: the paper's Data-Rep."""
    finest = max(layers, key=lambda name: len(layers[name].values))
    base, blocks = layers[finest], []
    for name, layer in layers.items():
        if places is None or name == finest:
            blocks.append(layer.values)
            continue
        if not (np.isfinite(places[name]).all() and np.isfinite(places[finest]).all()):
            raise InputError(f"Pixels of {name!r} or {finest!r} have no position. Drop those rows.")
        # A further coordinate sets the bags far apart, so that the nearest pixel is the bag's own.
        apart = 1 + 4 * np.ptp(np.vstack([places[name], places[finest]]), axis=0).sum()
        tree = KDTree(np.column_stack([places[name], apart * layer.bag]))
        blocks.append(
            layer.values[tree.query(np.column_stack([places[finest], apart * base.bag]))[1]]
        )
    columns = tuple(c for layer in layers.values() for c in layer.columns)
    return replace(base, values=np.hstack(blocks), columns=columns)
