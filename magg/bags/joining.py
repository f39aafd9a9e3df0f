"""Joining sets of bags, one after another."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, listed
from .layer import Layer
from .schema import PER_BAG

Bags = TypeVar("Bags", bound=Any)  # `BagData`, which itself joins the targets that it is built with


def concatenate(parts: Sequence[Bags]) -> Bags:
    """Join sets of bags that have the same columns. They are not checked."""
    first, fields = parts[0], {}
    for part in parts:
        if part.columns != first.columns or list(part.layers) != list(first.layers):
            raise InputError(
                f"Some bags have the columns {listed(first.columns, 20)}, and others "
                f"{listed(part.columns, 20)}. Give all the same covariates, in the same order."
            )
    for name in PER_BAG:
        given = [getattr(part, name) for part in parts]
        if name == "ids" and len({ids.dtype.kind for ids in given}) > 1:
            given = [ids.astype(object) for ids in given]
        if held := [values for values in given if values is not None]:
            blanks = (np.full((len(part), *held[0].shape[1:]), np.nan) for part in parts)
            pairs = zip(given, blanks, strict=True)
            fields[name] = np.concatenate([blank if v is None else v for v, blank in pairs])
    layers = {name: Layer.concatenate([p.layers[name] for p in parts]) for name in first.layers}
    overlays = [part.overlay for part in parts if part.overlay is not None]
    return replace(
        first,
        layers=layers,
        overlay=Layer.concatenate(overlays) if len(overlays) == len(parts) else None,
        targets={name: target for part in parts for name, target in part.targets.items()},
        knowledge=reduce(or_, (part.knowledge for part in parts)),
        geography=first.geography.joined(part.geography for part in parts),
        **fields,
    ).with_own_targets()
