"""What must hold of a `BagData`. Checked once, when it is built."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError, listed
from .layer import Layer
from .ragged import Array

if TYPE_CHECKING:
    from .data import BagData

KINDS = ("count", "total", "mean", "proportion")
MOST_EXACT = 5000  # bags in an exact model; or places, on the Kronecker path


def check_bags(bags: BagData) -> None:
    _check_shapes(bags)
    for name, layer in bags.layers.items():
        _check_layer(bags, name, layer)
    for own in bags.each_target():
        _check_responses(own)


def check_something_to_map(bags: BagData) -> None:
    for own in bags.each_target():
        if not own.observed().y.any() and own.kind == "count":
            raise InputError(f"Every count of {own.response!r} is 0, so there is nothing to map.")


def check_weighted(bags: BagData) -> None:
    fault = f"A {bags.kind} is to be predicted for bags whose weights are all 0"
    _refuse(bags, bags.exposure == 0, fault, "Mend the weights, or drop these bags.")


def _refuse(bags: BagData, faulty: Array, fault: str, remedy: str) -> None:
    if faulty.any():
        raise InputError(f"{fault}: {listed(bags.ids[faulty])}. {remedy}")


def _check_shapes(bags: BagData) -> None:
    if bags.kind not in KINDS:
        raise InputError(f"kind is {bags.kind!r}. Use one of: {listed(KINDS)}.")
    if len(bags) == 0:
        raise InputError("There are no bags. Give at least one region.")
    sized = {f"Layer {name!r}": layer for name, layer in bags.layers.items()}
    sized |= {name: getattr(bags, name) for name in ("y", "trials", "standard_error")}
    for name, item in sized.items():
        if item is not None and len(item) != len(bags):
            raise InputError(f"{name} has {len(item)} entries for {len(bags)} bags. Give one each.")
    _refuse(bags, bags.index.duplicated(), "These ids repeat", "Give each bag its own.")
    if repeated := [c for c in dict.fromkeys(bags.columns) if bags.columns.count(c) > 1]:
        raise InputError(f"Several columns are called {listed(repeated)}. Give each its own name.")
    if unknown := [c for c in bags.categorical + bags.spatial if c not in bags.columns]:
        raise InputError(
            f"{listed(unknown)} is marked categorical or spatial, and is not a column. "
            f"Use one of: {listed(bags.columns, 20)}."
        )
    if len(bags.spatial) not in (0, 2):
        raise InputError(f"The spatial columns are {listed(bags.spatial)}. Name two: x, then y.")


def _check_layer(bags: BagData, name: str, layer: Layer) -> None:
    def holding(rows: Array) -> Array:
        return np.bincount(layer.bag, rows, len(layer)) > 0

    where = f"In layer {name!r}, these bags have"
    _refuse(bags, layer.lengths == 0, f"{where} no pixels", "Add their pixels, or drop them.")
    missing = holding(~np.isfinite(layer.values).all(axis=1))
    _refuse(bags, missing, f"{where} missing or infinite values", "Fill or drop those pixels.")
    unfit = holding(~(np.isfinite(layer.weights) & (layer.weights >= 0)))
    _refuse(bags, unfit, f"{where} negative or missing weights", "Weights must be 0 or more.")
    _refuse(
        bags,
        layer.totals <= 0,
        f"{where} weights that are all 0",
        "Their value has nowhere to go: mend the weights, or drop these bags.",
    )


def _check_responses(bags: BagData) -> None:
    y, name, known = bags.y, repr(bags.response), bags.is_observed
    _refuse(
        bags, np.isinf(y), f"{name} is infinite in", "Leave a value empty to have it predicted."
    )
    weights = "".join(f" ({g.weights.name!r})" for g in bags.landscapes[:1] if g.weights)
    _refuse(
        bags,
        (bags.exposure == 0) & (np.nan_to_num(y) != 0),
        f"These regions have a value of {name}, and weights{weights} that are all 0",
        "Their value has nowhere to go: mend the weights, or drop these regions.",
    )
    if bags.kind == "count":
        remedy = 'A count is 0 or more; use kind = "total" for amounts that can be negative.'
        _refuse(bags, y < 0, f"{name} is negative in", remedy)
    if bags.kind == "proportion":
        remedy = "Divide percentages by 100, and numbers of successes by their trials."
        _refuse(bags, (y < 0) | (y > 1), f"{name} lies outside 0 to 1 in", remedy)
    if bags.trials is not None:
        if bags.kind != "proportion":
            raise InputError(f'trials are given for a {bags.kind}. Use kind = "proportion".')
        remedy = "Give 1 or more, or leave the response empty."
        _refuse(
            bags, known & ~(bags.trials > 0), "The trials are 0, negative or missing in", remedy
        )
    if bags.standard_error is not None:
        if bags.kind not in ("mean", "total"):
            raise InputError(
                f'A standard error is given for a {bags.kind}. Use kind = "mean" or "total" for '
                "estimates with a known error."
            )
        unfit = known & ~(np.isfinite(bags.standard_error) & (bags.standard_error >= 0))
        _refuse(bags, unfit, "The standard error is negative or missing in", "Give 0 or more.")
