"""Maps of several targets and times. Each target at each time is one band."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..bags.data import BagData
from ..bags.schema import time_text
from ..compute.runner import with_progress
from ..geometry.grid import Window
from ..geometry.lazy import Index, lazy_variable
from ..io.writing import blank
from ..residual.bands import Band, bands_of
from ..tabular.rows import Array

BandKey = tuple[Hashable, ...]  # a band's target and time, where the bags have those


def bags_by_band(bags: BagData) -> dict[tuple[Any, ...], BagData]:
    """The bags of each target and time, under the values of `band_dims`."""
    if not bags.labels:
        return {(): bags}
    index = bags.index.to_frame()[band_dims(bags)]
    return {tuple(index.iloc[rows[0]]): bags[rows] for rows in bags.by_target_and_time()}


def each_band(bags: BagData) -> Iterator[tuple[tuple[Any, ...], BagData]]:
    """Yield the items of `bags_by_band`, under a progress bar."""
    return with_progress([*bags_by_band(bags).items()], "Targets and times", "maps")


def band_dims(bags: BagData) -> list[str]:
    return ["target"] * bool(bags.targets) + ["time"] * bool(bags.time)


def band_name(key: BandKey, separator: str = "_") -> str:
    return separator.join(part if isinstance(part, str) else time_text(part) for part in key)


def stack_bands(
    bags: BagData, maps_of: Callable[[BagData], xr.Dataset], *, lazy: bool = False
) -> xr.Dataset:
    """Each band's maps along `target` and `time`; NaN where a target lacks a time or a variable."""
    by_band = {key: maps_of(band) for key, band in each_band(bags)}
    return stacked_bands(by_band, band_dims(bags), lazy)


def stack_draws(
    bags: BagData, drawn: Callable[[BagData, Band | None], xr.DataArray]
) -> xr.DataArray:
    """Stack each band's joint draws along `target` and `time`, with `draw` first.

    One band has no further axis.
    """
    each = bags_by_band(bags)
    if len(each) == 1:
        return drawn(bags, None)
    pairs = zip(each.items(), bands_of(bags, list(each.values())), strict=True)
    by_band = {key: drawn(part, band).to_dataset(name="draws") for (key, part), band in pairs}
    return stacked_bands(by_band, band_dims(bags))["draws"].transpose("draw", ...)


def stacked_bands(
    by_band: dict[tuple[Any, ...], xr.Dataset], names: list[str], lazy: bool = False
) -> xr.Dataset:
    """Stack datasets along the axes of these names, which their keys give the values of."""
    first = next(iter(by_band.values()))
    if not names:
        return first
    values = {name: list(dict.fromkeys(key[a] for key in by_band)) for a, name in enumerate(names)}
    if "time" in values:
        values["time"].sort()
    joined = xr.Dataset(coords={**first.coords, **values})
    bands: dict[Hashable, dict[Index, xr.Variable]] = {}
    for key, maps in by_band.items():
        place = tuple(values[name].index(part) for name, part in zip(names, key, strict=True))
        for name, array in maps.data_vars.items():
            bands.setdefault(name, {})[place] = array.variable
    for name, each in bands.items():
        one = next(iter(each.values()))
        dims, shape = (*names, *one.dims), (*map(len, values.values()), *one.shape)
        if lazy:
            joined[name] = lazy_variable(dims, shape, partial(_window_of, each, len(names)))
        else:
            joined[name] = dims, blank(shape)
            for place, band in each.items():
                joined[name].data[place] = band
        joined[name].attrs, joined[name].encoding = one.attrs, one.encoding
    return joined


def _window_of(bands: dict[Index, xr.Variable], axes: int, index: Index, window: Window) -> Array:
    if (band := bands.get(index[:axes])) is None:
        return np.full(window.shape, np.nan)
    return band[(*index[axes:], *window.slices)].to_numpy()
