"""Tables as people and offices save them. Cells are read as text, so that ids keep."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..bags.schema import Response
from ..errors import InputError, listed
from ..tabular.columns import column, find_ids, folded, has_column
from .footnotes import is_blank, quoted, without_footnotes
from .formats import TEXTS, WORKBOOKS
from .ids import with_ids
from .numerals import cleaned
from .paths import label, located
from .ranges import with_ranges
from .spreadsheets import NO_OPTIONS, Row, Sheet, TableOptions, Uncalculated, best_sheets

_NEGATIVE = re.compile(r"-\d+\.?\d*([eE][+-]?\d+)?")
_SEVERAL_KEYS = re.compile(r"(\w+(?:,\w+)*)\\\w+")  # Eurostat's freq,unit,geo\TIME_PERIOD


def read_table(
    source: Any,
    id: str,
    numeric: Sequence[str],
    optional: Sequence[str] = (),
    options: TableOptions = NO_OPTIONS,
    *,
    counts: Sequence[str] = (),
    places: Sequence[str] = (),
    labels: Sequence[str] = (),
    responses: Sequence[Response] = (),
    time: str | None = None,
    ids: Any = None,
) -> pd.DataFrame:
    """A table whose header is the row that best names these columns, less its totals and notes.

    Args:
        numeric, optional: columns whose numbers are made plain. The optional may be absent.
        counts, places: those of them that hold counts, and coordinates.
        labels, time: other columns that will be read. Every row needs a time.
        responses: those whose counts may be suppressed, and so get columns for their ranges.
        ids: those of the regions. Every row must have one of them, which `id` then holds.
    """
    where = label(source, "the table")
    others = [*numeric, *optional, *labels, *filter(None, [time])]
    key, joined = options.table_id or id, ids is not None
    table, separator, overlong = _cells(located(source), key, others, options, joined)
    if table.empty:
        raise InputError(f"{where} has no rows under its header. Give the table with its values.")
    if joined:
        table = with_ids(table, id, ids, others, options.table_id, where)
    used = {n: column(table, n, where) for n in (id, *others) if has_column(table, n) or n == id}
    names = list(dict.fromkeys([*numeric, *(n for n in optional if n in used)]))
    if names and (joined or table.index.name == "line"):
        table = without_footnotes(table, id, names, ids, where)
    for line in (line for line in overlong if line in table.index):
        raise InputError(
            f"Line {line} of {where} has too many cells: {overlong[line]}. "
            f"Put quotes around cells that hold {separator!r}."
        )
    cells = (cell for series in used.values() for cell in series[table.index])
    is_workbook = not separator
    if is_workbook and (formulas := [cell for cell in cells if type(cell) is Uncalculated]):
        raise InputError(
            f"These cells of {where} are formulas with no stored result: {listed(formulas, 4)}. "
            "Open the workbook in a spreadsheet program and save it."
        )
    keys = column(table, id, where)
    if joined and (strays := find_ids(keys, ids) < 0).any():
        raise InputError(
            f"These ids of {where} match no region: {listed(map(repr, keys[strays]))}, in "
            f"{quoted(table[strays])}. The regions' ids look like {listed(ids, 3)}. Mend the ids, "
            "or drop those rows."
        )
    if time in used and (blank := column(table, time, where).map(is_blank)).any():
        raise InputError(
            f"These rows of {where} have no {time!r}: {quoted(table[blank])}. Give each its time, "
            "or drop them."
        )
    table = with_ranges(table, responses, where, options)
    table = cleaned(table, names, where, options, counts=counts, places=places, separator=separator)
    return table.reset_index(drop=True)


def _cells(
    source: Any, id: str, others: Sequence[str], options: TableOptions, joined: bool
) -> tuple[pd.DataFrame, str, dict[int, int]]:
    """The table by line or row number, its separator, and the lines that have too many cells."""

    def score(row: Row) -> int:
        names = {*map(folded, row)}
        return len(names & {*map(folded, others)}) + (len(others) + 1) * (folded(id) in names)

    if not isinstance(source, pd.DataFrame) and source.suffix == ".parquet":
        with source.reading("as a table", "Save it again."), source.open() as file:
            source = with_whole_numbers(pd.read_parquet(file), file)
    if isinstance(source, pd.DataFrame):
        source = source.reset_index() if id in {*source.index.names} - {*source} else source
        return source.set_axis(pd.RangeIndex(1, len(source) + 1, name="row")), ",", {}
    if os.path.exists(source) and source.suffix not in (*TEXTS, *WORKBOOKS, ".zip"):
        raise InputError(f"{source} is not a CSV, Parquet or xlsx file. Save the table as one.")
    sheet, *alike = best_sheets(source, score, options)
    if not (sheet.score > len(others) or (sheet.score and joined)):
        first = ", ".join(map(str, next(sheet.rows, (0, []))[1]))[:80]
        raise InputError(
            f"{source} has no header with the column {id!r}, among others; it begins {first!r}. "
            "Check the names of the columns."
        )
    if alike:
        names = listed(one.name for one in (sheet, *alike))
        raise InputError(f"{source} has such columns in {names}. Name one of those with sheet.")
    return _framed(sheet)


def with_whole_numbers(table: pd.DataFrame, file: Any) -> pd.DataFrame:
    """A Parquet file's table with its index as columns, and its integers even if some are null."""
    table = table.reset_index(drop=not any(table.index.names))
    whole = [field.name for field in parquet.read_schema(file) if pa.types.is_integer(field.type)]
    for name in (name for name in whole if name in table and table[name].dtype.kind == "f"):
        table[name] = pd.array(parquet.read_table(file, columns=[name])[0].to_pylist(), "Int64")
    return table


def _framed(sheet: Sheet) -> tuple[pd.DataFrame, str, dict[int, int]]:
    """Make a table of rows under the first as header, less empty ones and repeats of the header."""
    (_, header), *body = (
        (line, [c.strip() if type(c) is str else c for c in row]) for line, row in sheet.rows
    )
    kept = {line: row for line, row in body if any(c != "" for c in row) and row != header}
    width, lines = len(header), pd.Index(list(kept), name="line")
    overlong = {line: len(row) for line, row in kept.items() if any(c != "" for c in row[width:])}
    cells = [(row + [""] * width)[:width] for row in kept.values()]
    table = pd.DataFrame(cells, lines, [str(name) for name in header], object)
    if several := _SEVERAL_KEYS.fullmatch(table.columns[0]):
        keys = table.iloc[:, 0].astype(str).str.split(",")
        table = table.assign(**{n: keys.str.get(k) for k, n in enumerate(several[1].split(","))})
    return table, sheet.separator, overlong if sheet.separator else {}


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which no text is taken for a formula by a spreadsheet."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not _NEGATIVE.fullmatch(cell) else cell

    table = table.rename(columns=inert)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind in "OSU":  # as objects, or integers with gaps would become floats
            cells = pd.Series([*map(inert, table.iloc[:, place])], table.index, object)
            table.isetitem(place, cells)
    table.to_csv(path, index=False, encoding="utf-8", errors="backslashreplace")
