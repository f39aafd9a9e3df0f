"""The rows of a published table that are no observations: totals, notes and a row of units."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputWarning, listed
from ..tabular.columns import column, find_ids
from .numerals import NUMBER, plain_text

_TOTAL = re.compile(
    r"\W*((grand |sub-?)?total[ei]?s?|totaal|totalt|sum|summe|summa|suma|somme|soma|insgesamt|"
    r"gesamt|zusammen|ensemble|razem|ogółem|celkem|összesen|toplam|jumlah|итого|всего|合計|合计|总计|"
    r"overall|average|all( regions| areas| districts)?\W*$)(\W|$)",
    re.IGNORECASE,
)
_NOTE = re.compile(
    r"[*#©†]|--|\(?\d\) |(sources?|(foot)?notes?|quellen?|fuente|fonte|notas?|bron)\b.*[: ]",
    re.IGNORECASE,
)
_MOST_FOOTNOTES = 200  # rows under a table that are looked at


def without_footnotes(
    table: pd.DataFrame, id: str, numeric: Sequence[str], ids: Any, where: str
) -> pd.DataFrame:
    """A table, whose index holds its line numbers, less such rows.

    A row of one of the known `ids` is always kept. With no ids to go by, only the first row and
    those under the table can be left out.
    """
    keys, values = column(table, id, where), [column(table, name, where) for name in numeric]

    def has_numbers(n: int) -> bool:
        return _plain(pd.Series([cells.iloc[n] for cells in values])).str.fullmatch(NUMBER).any()

    def is_total(n: int) -> bool:
        named = any(_TOTAL.match(cell) for cell in table.iloc[n] if isinstance(cell, str))
        if named and (is_blank(keys.iloc[n]) or _TOTAL.match(str(keys.iloc[n]))):
            return True
        unplaced = ids is not None or is_blank(keys.iloc[n])
        return (named or unplaced) and has_numbers(n) and any(_is_the_sum(c, n) for c in values)

    def is_note(n: int) -> bool:
        key = str(keys.iloc[n]).strip()
        if has_numbers(n):  # commas in its text have put them there
            return " " in key and bool(_NOTE.match(key))
        return ids is not None or not any(map(has_numbers, np.flatnonzero(keys.isin([key]))))

    if ids is None:
        ends = sorted({0, *range(len(table))[-_MOST_FOOTNOTES:]})
        strays = [n for n in ends if is_blank(keys.iloc[n]) or is_note(n) or is_total(n)]
    else:
        strays = np.flatnonzero(find_ids(keys, ids) < 0).tolist()
    if len(strays) == len(table):  # then it is the ids that are wrong
        return table
    last = max(set(range(len(table))) - set(strays))
    dropped, under = [], False
    for n in strays[-5 * _MOST_FOOTNOTES :]:
        if n > last or n == 0 or ids is not None:
            total = is_total(n)
            if under or total or (is_note(n) and (n > last or n == 0 or not has_numbers(n))):
                dropped.append(n)
                under = n > last and (under or total)
    if dropped:
        message = (
            f"These rows of {where} are taken for totals or notes, and left out: "
            f"{quoted(table.iloc[dropped])}."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return table.drop(table.index[dropped])


def quoted(rows: pd.DataFrame) -> str:
    """Quote rows of a table whose index holds its line numbers, for a message."""
    cells = rows.head(4).itertuples(index=False)
    texts = [", ".join(str(cell) for cell in row if not is_blank(cell))[:60] for row in cells]
    shown = [
        f"{rows.index.name} {n} ({text!r})" for n, text in zip(rows.index, texts, strict=False)
    ]
    return listed([*shown, *rows.index[4:]], 4)


def is_blank(cell: object) -> bool:
    return cell is None or cell is pd.NA or cell is pd.NaT or str(cell).strip() in ("", "nan")


def _plain(cells: pd.Series) -> pd.Series:
    return plain_text(cells.map(str).astype(object).str.strip())


def _is_the_sum(cells: pd.Series, n: int) -> bool:
    """Whether a cell is the sum of the others, whichever marks group the digits."""
    written = _plain(cells)
    ungrouped = written.str.replace(r"[.,](?=\d{3}(\D|$))", "", regex=True)
    for text in written, ungrouped.str.replace(",", "."):
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        others = np.delete(values, n)
        if np.sum(others > 0) > 1 and np.isclose(values[n], np.nansum(others), rtol=1e-6):
            return True
    return False
