"""The named series of a raster: where each variable or band lies, at each of its times."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import xarray as xr

from ..bags.schema import Nodata
from ..errors import InputError, listed
from .paths import is_path, label, located
from .source import Source
from .sources import Step, opened, split_variable, variables_in
from .times import TimeAxis, texts_of

_TIME = r"\d{4}(?:-\d\d){0,2}(?:T[\d:]+)?"
_DATED = re.compile(rf"(?:(.*)[ _])?({_TIME})")  # a band's name, such as rain_2020-03


class BandPlace(NamedTuple):
    """Where one band lies."""

    source: Any  # perhaps a `Step`
    variable: str | None
    band: int  # from 0
    nodata: Nodata

    def opened(self) -> AbstractContextManager[Source]:
        return opened(self.source, self.variable, "the observations", self.nodata)


class RasterSeries:
    """A raster's variables, or else its bands, by name.

    Times come from an axis, from the names of bands, from `{time}` in a path, or from a dict.
    """

    def __init__(self, source: Any, nodata: Nodata) -> None:
        self._variable: str | None = None
        if not isinstance(source, Mapping):
            source, self._variable = split_variable(source, None)
        self._where, self._nodata, self._files = label(source, "the raster"), nodata, _files(source)
        first = next(iter(self._files.values()))
        self._variables = variables_in(first)
        stem = source.stem.replace("{time}", "").strip("_-. ") if is_path(source) else None
        self._unnamed = str(stem or getattr(first, "name", None) or "value")
        self.names = self._variables or [*self._bands(first, None)]

    def chosen(self, variable: str | None, response: str | None, others: Sequence[str]) -> str:
        """Return the `variable`, or else that called `response`, else the one not in `others`."""
        if wanted := variable or self._variable or (response in self.names and response):
            return self._known(wanted)
        rest = [name for name in self.names if name not in map(self._known, others)]
        if len(rest) != 1:
            raise InputError(
                f"{self._where} holds {listed(self.names) or 'no raster'}. Name the one that is "
                "observed, with variable."
            )
        return rest[0]

    def by_time(self, name: str) -> dict[str | None, BandPlace]:
        """Find one series. Its only key is None if it has no time."""
        name, places = self._known(name), dict[str | None, BandPlace]()
        for dated, file in self._files.items():
            held = self._bands(file, name if self._variables else None)
            if name not in held or (dated and len(held[name]) > 1):
                raise InputError(
                    f"{label(file, 'The raster')} does not hold one {name!r} for each time. It has "
                    f"{listed(held)}. Pick one level or member, and give each file the same bands."
                )
            places |= {dated or time: place for time, place in held[name].items()}
        return places

    def _known(self, name: str) -> str:
        """Return a name that it has. A band may be given by its number."""
        if name in self.names:
            return name
        if not self._variables and name.isdecimal() and 1 <= int(name) <= len(self.names):
            return self.names[int(name) - 1]
        raise InputError(f"{self._where} has no {name!r}. Use one of: {listed(self.names)}.")

    def _bands(self, source: Any, variable: str | None) -> dict[str, dict[str | None, BandPlace]]:
        """Return the places in one file, by name and time."""
        with opened(source, variable, self._where, self._nodata) as file:
            axis = TimeAxis.from_arrays(file.arrays, "time", file.name)
            count, names = len(file.packings), [*file.names]
        steps: dict[str | None, Any] = {None: source}
        if axis:  # a step with bounds is dated by its start
            times = [start for start, _ in axis.spans] or axis.times
            if len(set(times)) < len(times):
                raise InputError(f"The times of {self._where} repeat. Keep one step of each.")
            steps = {
                t: Step(source, axis.dim, n) if times[1:] else source for n, t in enumerate(times)
            }
            count, names = count // len(times), []
        if count == 1:
            names = [variable or "".join(names) or self._unnamed]
        elif len(set(filter(None, names))) < count:
            names = [f"{variable} {k + 1}" if variable else str(k + 1) for k in range(count)]
        dated = [_DATED.fullmatch(name) for name in names]
        held: dict[str, dict[str | None, BandPlace]] = {}
        for band, (name, match) in enumerate(zip(names, dated, strict=True)):
            if match and count > 1 and all(dated) and not axis:
                place = BandPlace(source, variable, band, self._nodata)
                held.setdefault(match[1] or self._unnamed, {})[match[2]] = place
            else:
                held[name] = {
                    t: BandPlace(s, variable, band, self._nodata) for t, s in steps.items()
                }
        return held


def _files(source: Any) -> dict[str | None, Any]:
    """Return a raster's files by their times, or else itself under None."""
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        return dict(zip(texts_of([*source]), map(located, source.values()), strict=True))
    if not (is_path(source) and "{time}" in source.text):
        return {None: source}
    before, *after = source.text.split("{time}")
    pattern = re.escape(before) + f"({_TIME})" + r"\1".join(map(re.escape, after))
    paths = sorted(glob.glob("*".join(map(glob.escape, [before, *after]))))
    matches = filter(None, (re.fullmatch(pattern, path) for path in paths))
    if not (files := {match[1]: located(match[0]) for match in matches}):
        raise InputError(f"No file is called {source}, with a year or an ISO date for its time.")
    return {**files}
