"""Regions, tables and rasters that change with time."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..bags.labels import Time, read_times, time_text
from ..bags.tables import column, has_column
from ..errors import InputError
from .calendars import check_only_time, step_at, texts_of, time_axis
from .rasters import Covariate
from .sources import Step, arrays_of, is_labelled, is_path


class Period(NamedTuple):
    """The rows of one time. Regions with no time column serve every time."""

    regions: pd.DataFrame
    table: pd.DataFrame | None
    value: float = np.nan
    dates: bool = False
    column: str = "time"

    def covariate(self, covariate: Covariate) -> Covariate:
        """The raster of this time, under a name that is the same at all times."""
        source, name = covariate.source, covariate.name
        if isinstance(source, Mapping) and not is_labelled(source):
            if name is None:
                raise InputError(
                    "A dict of rasters by time needs a name. Give Covariate(..., name)."
                )
            keys = list(source)
            source = source[keys[step_at(self._text(), self.dates, texts_of(keys), repr(name))]]
        elif is_path(source) and "{time}" in str(source):
            name = name or Path(source).stem.replace("{time}", "").strip("_-. ")
            source = str(source).replace("{time}", self._text())
        elif not np.isnan(self.value) and is_labelled(source):
            where = str(source) if is_path(source) else repr(name or "a raster")
            with arrays_of(source, covariate.variable, where) as arrays:
                axis, times = time_axis(arrays, self.column, where)
            if len(times) == 1:
                check_only_time(self._text(), self.dates, times, where)
            if len(times) < 2:
                return covariate
            source = Step(source, axis, step_at(self._text(), self.dates, times, where))
        else:
            return covariate
        return replace(covariate, source=source, name=name)

    def _text(self) -> str:
        if np.isnan(self.value):
            raise InputError("A raster changes with time, and no time column is named. Name it.")
        return time_text(Time("", self.dates).shown(np.array([self.value]))[0])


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
        yield Period(own, None if table is None else table[times == value], value, dates, time)
