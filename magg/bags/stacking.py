"""Bags of several targets and times as one `BagData`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..errors import InputError, listed
from ..tabular.columns import code_of
from ..tabular.rows import Array
from .data import BagData
from .evidence import GivenAs, as_modelled
from .joining import concatenate
from .schema import TARGET, Response, Time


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
    return replace(bags.with_label(time.column, values), time=time)


def stack(parts: Sequence[BagData]) -> BagData:
    """Join some bags into one set, in which each part's `response` is a target."""
    names = [part.response for part in parts]
    if len({code_of(name) for name in names}) < len(names):
        raise InputError(
            f"The targets are called {listed(names)}. Give each its own name; or for several "
            "sources of one response, give read_bags a list of them."
        )
    if len(parts) == 1:
        return parts[0].completed()
    return concatenate([part.as_target() for part in parts]).checked().completed()


def unstacked(bags: BagData) -> BagData:
    """The bags of one target, without the column that says which."""
    if not bags.targets:
        return bags
    overlay, geography = bags.overlay, bags.geography.of_target(code_of(bags.response))
    if overlay is not None:
        overlay = replace(overlay, values=overlay.values[:, :-1], columns=overlay.columns[:-1])
    layers = {name: layer for name, layer in bags.layers.items() if name != TARGET}
    return replace(bags, layers=layers, overlay=overlay, targets={}, geography=geography)
