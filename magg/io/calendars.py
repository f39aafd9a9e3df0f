"""A raster's time axis, in any CF calendar, and its step for an observation's time.

Times are compared as ISO text, which can hold the 30 February of a climate model.
"""

import re
import warnings
from collections.abc import Hashable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..bags.labels import Time, read_times, time_text
from ..errors import InputError, InputWarning, listed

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
        message = f"{where} has only the time {times[0]}, which serves for the others too."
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
        message = (
            f"The dates of {where} are not the observations'. Each observation takes the one step "
            "of its month or year."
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
