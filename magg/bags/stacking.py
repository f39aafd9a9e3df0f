"""Bags of several targets and times as one `BagData`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_

import numpy as np

from ..errors import InputError, listed
from ..tabular.columns import code_of
from ..tabular.rows import Array
from .data import BagData
from .evidence import GivenAs, as_modelled
from .layer import Layer
from .schema import PER_BAG, TARGET, Response, Target, Time


def concatenate(parts: Sequence[BagData]) -> BagData:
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


def with_response(
    bags: BagData, response: Response, value: Callable[[str], Array], ranges: Array | None
) -> BagData:
    """The bags with this response, as it was given. `value` gives a column by its name."""
    return replace(
        bags,
        response=response.name,
        kind=response.kind,
        y=value(response.name),
        trials=value(response.trials) if response.trials else None,
        standard_error=value(response.standard_error) if response.standard_error else None,
        ranges=ranges,
    )


def as_one_target(times: Sequence[BagData], given_as: GivenAs) -> BagData:
    """The bags `with_response` of each time, checked. All of them tell how to read the values."""
    bags = concatenate(times) if len(times) > 1 else times[0]
    return replace(bags, **as_modelled(bags, given_as)).checked()


def with_time(bags: BagData, time: Time, values: Array | float) -> BagData:
    """The bags with a last column that holds each one's time."""
    return replace(_labelled(bags, time.column, values), time=time)


def stack(parts: Sequence[BagData]) -> BagData:
    """Join some bags into one set, in which each part's `response` is a target."""
    names = [part.response for part in parts]
    if len({code_of(name) for name in names}) < len(names):
        raise InputError(
            f"The targets are called {listed(names)}. Give each its own name; or for several "
            "sources of one response, give read_bags a list of them."
        )
    if len(parts) == 1:
        return parts[0]
    return concatenate([_as_target(part) for part in parts]).checked()


def unstacked(bags: BagData) -> BagData:
    """The bags of one target, without the column that says which."""
    if not bags.targets:
        return bags
    overlay, geography = bags.overlay, bags.geography.of_target(code_of(bags.response))
    if overlay is not None:
        overlay = replace(overlay, values=overlay.values[:, :-1], columns=overlay.columns[:-1])
    layers = {name: layer for name, layer in bags.layers.items() if name != TARGET}
    return replace(bags, layers=layers, overlay=overlay, targets={}, geography=geography)


def _as_target(bags: BagData) -> BagData:
    known = next((k for k in ("trials", "standard_error") if getattr(bags, k) is not None), None)
    labelled = _labelled(bags, TARGET, code_of(bags.response))
    return replace(labelled, targets={bags.response: Target(bags.kind, known)})


def _labelled(bags: BagData, name: str, values: Array | float) -> BagData:
    if name in bags.columns or name in bags.layers:
        raise InputError(f"The name {name!r} is taken by a covariate. Give that another name.")
    each, overlay = np.broadcast_to(values, len(bags)).astype(float), bags.overlay
    if overlay is not None:
        wider = np.column_stack([overlay.values, each[overlay.bag]])
        overlay = replace(overlay, values=wider, columns=(*overlay.columns, name))
    return replace(
        bags,
        layers={**bags.layers, name: Layer.from_points(each[:, None], [name])},
        overlay=overlay,
        geography=bags.geography.labelled(each[0]),
    )
