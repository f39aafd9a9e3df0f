"""Numbers as people, statistics offices and spreadsheets write them."""

import re
import warnings
from collections.abc import Callable, Sequence

import pandas as pd

from ..columns import column
from ..errors import Caution, InputError, InputWarning, listed

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
# Marks for a value that is withheld or not available.
# A dash is not among them: some offices write it for a true 0.
_WITHHELD = {
    *("(d)", "(s)", "(x)", "(na)", "n.a.", "x", ".", "..", "...", "\u2026", ":", "*", "**"),
    *("[c]", "[u]", "[x]", "[z]", "suppressed", "not available", "not applicable"),
}
_SPACED = r"(?<=\d)[\s'\u2019](?=\d{3}(?:\D|$))"
_SENTINELS = (-999, -9999, -99999, -999999, -666666666, -888888888, -999999999)


def cleaned(
    table: pd.DataFrame,
    names: Sequence[str],
    where: str,
    separator: str = ",",
    counts: Sequence[str] = (),
    decimal: str | None = None,
) -> pd.DataFrame:
    """The table with the numbers in some columns made plain, and NaN for those that are unknown.

    In the columns that hold `counts`, 1.204 and 1,204 are both taken for 1204, unless the
    `decimal` mark is given.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal is {decimal!r}. Use "." or ",".')
    changed = {}

    def decimal_marks() -> set[str]:
        """Those that some column can only be read with."""
        cells = (column(table, name, where).dropna() for name in names)
        texts = (
            own[own.map(lambda c: isinstance(c, str) and c != "").astype(bool)] for own in cells
        )
        return {
            mark
            for text in texts
            if len(found := _readings(text.astype(object))) == 1
            for mark in found
        }

    for name in names:
        cells = column(table, name, where)
        if isinstance(cells, pd.DataFrame):
            raise InputError(f"{where} has several columns called {cells.columns[0]!r}. Keep one.")
        if not pd.api.types.is_numeric_dtype(cells):
            written = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
            text = cells[written].astype(object).str.strip()
            plain = _plain(text, separator, where, name in counts, decimal, decimal_marks)
            cells = cells.astype(object).mask(written, plain.astype(object))
        changed[cells.name] = _without_sentinels(cells, where)
    table = table.copy(deep=False)
    for name, cells in changed.items():
        table[name] = cells
    return table


def _without_sentinels(cells: pd.Series, where: str) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").astype(float)
    marked = values.isin(_SENTINELS)
    if not marked.any() or not values[~marked].min() > values[marked].max() / 2:
        return cells
    message = (
        f"In column {cells.name!r} of {where}, {values[marked].iloc[0]:.0f} is far below every "
        f"other value, and is taken for missing in {marked.sum():,} rows."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return cells.mask(marked)


def _plain(
    cells: pd.Series,
    separator: str,
    path: str,
    counts: bool,
    decimal: str | None,
    decimal_marks: Callable[[], set[str]],
) -> pd.Series:
    """Numbers with a decimal point and no grouping, where the column shows which mark is which."""
    if (withheld := cells.str.casefold().isin(_WITHHELD)).any():
        message = Caution(
            f"In column {cells.name!r} of {path}, {withheld.sum():,} values are withheld "
            f"({listed(cells[withheld].unique())}), and are taken for missing.",
            "If they were withheld for being small, expect their estimates to be too high.",
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    cells = cells.mask(withheld | cells.str.casefold().isin(_MISSING))
    text = cells.dropna().str.normalize("NFKC").str.replace("\u2212", "-")
    if text.str.endswith("-").any():  # as accounting programs write a negative
        text = text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)
    readings = _readings(text)
    if decimal in readings:
        return readings[decimal].reindex(cells.index)
    if len(readings) == 2 and not readings["."].equals(readings[","]):
        where = f"In column {cells.name!r} of {path}"
        return _settled(text, readings, separator, where, counts, decimal_marks).reindex(
            cells.index
        )
    return next(iter(readings.values()), text).reindex(cells.index)


def _readings(text: pd.Series) -> dict[str, pd.Series]:
    """The plain numbers, under each decimal mark that suits every cell."""
    if text.str.contains(_SPACED).any():
        text = text.str.replace(_SPACED, "", regex=True)
    readings = {}
    for group, point in ",.", ".,":
        mark = re.escape(group)
        grouped = rf"[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?({mark}\d\d)+{mark}\d{{3}}"  # or lakhs
        number = rf"[+-]?(\d*|{grouped})({re.escape(point)}\d*)?([eE][+-]?\d+)?"
        if text.head(100).str.fullmatch(number).all() and text.str.fullmatch(number).all():
            readings[point] = text.str.replace(group, "").str.replace(point, ".")
    return readings


def _settled(
    text: pd.Series,
    readings: dict[str, pd.Series],
    separator: str,
    where: str,
    counts: bool,
    decimal_marks: Callable[[], set[str]],
) -> pd.Series:
    """Where every mark has three digits after it, and so may be either kind."""
    marked = readings["."] != readings[","]
    example = text[marked].iloc[0]
    mark, other = ".," if "." in example else ",."
    # What writes 812 for a whole number does not write 3.450 for a fraction.
    padded = text[marked].str.endswith("0").any() and not marked.all()
    remedy = 'Name the decimal mark, with decimal = "." or decimal = ",".'
    point, usual = None, "," if separator == ";" else "."
    if counts and (padded or not text[marked].str.endswith("000").all()):
        if mark != usual or not marked.all():  # or else they may be estimates, to three places
            point, why = other, "these are counts"
    elif mark == "." == usual and not (padded or counts):
        return readings["."]
    if point is None and len(marks := decimal_marks()) == 1:
        point = marks.pop()
        why = f"other columns have {point!r} for their decimal mark"
    if point is None:
        raise InputError(
            f"{where}, {example!r} may have a decimal mark or a thousands separator. {remedy}"
        )
    finding = f"{where}, {example!r} is read as {readings[point][marked].iloc[0]}, since {why}."
    sure = mark == "," != usual and point == "."  # as an English spreadsheet writes thousands
    warnings.warn(finding if sure else Caution(finding, remedy), InputWarning, stacklevel=3)
    return readings[point]
