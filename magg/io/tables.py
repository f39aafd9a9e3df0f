"""Tables as people and spreadsheets save them. Cells are read as text, so that ids keep."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from pyarrow import parquet

from ..bags.tables import column, has_column
from ..errors import InputError, InputWarning, listed
from .numerals import cleaned

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NEGATIVE = re.compile(r"-\d+\.?\d*([eE][+-]?\d+)?")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".parquet", ".xlsx", ".xlsm")


def is_table(path: Any) -> bool:
    """Whether a file holds a table with no geometry."""
    suffix = Path(path).suffix.lower()
    if suffix != ".parquet" or not Path(path).is_file():
        return suffix in TABLE_SUFFIXES
    try:
        return b"geo" not in (parquet.read_schema(path).metadata or {})
    except (ValueError, OSError):
        return True  # and is refused by name when it is read


def read_text(path: Path, strict: bool = False) -> str:
    """Unless `strict`, a legacy code page is guessed at: it changes names, and no numbers."""
    raw = _existing(path).read_bytes()
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) / 4:  # UTF-16 with no mark
        marked = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        problem = f"{path} is not UTF-8 text (line {raw.count(10, 0, error.start) + 1})."
        if strict or marked or b"\0" in raw:
            raise InputError(f"{problem} Save it as UTF-8.") from error
        text = raw.decode("cp1252", "replace")
        message = (
            f"{problem} It is read as Western European; if names look wrong, save it as UTF-8."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text (it holds zero bytes). Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(
    source: Any, id: str, numeric: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """A table whose header is the first row that names `id`, on the one sheet that has such a row.

    The numbers in its `numeric` columns, and in any `optional` ones, are made plain.
    """
    table, separator, where = source, ",", "the table"
    if not isinstance(source, pd.DataFrame):
        path, where = _existing(Path(source)), str(source)
        if path.suffix.lower() not in TABLE_SUFFIXES:
            raise InputError(f"{path} is not a CSV, Parquet or xlsx file. Save the table as one.")
        if path.suffix.lower() in (".parquet", ".xlsx", ".xlsm"):
            table = _binary(path, id)
        else:
            table, separator = _text(path, id)
    if isinstance(column(table, id, where), pd.DataFrame):
        raise InputError(f"{where} has several columns called {id!r}. Rename all but one.")
    names = dict.fromkeys([*numeric, *(name for name in optional if has_column(table, name))])
    return cleaned(table, list(names), where, separator).reset_index(drop=True)


def _existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    return path


def _binary(path: Path, id: str) -> pd.DataFrame:
    try:
        if path.suffix.lower() == ".parquet":
            table = pd.read_parquet(path)
            return table.reset_index(drop=not any(table.index.names))
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    except (ValueError, OSError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again.") from error
    found = {}
    for name, sheet in sheets.items():
        rows = sheet.to_numpy().tolist()
        if start := [
            n
            for n, row in enumerate(rows[:50])
            if _names(row, id) and sum(c != "" for c in row) > 1
        ]:
            found[name] = _framed(rows[start[0] :])
    if len(found) != 1:
        raise InputError(
            f"{path} has a column {id!r} on {len(found)} of its sheets "
            f"({listed(found or sheets)}). Keep that column on one sheet."
        )
    return next(iter(found.values()))


def _text(path: Path, id: str) -> tuple[pd.DataFrame, str]:
    lines = read_text(path).rstrip("\x1a").split("\n")
    start, separator = _header(lines, id, path)
    try:
        text = io.StringIO("\n".join(lines[start:]))
        rows = list(csv.reader(text, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as CSV ({error}). Check its quotes.") from error
    for number, row in enumerate(rows[1:], start + 2):
        if "".join(row[len(rows[0]) :]).strip():
            raise InputError(
                f"Line {number} of {path} has {len(row)} cells under {len(rows[0])} headings. "
                f"Put quotes around cells that hold {separator!r}."
            )
    return _framed(rows), separator


def _framed(rows: list[list[Any]]) -> pd.DataFrame:
    """Rows under the first as their header, less the empty ones and any repeat of the header."""
    header, *body = ([c.strip() if isinstance(c, str) else c for c in row] for row in rows)
    kept = [row for row in body if any(cell != "" for cell in row) and row != header]
    cells = [(row + [""] * len(header))[: len(header)] for row in kept]
    return pd.DataFrame(cells, columns=[str(name) for name in header], dtype=object)


def _names(row: Sequence[Any], id: str) -> bool:
    return id.casefold() in [str(name).strip().casefold() for name in row]


def _header(lines: list[str], id: str, path: Path) -> tuple[int, str]:
    for number, line in enumerate(lines[:50]):
        for separator, _ in Counter(c for c in line if c in ",;\t|").most_common():
            if _names(next(csv.reader([line], delimiter=separator, skipinitialspace=True)), id):
                return number, separator
    raise InputError(
        f"{path} has no header with the column {id!r}; it begins {lines[0][:80]!r}. "
        "Give the column the same name in every file."
    )


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which no text is taken for a formula by a spreadsheet."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not _NEGATIVE.fullmatch(cell) else cell

    table.map(inert).rename(columns=inert).to_csv(path, index=False, encoding="utf-8")
