"""Regions, tables and rasters that change with time, in any CF calendar.

Times are compared as ISO text, which can hold the 30 February of a climate model.
"""

import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..bags.schema import Time, read_times, time_text
from ..columns import column, has_column
from ..errors import Caution, InputError, InputWarning, listed
from .covariate import Covariate
from .mosaics import stem_of
from .sources import Step, arrays_of, is_labelled, is_path
from .vectors import label

_NAMES = ("time", "valid_time", "date", "year")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BY_MONTHS = re.compile(r"(month|year)s? since (\d+)-(\d+)")


def time_axis(
    arrays: Sequence[xr.DataArray], column: str, where: str
) -> tuple[Hashable, list[str]]:
    """The axis and its times; no times if there is none. `column` holds the observations' times."""
    for array in arrays:
        lines = [line for line in array.coords.values() if line.ndim == 1 and line.size]
        for line in sorted(lines, key=lambda line: line.name not in array.dims):
            if _holds_times(line, column):
                with suppress(InputError) if line.size == 1 else nullcontext():
                    return line.dims[0], _decoded(line, where)
        if bare := [d for d, size in array.sizes.items() if size > 1 and str(d).lower() in _NAMES]:
            raise InputError(f"The axis {bare[0]!r} of {where} has no values. Give it its times.")
    return "", []


def _holds_times(line: xr.DataArray, column: str) -> bool:
    marked = line.attrs.get("axis") == "T" or line.attrs.get("standard_name") == "time"
    dates = line.dtype.kind == "M" or hasattr(line.to_numpy()[0], "calendar")
    named = str(line.name).casefold() in (*_NAMES, column.casefold())
    return marked or dates or named or " since " in str(line.attrs.get("units"))


def _decoded(line: xr.DataArray, where: str) -> list[str]:
    units, values = str(line.attrs.get("units")), line.to_numpy()
    if " since " not in units or values.dtype.kind not in "uif":
        return texts_of(values, where)
    if since := _BY_MONTHS.match(units.lower()):  # which xarray refuses, as months differ
        months = np.floor(values * (12 if since[1] == "year" else 1) + 1e-6).astype(int)
        months += 12 * int(since[2]) + int(since[3]) - 1
        return [f"{month // 12:04}-{month % 12 + 1:02}-01" for month in months]
    attrs = {key: line.attrs[key] for key in ("units", "calendar") if key in line.attrs}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            return texts_of(xr.decode_cf(xr.Dataset({"t": ("n", values, attrs)})).t.to_numpy())
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"The times of {where} cannot be read: their units are {units!r}. Write units such as "
            "'days since 2000-01-01'."
        ) from error


def texts_of(times: Any, where: str = "a raster") -> list[str]:
    if all(hasattr(time, "calendar") for time in times):
        return [time.isoformat(timespec="seconds").removesuffix("T00:00:00") for time in times]
    values, dates = read_times(list(times), where)
    return [time_text(time) for time in Time("", dates).shown(values)]


def check_only_time(wanted: str, dates: bool, times: list[str], where: str) -> None:
    """A raster of one time, such as the date of a survey, serves all."""
    try:
        step_at(wanted, dates, times, where)
    except InputError:
        message = Caution(
            f"{where} has only the time {times[0]}, which serves for the others too.",
            "If it changes with time, give it for each.",
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def step_at(wanted: str, dates: bool, times: list[str], where: str) -> int:
    """The step at that time; or else the only one in its day, month or year.

    >>> step_at("2022", False, ["2021-07-01", "2022-07-01"], "")
    1
    """
    found = [n for n, time in enumerate(times) if time == wanted]
    for span in () if found else _spans(wanted, dates):
        if found := [n for n, time in enumerate(times) if f"{time}-".startswith(span)]:
            break
    if len(found) != 1:
        held = f"{len(found)} steps in" if found else "no time"
        remedy = "Sum or average them to one" if found else "Add that one"
        if not dates and re.fullmatch(r"[2-6]\d{4}", wanted):
            remedy = "If that is a spreadsheet's number for a day, format the column as dates"
        raise InputError(f"{where} has {held} {wanted}; it has {listed(times)}. {remedy}.")
    if dates and times[found[0]][:10] != wanted[:10]:
        message = Caution(
            f"The dates of {where} are not the observations'. Each observation takes the one step "
            "of its month or year.",
            "If its steps stand for other periods, give them the observations' dates.",
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return found[0]


def _spans(wanted: str, dates: bool) -> list[str]:
    """A month or a year is usually dated by its first or its last day."""
    if not dates:
        return [f"{wanted}-"]
    if not _DATE.fullmatch(wanted):
        return []
    day = pd.Timestamp(wanted)
    months = [wanted[:8]] * (day.is_month_start or day.is_month_end)
    return [wanted, *months, *[wanted[:5]] * (day.is_year_start or day.is_year_end)]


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
            if name is None and not covariate.columns:
                raise InputError(
                    "A dict of rasters by time needs a name. Give Covariate(..., name)."
                )
            keys = list(source)
            source = source[keys[step_at(self._text(), self.dates, texts_of(keys), repr(name))]]
        elif is_path(source) and "{time}" in str(source):
            stem = stem_of(source).replace("{time}", "").strip("_-. ")
            stem += f"_{covariate.measure}" if covariate.measure else ""
            name = name or (None if covariate.columns else stem)
            source = str(source).replace("{time}", self._text())
        elif not np.isnan(self.value) and covariate.is_raster and is_labelled(source):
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

    def rows(self, covariate: Covariate) -> Covariate:
        """A column of zones at this time, if its table or its polygons have a time column."""
        name, table = str(covariate.columns), covariate.table
        holders = {"source": covariate.source}
        holders |= {"table": table} if table is not None and has_column(table, name) else {}
        changed = {}
        for key, held in holders.items():
            if not np.isnan(self.value) and has_column(held, self.column):
                where = label(held, "the zones")
                cells = column(held, self.column, where)
                times = texts_of(given := cells.unique(), where)
                if len(known := list(dict.fromkeys(times))) == 1:
                    check_only_time(self._text(), self.dates, known, where)
                    continue
                wanted = known[step_at(self._text(), self.dates, known, where)]
                changed[key] = held[cells.isin(given[np.array(times) == wanted])]
        return replace(covariate, **changed) if changed else covariate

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
