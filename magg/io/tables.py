"""Tables as people and spreadsheets save them. Cells are read as text, so that ids keep."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from ..bags.tables import column, find_ids, has_column
from ..errors import InputError, listed
from .delimited import TEXT_SUFFIXES, Rows, existing, members_of, read_rows
from .footnotes import is_blank, quoted, without_footnotes
from .numerals import cleaned
from .workbooks import Uncalculated, read_sheet

_NEGATIVE = re.compile(r"-\d+\.?\d*([eE][+-]?\d+)?")
_WORKBOOKS = (".xlsx", ".xlsm")
_SHAPES = (".shp", ".gpkg", ".geojson", ".gdbtable", ".kml", ".gml", ".fgb")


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
) -> pd.DataFrame:
    """A table whose header is the first row that names `id`, less its totals and notes.

    Args:
        numeric, optional: columns whose numbers are made plain. The optional may be absent.
        counts: those of them that hold counts.
        labels, time: other columns that will be read. Every row needs a time.
        ids: those of the regions. Every row must have one of them.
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
    return cleaned(table, names, where, separator, counts).reset_index(drop=True)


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
