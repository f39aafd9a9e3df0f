"""Layers from lists of arrays and from tables of pixels, and what must hold of them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..errors import InputError, InputWarning, listed
from ..tabular.columns import (
    class_codes,
    class_names_of,
    code_of,
    column,
    find_ids,
    has_column,
    numbers,
)
from ..tabular.rows import Array, offsets_of
from .layer import Layer
from .schema import NUMBERS

BagPixels: TypeAlias = Iterable[ArrayLike]  # an array for each bag


def as_floats(values: ArrayLike, what: str) -> Array:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers ({error}). Convert it.") from error


def layers_from_arrays(
    X: BagPixels | Mapping[str, BagPixels], weights: Any, columns: Any
) -> dict[str, Layer]:
    if not isinstance(X, Mapping):
        return {"x": _layer("x", X, weights, columns)}
    for name, option in (("weights", weights), ("columns", columns)):
        if option is not None and not (isinstance(option, Mapping) and set(option) <= set(X)):
            raise InputError(f"{name} must be a dict whose keys are layers of X: {listed(X)}.")
    return {
        name: _layer(name, bags, (weights or {}).get(name), (columns or {}).get(name))
        for name, bags in X.items()
    }


def side_by_side(layers: Mapping[str, Layer]) -> Layer:
    """The overlay of layers whose rows are the same pixels."""
    (first_name, first), *others = layers.items()
    for name, layer in others:
        if not np.array_equal(layer.offsets, first.offsets) or not np.allclose(
            layer.weights, first.weights
        ):
            raise InputError(
                f"Layers {first_name!r} and {name!r} differ in their bags' sizes or weights, so "
                "they are not the same pixels. Give both the same, or leave out matched=True."
            )
    values = np.hstack([layer.values for layer in layers.values()])
    columns = tuple(column for layer in layers.values() for column in layer.columns)
    return replace(first, values=values, columns=columns)


def _layer(
    name: str, bags: BagPixels, weights: BagPixels | None, columns: Sequence[str] | None
) -> Layer:
    blocks = [as_floats(bag, f"A bag of layer {name!r}") for bag in bags]
    blocks = [block.reshape(-1, 1) if block.ndim < 2 else block for block in blocks]
    shapes = {block.shape[1:] for block in blocks}
    if len(shapes) != 1 or blocks[0].ndim != 2:
        raise InputError(
            f"The pixels of layer {name!r} have the shapes [{listed(shapes)}]. "
            "Give one [pixels, columns] array for each bag, all with the same columns."
        )
    values, lengths = np.concatenate(blocks), np.array([len(block) for block in blocks])
    width = values.shape[1]
    if columns is None:
        columns = [name] if width == 1 else [f"{name}{d}" for d in range(width)]
    if len(columns) != width:
        raise InputError(f"Layer {name!r} has {width} columns and {len(columns)} names. Name each.")
    flat = np.ones(len(values))
    if weights is not None:
        parts = [as_floats(part, f"A weight of layer {name!r}").reshape(-1) for part in weights]
        if [len(part) for part in parts] != list(lengths):
            raise InputError(f"The weights of layer {name!r} miss its pixels. Give one for each.")
        flat = np.concatenate(parts)
    return Layer(values, flat, np.ones(len(values)), offsets_of(lengths), tuple(columns))


def layers_from_tables(
    ids: Array,
    pixels: pd.DataFrame | Mapping[str, pd.DataFrame],
    id: str,
    columns: Any,
    weights: str | None,
    categorical: Sequence[str],
    position: Sequence[str],
) -> tuple[dict[str, Layer], Layer | None]:
    """Build a layer from each table, and their overlay where the tables can be matched."""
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


def class_names(
    pixels: pd.DataFrame | Mapping[str, pd.DataFrame], categorical: Sequence[str]
) -> dict[str, dict[float, str]]:
    """Return the text of each code, for each column of classes that are given as text."""
    legends: dict[str, dict[float, str]] = {}
    for table in [pixels] if isinstance(pixels, pd.DataFrame) else pixels.values():
        for name in (name for name in categorical if has_column(table, name)):
            if names := class_names_of(column(table, name, "the pixels")):
                legends[name] = names
    return legends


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


def by_response(y: ArrayLike | None, fields: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the fields of each of several responses, from values [B, K] and ranges [B, K, 2]."""
    names, given = [*fields["response"]], {"y": y, "ranges": fields.get("ranges")}
    arrays = {key: as_floats(values, key) for key, values in given.items() if values is not None}
    for key, values in arrays.items():
        if values.shape[1:] != (shape := (len(names), 2)[: 1 + (key == "ranges")]):
            raise InputError(f"{key} has the shape {values.shape}. Give each bag {shape}.")
    if len({*map(code_of, names)}) < len(names):
        raise InputError(f"The responses are called {listed(names)}. Give each its own name.")
    for k, name in enumerate(names):
        yield {**fields, "response": name} | {key: values[:, k] for key, values in arrays.items()}


def completed_fields(
    layers: Mapping[str, Layer], y: ArrayLike | None, given: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the fields of a `BagData`: those `given`, converted, and defaults for the others."""
    if not layers:
        raise InputError("There are no layers. Give at least one covariate.")
    first, fields = next(iter(layers.values())), dict(given)
    overlay, ids = first if len(layers) == 1 else fields.get("overlay"), fields.get("ids")
    fields["ids"] = np.arange(len(first)) if ids is None else np.asarray(ids)
    fields["y"] = np.full(len(first), np.nan) if y is None else y
    fields.setdefault("exposure", (overlay or first).totals)
    for name in NUMBERS:
        if fields.get(name) is not None:
            fields[name] = as_floats(fields[name], name).reshape(-1)
    if fields.get("ranges") is not None:
        fields["ranges"] = as_floats(fields["ranges"], "ranges")
    weightless = fields["exposure"] == 0
    fields["overlay"] = overlay and overlay.with_even_weights(weightless)
    fields["layers"] = {name: layer.with_even_weights(weightless) for name, layer in layers.items()}
    return fields
