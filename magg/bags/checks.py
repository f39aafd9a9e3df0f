"""What must hold of bags. Each check raises an `InputError` that names those at fault."""

from __future__ import annotations

import warnings
from collections.abc import Mapping

import numpy as np

from ..errors import InputError, InputWarning, listed, refuse
from ..kinds.base import KINDS, Observed
from ..kinds.subgroup import exceeds_weights
from ..tabular.rows import Array
from .geography import Geography
from .knowledge import Knowledge
from .layer import Layer


def check_sizes(bags: Observed, layers: Mapping[str, Layer]) -> None:
    KINDS[bags.kind]  # refuses an unknown one
    if not (count := len(bags.ids)):
        raise InputError("There are no bags. Give at least one region.")
    sized = {f"Layer {name!r}": layer for name, layer in layers.items()}
    sized |= {name: getattr(bags, name) for name in ("y", "trials", "standard_error")}
    for name, size in ((name, len(item)) for name, item in sized.items() if item is not None):
        if size != count:
            raise InputError(f"{name} has {size} entries for {count} bags. Give one each.")


def check_columns(
    columns: tuple[str, ...], categorical: tuple[str, ...], spatial: tuple[str, ...]
) -> None:
    if repeated := [c for c in dict.fromkeys(columns) if columns.count(c) > 1]:
        raise InputError(f"Several columns are called {listed(repeated)}. Give each its own name.")
    if unknown := [c for c in categorical + spatial if c not in columns]:
        raise InputError(
            f"{listed(unknown)} is marked categorical or spatial, and is not a column. "
            f"Use one of: {listed(columns, 20)}."
        )
    if len(spatial) not in (0, 2):
        raise InputError(f"The spatial columns are {listed(spatial)}. Name two: x, then y.")


def check_layer(ids: Array, name: str, layer: Layer) -> None:
    def holding(rows: Array) -> Array:
        return np.bincount(layer.bag, rows, len(layer)) > 0

    where = f"In layer {name!r}, these bags have"
    refuse(ids, layer.lengths == 0, f"{where} no pixels", "Add their pixels, or drop them.")
    missing = holding(~np.isfinite(layer.values).all(axis=1))
    refuse(ids, missing, f"{where} missing or infinite values", "Fill or drop those pixels.")
    unfit = holding(~(np.isfinite(layer.weights) & (layer.weights >= 0)))
    refuse(ids, unfit, f"{where} negative or missing weights", "Weights must be 0 or more.")
    refuse(
        ids,
        layer.totals <= 0,
        f"{where} weights that are all 0",
        "Their value has nowhere to go: mend the weights, or drop these bags.",
    )


def check_responses(bags: Observed, geography: Geography, knowledge: Knowledge) -> None:
    """Refuse the responses of one target if its kind, its weights or its bounds rule them out."""
    sources = [one.weights for one in geography.landscapes[:1] if one.weights]
    weights = "".join(f" ({source.name!r})" for source in sources)
    weights += ", outside the excluded classes," * bool(knowledge.excluded)
    kind, ids, name, known = KINDS[bags.kind], bags.ids, repr(bags.response), bags.is_observed
    remedy = "Leave a value empty to have it predicted."
    refuse(ids, np.isinf(bags.y), f"{name} is infinite in", remedy)
    refuse(
        ids,
        (bags.exposure == 0) & (np.nan_to_num(bags.y) != 0),
        f"These regions have a value of {name}, and weights{weights} that are all 0",
        "Their value has nowhere to go: mend the weights, or drop these regions.",
    )
    kind.check(bags)
    if bags.trials is not None:
        if kind.precision_column != "trials":
            suited = KINDS.quoted(lambda other: other.precision_column == "trials")
            raise InputError(f"trials are given for a {kind.name}. Use kind = {suited}.")
        remedy = "Give 1 or more, or leave the response empty."
        unfit = known & ~(bags.trials > 0) & (not kind.composed)  # whose whole may be 0
        refuse(ids, unfit, "The trials are 0, negative or missing in", remedy)
    if bags.standard_error is not None:
        unfit = known & ~(np.isfinite(bags.standard_error) & (bags.standard_error >= 0))
        refuse(
            ids,
            unfit,
            "The standard error is negative or missing in",
            "Give 0 or more; 0 is exact.",
        )
        if kind.links[0].bounded and not kind.extensive:
            fault = f"The standard error of {name} is over the whole in"
            refuse(ids, known & (bags.standard_error > 1), fault, "Give it in the same units.")
    if knowledge.subgroups.get(bags.response):
        fault = f"{name} is a subgroup, and is more than its weights{weights} in"
        refuse(ids, exceeds_weights(bags), fault, "Mend those, or give subgroup = false.")
    if bounds := knowledge.bounds.get(bags.response):
        _check_within(bags, bounds)


def _check_within(bags: Observed, bounds: tuple[float, float]) -> None:
    name, (low, high) = repr(bags.response), bounds
    remedy = "Mend those values, or the bound."
    refuse(bags.ids, bags.y < low, f"{name} lies below its minimum, {low:g}, in", remedy)
    refuse(bags.ids, bags.y > high, f"{name} lies above its maximum, {high:g}, in", remedy)


def warn_of_weightless(bags: Observed) -> None:
    weightless = bags.exposure == 0
    if weightless.any():
        message = (
            f"These regions have weights that are all 0: {listed(bags.ids[weightless])}. They "
            "are left out of the fit, and a count or a total is mapped as 0 there."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
