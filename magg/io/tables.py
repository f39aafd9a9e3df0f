"""Tables as people and spreadsheets save them. Cells are read as text, so that ids keep."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..arrays import Array
from ..columns import column, find_ids, has_column
from ..errors import InputError, InputWarning, listed
from .numerals import cleaned
from .spreadsheets import (
    TEXT_SUFFIXES,
    Rows,
    Uncalculated,
    existing,
    members_of,
    read_rows,
    read_sheet,
)

_NEGATIVE = re.compile(r"-\d+\.?\d*([eE][+-]?\d+)?")
_WORKBOOKS = (".xlsx", ".xlsm")
_SHAPES = (".shp", ".gpkg", ".geojson", ".gdbtable", ".kml", ".gml", ".fgb")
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
_NUMBER = re.compile(r"[+\-\u2212]?[\d.,\s'\u2019]*\d[.,]?([eE][+-]?\d+)?")
_MOST_FOOTNOTES = 200  # rows under a table that are looked at


def is_table(path: Any) -> bool:
    """Whether a file holds a table with no geometry."""
    path = Path(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (".parquet", ".zip") or not path.is_file():
        return suffix in (*TEXT_SUFFIXES, *_WORKBOOKS, ".parquet")
    try:
        if suffix == ".zip":
            held = {Path(name).suffix.lower() for name in members_of(path)}
            return bool(held & set(TEXT_SUFFIXES)) and not held & set(_SHAPES)
        return b"geo" not in (parquet.read_schema(path).metadata or {})
    except (ValueError, OSError):
        return suffix == ".parquet"  # and is refused by name when it is read


def read_table(
    source: Any,
    id: str,
    numeric: Sequence[str],
    optional: Sequence[str] = (),
    *,
    counts: Sequence[str] = (),
    labels: Sequence[str] = (),
    time: str | None = None,
    ids: Any = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A table whose header is the first row that names `id`, less its totals and notes.

    Args:
        numeric, optional: columns whose numbers are made plain. The optional may be absent.
        counts: those of them that hold counts.
        labels, time: other columns that will be read. Every row needs a time.
        ids: those of the regions. Every row must have one of them.
        decimal: the decimal mark, where a column does not show it.
    """
    where = "the table" if isinstance(source, pd.DataFrame) else str(source)
    table, separator, overlong = _cells(source, id)
    used = [id, *numeric, *(n for n in (*optional, *labels, time) if n and has_column(table, n))]
    for name in used:
        if isinstance(column(table, name, where), pd.DataFrame):
            raise InputError(f"{where} has several columns called {name!r}. Rename all but one.")
    names = list(dict.fromkeys([*numeric, *(n for n in optional if has_column(table, n))]))
    if table.empty:
        raise InputError(f"{where} has no rows under its header. Give the table with its values.")
    if names and (ids is not None or table.index.name == "line"):
        table = without_footnotes(table, id, names, ids, where)
    for line in (line for line in overlong if line in table.index):
        raise InputError(
            f"Line {line} of {where} has {overlong[line]} cells under {table.shape[1]} headings. "
            f"Put quotes around cells that hold {separator!r}."
        )
    if where.lower().endswith(_WORKBOOKS):
        _check_calculated(table, used, where)
    _check_keys(table, id, ids, time, where)
    return cleaned(table, names, where, separator, counts, decimal).reset_index(drop=True)


def _cells(source: Any, id: str) -> tuple[pd.DataFrame, str, dict[int, int]]:
    """The table by line or row number, its separator, and the lines that have too many cells."""
    if not isinstance(source, pd.DataFrame):
        suffix = (path := existing(Path(source))).suffix.lower()
        if suffix in _WORKBOOKS:
            return _framed(read_sheet(path, id))[0], ",", {}
        if suffix != ".parquet" and (suffix == ".zip" or is_table(path)):
            rows, separator = read_rows(path, id)
            table, overlong = _framed(rows)
            return table, separator, overlong
        if suffix != ".parquet":
            raise InputError(f"{path} is not a CSV, Parquet or xlsx file. Save the table as one.")
        source = _parquet(path)
    if id in source.index.names and not has_column(source, id):
        source = source.reset_index()
    return source.set_axis(pd.RangeIndex(1, len(source) + 1, name="row")), ",", {}


