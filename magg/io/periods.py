"""Regions, tables and rasters that change with time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..bags.labels import Time, read_times, time_text
from ..bags.tables import column, has_column
from ..errors import InputError, listed
from .rasters import Covariate, is_path


class Period(NamedTuple):
    """The rows of one time. Regions with no time column serve every time."""

    regions: pd.DataFrame
    table: pd.DataFrame | None
    value: float = np.nan
    dates: bool = False

    def changes(self, source: Any) -> bool:
        if isinstance(source, xr.DataArray | xr.Dataset):
            return "time" in source.dims and not np.isnan(self.value)
        return isinstance(source, Mapping) or (is_path(source) and "{time}" in str(source))

    def covariate(self, covariate: Covariate) -> Covariate:
        """The raster of this time, under a name that is the same at all times."""
        source = covariate.source
        if not self.changes(source):
            return covariate
        if np.isnan(self.value):
            raise InputError("A raster changes with time, and no time column is named. Name it.")
        text = time_text(Time("", self.dates).shown(np.array([self.value]))[0])
        if is_path(source):
            name = covariate.name or Path(source).stem.replace("{time}", "").strip("_-. ")
            return replace(covariate, source=str(source).replace("{time}", text), name=name)
        labelled = isinstance(source, xr.DataArray | xr.Dataset)
        keys = list(source["time"].to_numpy() if labelled else source)
        found = np.flatnonzero(read_times(keys, "a raster")[0] == self.value)
        if not len(found):
            raise InputError(f"A raster has no time {text}; it has {listed(keys)}. Add that one.")
        if labelled:
            return replace(covariate, source=source.isel(time=found[0], drop=True))
        if covariate.name is None:
            raise InputError("A dict of rasters by time needs a name. Give Covariate(..., name).")
        return replace(covariate, source=source[keys[found[0]]])


def periods(
    regions: pd.DataFrame, table: pd.DataFrame | None, time: str | None, where: tuple[str, str]
) -> Iterator[Period]:
    if time is None:
        yield Period(regions, table)
        return
    holder, name = (regions, where[0]) if table is None else (table, where[1])
    times, dates = read_times(column(holder, time, name), name)
    drawn = (
        read_times(column(regions, time, where[0]), where[0])[0]
        if has_column(regions, time)
        else None
    )
    for value in np.unique(times):
        own = regions if drawn is None else regions[drawn == value]
        if own.empty:
            text = time_text(Time(time, dates).shown(np.array([value]))[0])
            raise InputError(f"{where[0]} has no regions whose {time} is {text}. Add them.")
        yield Period(own, None if table is None else table[times == value], value, dates)
