"""Layers from lists of arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError, listed
from .layer import Layer
from .ragged import Array, offsets_of


def as_floats(values: Any, what: str) -> Array:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers ({error}). Convert it.") from error


def layers_of(X: Any, weights: Any, columns: Any) -> dict[str, Layer]:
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


def _layer(name: str, bags: Any, weights: Any, columns: Sequence[str] | None) -> Layer:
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
