"""What the columns of bags stand for: responses, targets, times, and the columns of points."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..errors import InputError, ignoring, listed
from ..kinds import KINDS
from ..kinds.proportion import SUCCESSES
from ..tabular.rows import Array

TARGET = "target"  # the name of the column, and of its layer
NUMBERS = "y", "exposure", "trials", "standard_error"  # a float for each bag
PER_BAG = "ids", *NUMBERS, "ranges", "source"  # all the arrays with a row for each bag
Range = tuple[float, float]  # the least and the most
Nodata = float | Sequence[float] | None  # the values that a user says mean "missing"
_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp(0)


class Target(NamedTuple):
    kind: str
    known: str | None = None  # "trials" or "standard_error", if its bags have them


class Time(NamedTuple):
    column: str
    dates: bool = False  # whether it holds days since 1970

    def shown(self, values: Array) -> Array:
        """Return times as they were given: dates, or numbers that are whole if all of them are."""
        if self.dates:
            return (_EPOCH + pd.to_timedelta(values, "D")).round("s").to_numpy()
        return values if (values % 1).any() else values.astype(np.int64)


def read_times(cells: pd.Series | Sequence[object], where: str) -> tuple[Array, bool]:
    """Read times as numbers, or as days since 1970; and say whether they were dates."""
    cells = pd.Series(cells)
    if not pd.api.types.is_datetime64_any_dtype(cells):
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        if np.isfinite(values).all():
            return values, False
    dates = pd.to_datetime(cells.astype(str), format="ISO8601", errors="coerce", utc=True)
    if dates.isna().any():  # other forms are taken if the column can be read in just one way
        text = cells.astype(str)
        tried = (pd.to_datetime(text, format=f, errors="coerce", utc=True) for f in _forms(text))
        readings = [reading for reading in tried if reading.notna().all()]
        dates = readings[0] if readings and all(r.equals(readings[0]) for r in readings) else dates
    if dates.isna().any():
        raise InputError(
            f"These times in {where} cannot be read: {listed(map(repr, cells[dates.isna()]), 3)}. "
            "Give every row a number such as 2015, or a date such as 2015-03-31."
        )
    return ((dates.dt.tz_localize(None) - _EPOCH) / _DAY).to_numpy(), True


def _forms(dates: pd.Series) -> set[str]:
    """The formats that some dates may have. With points, the day comes before the month."""
    some = dates.dropna().str.strip().unique()[:50]
    with ignoring(UserWarning):  # that a day stands where a month was expected
        forms = {guess_datetime_format(d, day) for d in some for day in (True, "." in d)}
    return {form for form in forms if form and "%Y" in form and not re.match("%Y.%d", form)}


def time_text(time: object) -> str:
    """A time for a band's or a file's name.

    >>> time_text(np.datetime64("2015-03-31T00:00")), time_text(2015)
    ('2015-03-31', '2015')
    """
    if isinstance(time, np.datetime64 | pd.Timestamp):
        return pd.Timestamp(time).isoformat().removesuffix("T00:00:00")
    return f"{time:.12g}"


class Response(NamedTuple):
    """The columns of a table that hold what is observed of one target."""

    name: str
    kind: str
    trials: str | None = None
    standard_error: str | None = None
    given_as: str | None = None  # of a proportion
    suppressed: Range | None = None  # of a count: the range of one that is withheld

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.name, self.trials, self.standard_error) if name]

    @property
    def range_columns(self) -> list[str]:
        """The columns in which a reader leaves the ends of any suppressed counts."""
        return [f"the {end} of {self.name}" for end in ("least", "most")]

    def ranges_in(self, table: pd.DataFrame) -> Array | None:
        """Return those ends, [B, 2], if the table has any."""
        held = self.range_columns[0] in table
        return table[self.range_columns].to_numpy(float) if held else None

    @property
    def may_be_successes(self) -> bool:
        return bool(self.trials) and self.given_as in (None, SUCCESSES)


def columns_of(responses: Sequence[Response]) -> list[str]:
    return list(dict.fromkeys(name for one in responses for name in one.columns))


def counts_of(responses: Sequence[Response]) -> list[str]:
    """The columns in which a value above 1 is usually whole."""
    counts = [one.name for one in responses if KINDS[one.kind].discrete or one.may_be_successes]
    return counts + [one.trials for one in responses if one.trials]


def responses_of(
    response: str | Sequence[str],
    kind: str | Sequence[str],
    trials: str | Mapping[str, str] | None,
    standard_error: str | Mapping[str, str] | None,
    given_as: str | Mapping[str, str] | None = None,
    suppressed: Sequence[float] | None = None,
) -> tuple[Response, ...]:
    """Pair each response with its kind and its other columns.

    One column of trials serves every proportion. One of errors serves every mean and total, or
    with none of those every target. The range of `suppressed` serves every count.
    """
    names = [response] if isinstance(response, str) else list(response)
    kinds: list[str] = [kind] * len(names) if isinstance(kind, str) else list(kind)
    if not names or len(kinds) != len(names):
        raise InputError(
            f"There are {len(names)} responses and {len(kinds)} kinds. Name a response or more, "
            "with one kind for all or one for each."
        )

    def each(given: str | Mapping[str, str] | None, what: str) -> list[str | None]:
        if not isinstance(given, Mapping):
            suited = [KINDS[kind].precision_column == what for kind in kinds]
            return [given if takes or not any(suited) else None for takes in suited]
        if strays := set(given) - set(names):
            raise InputError(f"{listed(strays)} is no response. Use one of: {listed(names)}.")
        return [given.get(name) for name in names]

    known = each(trials, "trials"), each(standard_error, "standard_error"), each(given_as, "trials")
    counts = [KINDS[kind].discrete for kind in kinds]
    if suppressed is not None and not any(counts):
        raise InputError(f"suppressed is for counts, and this is a {kinds[0]}. Remove it.")
    ranges = [_range(suppressed) if count and suppressed is not None else None for count in counts]
    return tuple(map(Response, names, kinds, *known, ranges))


def _range(given: Any) -> Range:
    if np.shape(given) == (2,) and all(isinstance(end, Real) for end in given):
        least, most = map(float, given)
        if 0 <= least <= most and least.is_integer() and (most.is_integer() or most == np.inf):
            return least, most
    raise InputError(
        f"suppressed is {given!r}. Give the least and the most of a withheld count, such as [1, 9]."
    )


@dataclass(frozen=True)
class PointColumns:
    """How a table becomes bags."""

    xy: tuple[str, str]
    responses: tuple[Response, ...]
    crs: str | None = None
    id: str | None = None
    features: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    group: str | None = None
    time: str | None = None
    places: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    plane: str | None = None  # where distances are measured
    usual: Mapping[str, float] = field(default_factory=dict)  # each feature's median
    names: Mapping[float, str] = field(default_factory=dict)  # of the classes, by their codes
    decimal: str | None = None
    nodata: Nodata = None