def _parquet(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_parquet(path)
        return with_whole_numbers(table.reset_index(drop=not any(table.index.names)), path)
    except (ValueError, OSError, KeyError) as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again.") from error


def with_whole_numbers(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """pandas makes floats of a Parquet file's integers if some are missing."""
    whole = [field.name for field in parquet.read_schema(path) if pa.types.is_integer(field.type)]
    for name in (name for name in whole if name in table and table[name].dtype.kind == "f"):
        values = parquet.read_table(path, columns=[name])[name].to_pylist()
        table[name] = pd.array(values, "Int64")
    return table


def _framed(rows: Rows) -> tuple[pd.DataFrame, dict[int, int]]:
    """Rows under the first as their header, less the empty ones and any repeat of the header."""
    (_, header), *body = (
        (line, [c.strip() if type(c) is str else c for c in row]) for line, row in rows.items()
    )
    kept = {line: row for line, row in body if any(c != "" for c in row) and row != header}
    width = len(header)
    overlong = {line: len(row) for line, row in kept.items() if any(c != "" for c in row[width:])}
    cells = [(row + [""] * width)[:width] for row in kept.values()]
    lines = pd.Index(list(kept), name="line")
    return pd.DataFrame(cells, lines, [str(name) for name in header], object), overlong


def _check_calculated(table: pd.DataFrame, used: list[str], where: str) -> None:
    cells = (cell for name in dict.fromkeys(used) for cell in column(table, name, where))
    if formulas := [cell for cell in cells if isinstance(cell, Uncalculated)]:
        raise InputError(
            f"These cells of {where} are formulas with no stored result: {listed(formulas, 4)}. "
            "Open the workbook in a spreadsheet program and save it."
        )


def _check_keys(table: pd.DataFrame, id: str, ids: Any, time: str | None, where: str) -> None:
    keys = column(table, id, where)
    if ids is not None and (strays := find_ids(keys, ids) < 0).any():
        raise InputError(
            f"These ids of {where} match no region: {listed(map(repr, keys[strays]))}, in "
            f"{quoted(table[strays])}. The regions' ids look like {listed(ids, 3)}. Mend the ids, "
            "or drop those rows."
        )
    if (
        time
        and has_column(table, time)
        and (blank := column(table, time, where).map(is_blank)).any()
    ):
        raise InputError(
            f"These rows of {where} have no {time!r}: {quoted(table[blank])}. Give each its time, "
            "or drop them."
        )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which no text is taken for a formula by a spreadsheet."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not _NEGATIVE.fullmatch(cell) else cell

    table = table.rename(columns=inert)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind in "OSU":  # as objects, or integers with gaps would become floats
            table.isetitem(
                place, pd.Series([*map(inert, table.iloc[:, place])], table.index, object)
            )
    table.to_csv(path, index=False, encoding="utf-8", errors="backslashreplace")


def without_footnotes(
    table: pd.DataFrame, id: str, numeric: Sequence[str], ids: Any, where: str
) -> pd.DataFrame:
    """A published table less the rows that are no observations: totals, notes and a row of units.

    Its index holds its line numbers. A row of one of the known `ids` is always kept. With no ids
    to go by, only the first row and those under the table can be left out.
    """
    keys, values = column(table, id, where), [column(table, name, where) for name in numeric]

    def has_numbers(n: int) -> bool:
        return any(_is_number(cells.iloc[n]) for cells in values)

    def is_total(n: int) -> bool:
        named = any(_TOTAL.match(cell) for cell in table.iloc[n] if isinstance(cell, str))
        if named and (is_blank(keys.iloc[n]) or _TOTAL.match(str(keys.iloc[n]))):
            return True
        unplaced = ids is not None or is_blank(keys.iloc[n])
        return (named or unplaced) and any(_is_the_sum(cells, n) for cells in values)

    def is_note(n: int) -> bool:
        key = str(keys.iloc[n]).strip()
        if has_numbers(n):  # commas in its text have put them there
            return " " in key and bool(_NOTE.match(key))
        return ids is not None or not any(map(has_numbers, np.flatnonzero(keys.isin([key]))))

    if ids is None:
        ends = {0, *range(max(len(table) - _MOST_FOOTNOTES, 0), len(table))} & set(
            range(len(table))
        )
        strays = [n for n in sorted(ends) if is_blank(keys.iloc[n]) or is_note(n) or is_total(n)]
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
    return table.drop(table.index[dropped]) if dropped else table


def quoted(rows: pd.DataFrame) -> str:
    """Rows of a table whose index holds its line numbers, for a message."""
    cells = rows.head(4).itertuples(index=False)
    texts = [", ".join(str(cell) for cell in row if not is_blank(cell))[:60] for row in cells]
    shown = [
        f"{rows.index.name} {n} ({text!r})" for n, text in zip(rows.index, texts, strict=False)
    ]
    return listed([*shown, *rows.index[4:]], 4)


def is_blank(cell: Any) -> bool:
    return cell is None or cell is pd.NA or cell is pd.NaT or str(cell).strip() in ("", "nan")


def _plain_text(cell: Any) -> str:
    """With full-width digits and marks as ordinary ones, as when the column is read."""
    return unicodedata.normalize("NFKC", str(cell)).strip()


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(_plain_text(cell)))


def _is_the_sum(cells: pd.Series, n: int) -> bool:
    """Of the other rows, whichever marks group the digits."""
    if not _is_number(cells.iloc[n]):
        return False
    written = cells.map(_plain_text).astype(object).str.replace(r"[\s'\u2019]", "", regex=True)
    plain = written.str.replace(r"[.,](?=\d{3}(\D|$))", "", regex=True)
    for text in written, plain.str.replace(",", "."):
        values: Array = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
        others = np.delete(values, n)
        if np.sum(others > 0) > 1 and np.isclose(values[n], np.nansum(others), rtol=1e-6):
            return True
    return False
