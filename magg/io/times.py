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
from ..errors import Caution, InputError, InputWarning, ignoring, listed
from ..tabular.columns import column, has_column
from .covariate import Covariate
from .formats import holds_shapes
from .paths import is_path, label, located
from .sources import Step, first_tile

_NAMES = ("time", "valid_time", "date", "year")
_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BY_MONTHS = re.compile(r"(month|year)s? since (\d+)-(\d+)")


class TimeAxis(NamedTuple):
    """The times of a raster's steps, of the keys of a dict, or of a column."""

    times: list[str]
    where: str
    dim: Hashable = ""
    spans: Sequence[tuple[str, str]] = ()  # if it has bounds. Its times are then their middles

    @classmethod
    def from_arrays(
        cls, arrays: Sequence[xr.DataArray], column: str, where: str
    ) -> "TimeAxis | None":
        """Find the time axis of some arrays, if they have one.

        `column` holds the observations' times.
        """
        for array in arrays:
            lines = [line for line in array.coords.values() if line.ndim == 1 and line.size]
            for line in sorted(lines, key=lambda line: line.name not in array.dims):
                if _holds_times(line, column):
                    with suppress(InputError) if line.size == 1 else nullcontext():
                        return cls._along(line, where)
            for dim in (d for d in array.dims if array.sizes[d] > 1 and str(d).lower() in _NAMES):
                raise InputError(f"The axis {dim!r} of {where} has no values. Give it its times.")
        return None

    @classmethod
    def _along(cls, line: xr.DataArray, where: str) -> "TimeAxis":
        if f"{line.name}_end" in line.coords:
            start, end = np.sort([line[f"{line.name}_{k}"].data for k in ("start", "end")], axis=0)
            each = start + (end - start) / 2, start, end
            middles, *ends = (_decoded(values, line.attrs, where) for values in each)
            if all(re.match(r"\d{4}\b", text) for text in ends[0]):  # years or dates
                return cls(middles, where, line.dims[0], [*zip(*ends, strict=True)])
        elif line.size > 1 and (line.attrs | line.encoding).get("bounds"):
            message = Caution(
                f"The times of {where} have bounds that were left behind, so a step that is dated "
                "by its end may be taken for the next period's.",
                "Give the file or the Dataset, and name the variable.",
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return cls(_decoded(line.to_numpy(), line.attrs, where), where, line.dims[0])

    def step(self, wanted: str, dates: bool) -> int:
        """The step at a time, or the only one that is in its day, covers it, or is in its month.

        >>> TimeAxis(["2021-07-01", "2022-07-01"], "").step("2022", False)
        1
        """
        times, moment = self.times, f"{wanted}T12" if dates else f"{wanted}-07-01"
        covering = [n for n, (start, end) in enumerate(self.spans) if start <= moment < end]
        within, *wider = (
            [n for n, time in enumerate(times) if f"{time}-".startswith(span)]
            for span in _spans(wanted, dates)
        )
        exact = [n for n, time in enumerate(times) if time == wanted]
        steps = next(
            filter(None, [exact, within, covering * (len(covering) == 1), *wider]), covering
        )
        if len(steps) != 1:
            held = f"{len(steps)} steps in" if steps else "no time"
            remedy = "Sum or average them to one" if steps else "Add that one"
            if not dates and re.fullmatch(r"[2-6]\d{4}", wanted):
                remedy = "If that is a spreadsheet's number for a day, format the column as dates"
            raise InputError(f"{self.where} has {held} {wanted}; it has {listed(times)}. {remedy}.")
        if dates and steps[0] not in covering and times[steps[0]][:10] != wanted[:10]:
            message = Caution(
                f"The dates of {self.where} are not the observations'. Each observation takes the "
                "one step of its month or year.",
                "If its steps stand for other periods, give them the observations' dates.",
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return steps[0]

    def any_step(self, wanted: str, dates: bool) -> int:
        """Find the step for a time.

        An only step, such as the date of a survey, serves all times.
        """
        with suppress(InputError) if len(self.times) == 1 else nullcontext():
            return self.step(wanted, dates)
        message = Caution(
            f"{self.where} has only the time {self.times[0]}, which serves for the others too.",
            "If it changes with time, give it for each.",
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return 0


def _holds_times(line: xr.DataArray, column: str) -> bool:
    marked = line.attrs.get("axis") == "T" or line.attrs.get("standard_name") == "time"
    dates = line.dtype.kind == "M" or hasattr(line.to_numpy()[0], "calendar")
    named = str(line.name).casefold() in (*_NAMES, column.casefold())
    return marked or dates or named or " since " in str(line.attrs.get("units"))


def _decoded(values: Any, said: Mapping[Any, Any], where: str) -> list[str]:
    units = str(said.get("units"))
    if " since " not in units or values.dtype.kind not in "uif":
        return texts_of(values, where)
    if since := _BY_MONTHS.match(units.lower()):  # which xarray refuses, as months differ
        months = np.floor(values * (12 if since[1] == "year" else 1) + 1e-6).astype(int)
        months += 12 * int(since[2]) + int(since[3]) - 1
        return [f"{month // 12:04}-{month % 12 + 1:02}-01" for month in months]
    attrs = {key: said[key] for key in ("units", "calendar") if key in said}
    try:
        with ignoring(xr.SerializationWarning):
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


def _spans(wanted: str, dates: bool) -> list[str]:
    """Return the span of each time step.

    A month or a year is usually dated by its first or its last day.
    """
    if not dates:
        return [f"{wanted}-"]
    if not _DATE.fullmatch(wanted):
        return [wanted]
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

    def covariate(self, covariate: Covariate, axes: dict[int, TimeAxis | None]) -> Covariate:
        """The raster of this time, under one name at all times. Time `axes` are read once."""
        source, name = located(covariate.source), covariate.name
        if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
            if name is None and not covariate.columns:
                raise InputError("A dict of rasters by time has no name. Give its Covariate one.")
            number = TimeAxis(texts_of([*source]), repr(name)).step(self._text(), self.dates)
            return replace(covariate, source=[*source.values()][number])
        if is_path(source) and "{time}" in source.text:
            stem = source.stem.replace("{time}", "").strip("_-. ")
            stem += f"_{covariate.measure}" if covariate.measure else ""
            source = source.edited(lambda text: text.replace("{time}", self._text()))
            name = name or (None if covariate.columns else stem)
            return replace(covariate, source=source, name=name)
        if np.isnan(self.value) or not covariate.is_raster or holds_shapes(source):
            return covariate
        if id(covariate) not in axes:
            with first_tile(covariate, repr(name or "a raster")) as file:
                axes[id(covariate)] = TimeAxis.from_arrays(file.arrays, self.column, file.name)
        if (axis := axes[id(covariate)]) is None:
            return covariate
        step = Step(source, axis.dim, axis.any_step(self._text(), self.dates))
        return replace(covariate, source=step) if len(axis.times) > 1 else covariate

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
                given = cells.unique()
                times = texts_of(given, where)
                axis = TimeAxis([*dict.fromkeys(times)], where)
                wanted = axis.times[axis.any_step(self._text(), self.dates)]
                if len(axis.times) > 1:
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
        shapes = regions if drawn is None else regions[drawn == value]
        if shapes.empty:
            text = time_text(Time(time, dates).shown(np.array([value]))[0])
            raise InputError(f"{where[0]} has no regions whose {time} is {text}. Add them.")
        yield Period(shapes, None if table is None else table[times == value], value, dates, time)
