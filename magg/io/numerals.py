"""Numbers as people, statistics offices and spreadsheets write them."""

import re
import warnings
from collections.abc import Sequence

import pandas as pd

from ..bags.tables import column
from ..errors import InputError, InputWarning, listed

_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"}
# Marks for a value that is withheld or not available.
_WITHHELD = {"(d)", "(s)", "(x)", "(na)", "n.a.", "x", ".", "..", "...", "\u2026", ":", "*", "**"}
_SENTINELS = (-999, -9999, -99999, -999999, -666666666, -888888888, -999999999)


def cleaned(
    table: pd.DataFrame, names: Sequence[str], where: str, separator: str = ","
) -> pd.DataFrame:
    """The table with the numbers in some columns made plain, and NaN for those that are unknown."""
    changed = {}
    for cells in (column(table, name, where) for name in names):
        if isinstance(cells, pd.DataFrame):
            raise InputError(f"{where} has several columns called {cells.columns[0]!r}. Keep one.")
        if not pd.api.types.is_numeric_dtype(cells):
            written = cells.map(lambda cell: isinstance(cell, str)).astype(bool)
            plain = _plain(cells[written].astype(object).str.strip(), separator, where)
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


def _plain(cells: pd.Series, separator: str, path: str) -> pd.Series:
    """Numbers with a decimal point and no grouping, where the column shows which mark is which."""
    if (withheld := cells.str.casefold().isin(_WITHHELD)).any():
        message = (
            f"In column {cells.name!r} of {path}, {withheld.sum():,} values are withheld "
            f"({listed(cells[withheld].unique())}), and are taken for missing."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    cells = cells.mask(withheld | cells.str.casefold().isin(_MISSING))
    text = cells.dropna().str.normalize("NFKC").str.replace("\u2212", "-")
    if not text.str.contains(r"[,\s'\u2019]").any() and separator != ";":
        return text.reindex(cells.index)
    text = text.str.replace(r"(?<=\d)[\s'\u2019](?=\d{3}(\D|$))", "", regex=True)
    readings = []
    for group, point in (",.", ".,"):
        whole = rf"(\d*|[1-9]\d{{0,2}}({re.escape(group)}\d{{3}})+)"
        if text.str.fullmatch(rf"[+-]?{whole}({re.escape(point)}\d*)?([eE][+-]?\d+)?").all():
            readings.append(text.str.replace(group, "").str.replace(point, "."))
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        raise InputError(
            f"In column {cells.name!r} of {path}, {text[readings[0] != readings[1]].iloc[0]!r} "
            "may have a decimal mark or a thousands separator. Save it with commas between "
            "cells, decimal points and no thousands separators."
        )
    return readings[0].reindex(cells.index) if readings else cells
