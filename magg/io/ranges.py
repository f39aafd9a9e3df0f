"""The cells of a table that give a count's range in its place: <5, 1-9, or a mark such as (D)."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..bags.schema import Range, Response
from ..errors import Caution, InputError, InputWarning, listed
from ..kinds import KINDS
from ..kinds.ranges import range_text
from ..tabular.columns import column, has_column
from .numerals import WITHHELD, plain_text
from .spreadsheets import TableOptions

_COUNT = r"(\d{1,3}(?:[,.]\d{3})+|\d+)"
_FORMS: dict[str, Callable[..., Range]] = {  # and the least and the most of each, from its numbers
    rf"(?:<=|=<|≤|at most)\s*{_COUNT}": lambda n: (0, n),
    rf"{_COUNT}\s*or (?:less|fewer)": lambda n: (0, n),
    rf"(?:<|less than|fewer than|under)\s*{_COUNT}": lambda n: (0, n - 1),
    rf"(?:>=|=>|≥|at least)\s*{_COUNT}": lambda n: (n, np.inf),
    rf"{_COUNT}\s*(?:\+|or more)": lambda n: (n, np.inf),
    rf"(?:>|more than|over)\s*{_COUNT}": lambda n: (n + 1, np.inf),
    rf"{_COUNT}\s*(?:[-\u2010-\u2014]|to)\s*{_COUNT}": lambda least, most: (least, most),
}
_UNKNOWN = r"(?i)\(?n\.?[adp]\.?\)?|not a\w+"  # these marks do not say that a count is small


def with_ranges(
    table: pd.DataFrame, responses: Sequence[Response], where: str, options: TableOptions
) -> pd.DataFrame:
    """Return a table whose suppressed counts are blank, with their ends in `range_columns`."""
    for one in responses:
        if KINDS[one.kind].discrete and has_column(table, one.name):
            cells = column(table, one.name, where)
            what = f"In column {cells.name!r} of {where}"
            if ranges := _ranges_by_text(cells, one.suppressed, what, options):
                ends = np.array([ranges.get(cell, (np.nan, np.nan)) for cell in cells], float)
                table = table.copy(deep=False)
                table[cells.name] = cells.astype(object).where(np.isnan(ends[:, 0]))
                table[one.range_columns] = ends
            elif one.suppressed and one.range_columns[0] not in table and cells.isna().any():
                finding = f"{what}, no count is marked as withheld. The empty ones are predicted."
                remedy = "If those are the suppressed ones, write * in them."
                warnings.warn(Caution(finding, remedy), InputWarning, stacklevel=2)
    return table


def _ranges_by_text(
    cells: pd.Series, suppressed: Range | None, what: str, options: TableOptions
) -> dict[str, Range]:
    missing = [*np.array(options.nodata, object).ravel()]
    texts = [one for one in cells.unique() if isinstance(one, str) and one.strip() not in missing]
    if not texts:
        return {}
    plain = dict(zip(texts, plain_text(pd.Series(texts, dtype=object).str.strip()), strict=True))
    has_zeros = (pd.to_numeric(cells, errors="coerce") == 0).any()
    ranges = {}
    for text in (text for text in texts if not text.isdigit()):
        if stated := _stated(plain[text]):
            # A table that prints its zeros has not hidden any under "<5".
            hides_no_zero = has_zeros and stated[1] > 0 and not plain[text].startswith("0")
            ranges[text] = max(stated[0], float(hides_no_zero)), stated[1]
        elif suppressed and _is_withheld(plain[text]):
            ranges[text] = suppressed
    if empty := [text for text, (least, most) in ranges.items() if least > most]:
        raise InputError(f"{what}, no count lies in {listed(map(repr, empty))}. Mend those cells.")
    if ranges:
        readings = listed(f"{text!r} is {range_text(*ends)}" for text, ends in ranges.items())
        message = f"{what}, {cells.isin([*ranges]).sum():,} counts are ranges: {readings}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return ranges


def _stated(text: str) -> Range | None:
    for form, ends in _FORMS.items():
        if match := re.fullmatch(form, text, re.IGNORECASE):
            return ends(*(float(re.sub(r"\D", "", number)) for number in match.groups()))
    return None


def _is_withheld(text: str) -> bool:
    marked = re.fullmatch(WITHHELD, text) or re.fullmatch(r"[A-Za-z]", text)
    return bool(marked) and not re.fullmatch(_UNKNOWN, text)
