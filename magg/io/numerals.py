"""Numbers as people, statistical offices and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import Caution, InputError, InputWarning, listed
from ..tabular.columns import column
from .markers import blank_markers, markers_to_blank
from .packing import Packing
from .spreadsheets import NO_OPTIONS, TableOptions

NUMBER = r"[+-]?[\d.,]*\d[.,]?([eE][+-]?\d+)?"
EMPTY_CELL = r"(?i)|n/?a|nan|null|none|#n/a|<na>"
# Letters for provisional, estimated and the like; but not k, m or bn, which change the number.
_LETTERS = r"(?!bn)[bcdefnprsuz]{1,3}"
_FLAG = (
    rf"(?<=[\d:.])(\s+{_LETTERS}|\s*[epr]|\s*[EPR]|\s*[*†‡]+|\s*[¹²³⁰⁴-⁹]+[)⁾]?|\s\d\)"
    rf"|\s*[(\[]((?i:{_LETTERS}|note \d+)|\d)[)\]]|\s@[A-Z]|(?<=:)\s+[a-z]+)$"
)
# A dash is no such mark: some offices write it for a true 0.
WITHHELD = r"(?i)[.:*/]+|[(\[]([a-z]|na)[)\]]|[xfn]|n\.?[adp]\.?|suppressed|not a(vail|pplic)able"
_SPACED = r"(?<=\d)[\s'\u2019](?=\d{3}(?:\D|$))"


def cleaned(
    table: pd.DataFrame,
    names: Sequence[str],
    where: str,
    options: TableOptions = NO_OPTIONS,
    *,
    counts: Sequence[str] = (),
    places: Sequence[str] = (),
    separator: str = ",",
) -> pd.DataFrame:
    """The table with the numbers in some columns made plain, and NaN for those that are unknown.

    In columns that hold `counts`, 1.204 and 1,204 are both taken for 1204 unless the decimal mark
    is given. Columns of coordinates are `places`, to which `nodata` does not apply.
    """
    if options.decimal not in (None, ".", ","):
        raise InputError(f'decimal is {options.decimal!r}. Use "." or ",".')
    columns = {name: column(table, name, where) for name in names}
    texts = {name: _bare(cells, where, options) for name, cells in columns.items()}
    readings = {name: _readings(text) for name, text in texts.items()}
    shown = {mark for marks in readings.values() if len(marks) == 1 for mark in marks}
    table = table.copy(deep=False)
    for name, cells in columns.items():
        what, text, marks = f"Column {cells.name!r} of {where}", texts[name], readings[name]
        if len(text):
            mark = options.decimal if options.decimal in marks else next(iter(marks), None)
            if len(marks) == 2 and not options.decimal and not marks["."].equals(marks[","]):
                mark = _decimal_mark(
                    marks, what, "," if separator == ";" else ".", name in counts, shown
                )
            cells = cells.astype(object)
            cells.iloc[text.index] = marks[mark].combine_first(text) if mark else text
        nodata = np.nan if name in places and np.size(np.array(options.nodata)) else options.nodata
        table[cells.name] = without_markers(cells, what, nodata)
    return table


def without_markers(
    cells: pd.Series, what: str, nodata: object, classes: bool = False
) -> pd.Series:
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    held, packing = np.isfinite(values), Packing.from_tags(float, {}, nodata)
    values[~held] = np.nan
    packing.blank_fills(values)
    blank_markers([values], markers_to_blank([values], [packing], what, classes, column=True))
    return cells.mask(marked) if (marked := held & np.isnan(values)).any() else cells


def plain_text(text: pd.Series) -> pd.Series:
    """Strip a number's flags and spaces, and give it ordinary digits and signs."""
    text = text.str.replace(re.compile(_FLAG), "", regex=True).str.normalize("NFKC")
    text = text.str.replace("\u2212", "-").str.replace(_SPACED, "", regex=True)
    return text.str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)  # as accounts write a negative


