"""Maps of several targets and times, one slice at a time."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from ..bags.data import BagData
from ..bags.labels import time_text
from ..io.writing import blank


def slices_of(bags: BagData) -> dict[tuple[Any, ...], BagData]:
    """The bags of each target and time, under the values of `axes`."""
    if not bags.labels:
        return {(): bags}
    index = bags.index.to_frame()[axes(bags)]
    return {tuple(index.iloc[rows[0]]): bags[rows] for rows in bags.slices()}


def axes(bags: BagData) -> list[str]:
    return ["target"] * bool(bags.targets) + ["time"] * bool(bags.time)


def slice_name(key: tuple[Any, ...], separator: str = "_") -> str:
    return separator.join(part if isinstance(part, str) else time_text(part) for part in key)


def each_slice(bags: BagData, maps_of: Callable[[BagData], xr.Dataset]) -> xr.Dataset:
    """The slices' maps along `target` and `time`; NaN where a target lacks a time or a variable."""
    found = {key: maps_of(own) for key, own in slices_of(bags).items()}
    first, names = next(iter(found.values())), axes(bags)
    if not names:
        return first
    values = {name: list(dict.fromkeys(key[a] for key in found)) for a, name in enumerate(names)}
    if "time" in values:
        values["time"].sort()
    joined = xr.Dataset(coords={**first.coords, **values})
    for key, maps in found.items():
        place = tuple(values[name].index(part) for name, part in zip(names, key, strict=True))
        for name, array in maps.data_vars.items():
            if name not in joined:
                shape = (*map(len, values.values()), *array.shape)
                joined[name] = (*names, *array.dims), blank(shape), array.attrs
                joined[name].encoding = array.encoding
            joined[name].data[place] = array
    return joined
