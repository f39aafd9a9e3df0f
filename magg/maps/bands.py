"""Maps of several targets and times. Each target at each time is one band."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from ..bags.data import BagData
from ..bags.schema import time_text
from ..io.writing import blank
from .persistence import Band, bands_of


def bags_by_band(bags: BagData) -> dict[tuple[Any, ...], BagData]:
    """The bags of each target and time, under the values of `band_dims`."""
    if not bags.labels:
        return {(): bags}
    index = bags.index.to_frame()[band_dims(bags)]
    return {tuple(index.iloc[rows[0]]): bags[rows] for rows in bags.by_target_and_time()}


def band_dims(bags: BagData) -> list[str]:
    return ["target"] * bool(bags.targets) + ["time"] * bool(bags.time)


def band_name(key: tuple[Any, ...], separator: str = "_") -> str:
    return separator.join(part if isinstance(part, str) else time_text(part) for part in key)


def stack_bands(bags: BagData, maps_of: Callable[[BagData], xr.Dataset]) -> xr.Dataset:
    """Each band's maps along `target` and `time`; NaN where a target lacks a time or a variable."""
    return _stacked({key: maps_of(own) for key, own in bags_by_band(bags).items()}, band_dims(bags))


def stack_draws(
    bags: BagData, drawn: Callable[[BagData, Band | None], xr.DataArray]
) -> xr.DataArray:
    """Joint draws likewise, with `draw` first. One band has no further axis."""
    each = bags_by_band(bags)
    if len(each) == 1:
        return drawn(bags, None)
    pairs = zip(each.items(), bands_of(bags, list(each.values())), strict=True)
    found = {key: drawn(own, band).to_dataset(name="draws") for (key, own), band in pairs}
    return _stacked(found, band_dims(bags))["draws"].transpose("draw", ...)


def _stacked(found: dict[tuple[Any, ...], xr.Dataset], names: list[str]) -> xr.Dataset:
    first = next(iter(found.values()))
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