def _bare(cells: pd.Series, where: str, options: TableOptions) -> pd.Series:
    """The cells that are text, by position: as `plain_text`, or NaN where they say no value."""
    if pd.api.types.is_numeric_dtype(cells):
        return pd.Series(dtype=object)
    cells = cells.astype(object).reset_index(drop=True)
    text = cells[[isinstance(cell, str) for cell in cells]].str.strip()
    odd = text[~text.str.fullmatch(r"-?[0-9][0-9.,]*").astype(bool)]
    plain, what = plain_text(odd), f"In column {cells.name!r} of {where}"
    empty = plain.str.fullmatch(EMPTY_CELL) | odd.isin(np.array(options.nodata, object).ravel())
    withheld = plain.str.fullmatch(WITHHELD) & ~empty
    number = plain.str.fullmatch(NUMBER) & ~odd.isin(_bottom_code(text, odd))
    flagged = odd[number & odd.map(re.compile(_FLAG).search).notna()]
    if len(flagged):
        message = f"{what}, {len(flagged):,} numbers have a flag, which is left out: "
        warnings.warn(f"{message}{listed(map(repr, flagged), 4)}.", InputWarning, stacklevel=3)
    if withheld.any():
        message = Caution(
            f"{what}, {withheld.sum():,} values are withheld ({listed(odd[withheld].unique())}), "
            "and are taken for missing.",
            "If they are small counts, their estimates will be too high: give their range, as in "
            "suppressed = [1, 9].",
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    text[odd.index] = plain.where(number, odd).mask(empty | withheld)
    return text


def _bottom_code(text: pd.Series, odd: pd.Series) -> list[str]:
    """Find a cell such as 2,500- that is the least of its column, as a census writes "at most"."""
    ending = odd[odd.str.fullmatch(r"[\d.,]+-")].unique()
    if len(ending) != 1:
        return []
    values = pd.to_numeric(text.str.replace(r",|-$", "", regex=True), errors="coerce")
    return [*ending] if values[text == ending[0]].iloc[0] == values.min() else []


def _readings(text: pd.Series) -> dict[str, pd.Series]:
    """The plain numbers, under each decimal mark that suits them all.

    pandas' `thousands` takes a mark anywhere, and so would read 1,5 as 15.
    """
    text, readings = text.dropna(), {}
    text = text[text.str.fullmatch(NUMBER).astype(bool)]
    for group, point in ",.", ".,":
        mark = re.escape(group)
        grouped = rf"[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?({mark}\d\d)+{mark}\d{{3}}"  # or lakhs
        number = rf"[+-]?(\d*|{grouped})({re.escape(point)}\d*)?([eE][+-]?\d+)?"
        if text.head(100).str.fullmatch(number).all() and text.str.fullmatch(number).all():
            readings[point] = text.str.replace(group, "").str.replace(point, ".")
    return readings


def _decimal_mark(
    readings: dict[str, pd.Series], what: str, usual: str, counts: bool, shown: set[str]
) -> str:
    """The decimal mark of a column with two readings. Other columns have `shown` theirs."""
    marked = readings["."] != readings[","]
    mark, other = ".," if "." in readings["."][marked].iloc[0] else ",."
    text = readings[mark][marked].str.replace(".", mark)
    # What writes 812 for a whole number does not write 3.450 for a fraction.
    padded = text.str.endswith("0").any() and not marked.all()
    remedy = 'Name the decimal mark, with decimal = "." or decimal = ",".'
    if mark == "." == usual and not (padded or counts):
        return "."
    # Counts that all have the usual mark may be estimates, to three places.
    if (
        counts
        and (padded or not text.str.endswith("000").all())
        and (mark != usual or not marked.all())
    ):
        point, why = other, "these are counts"
    elif len(shown) == 1:
        point, why = min(shown), f"other columns have {min(shown)!r} for their decimal mark"
    else:
        raise InputError(
            f"{what} has {text.iloc[0]!r}, with a decimal mark or a thousands separator. {remedy}"
        )
    finding = f"{what}: {text.iloc[0]!r} is read as {readings[point][marked].iloc[0]}, since {why}."
    sure = mark == "," != usual and point == "."  # as an English spreadsheet writes thousands
    warnings.warn(finding if sure else Caution(finding, remedy), InputWarning, stacklevel=3)
    return point
