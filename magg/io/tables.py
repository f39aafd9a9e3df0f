"""Tables as people and spreadsheets save them. Cells are read as text, so that ids keep."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..bags.tables import column, has_column
from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "na", "n/a", "nan", "null", "#n/a"}
_NEGATIVE = re.compile(r"-\d+\.?\d*([eE][+-]?\d+)?")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def is_table(path: Any) -> bool:
    """Whether a file holds a table with no geometry."""
    return Path(path).suffix.lower() in TABLE_SUFFIXES


def read_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path} is not UTF-8 text (line {line}). Save it as UTF-8.") from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text (it holds zero bytes). Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(
    source: Any, id: str, numeric: Sequence[str], optional: Sequence[str] = ()
) -> pd.DataFrame:
    """A table whose header is the first row that names `id`.

    The numbers in its `numeric` columns, and in any `optional` ones, are made plain.
    """
    if isinstance(source, pd.DataFrame):
        return source
    path = Path(source)
    if path.suffix.lower() not in TABLE_SUFFIXES:
        raise InputError(f"{path} is not a CSV file. Save the table as CSV, in UTF-8.")
    lines = read_text(path).split("\n")
    start, separator = _header(lines, id, path)
    try:
        rows = list(csv.reader(io.StringIO("\n".join(lines[start:])), delimiter=separator))
    except csv.Error as error:
        raise InputError(f"{path} cannot be read as CSV ({error}). Check its quotes.") from error
    header, body = [name.strip() for name in rows[0]], []
    for number, row in enumerate(rows[1:], start + 2):
        if "".join(row[len(header) :]).strip():
            raise InputError(
                f"Line {number} of {path} has {len(row)} cells under {len(header)} headings. "
                f"Put quotes around cells that hold {separator!r}."
            )
        if "".join(row).strip():
            body.append([cell.strip() for cell in (row + [""] * len(header))[: len(header)]])
    table = pd.DataFrame(body, columns=header, dtype=object)
    for name in [id, *numeric]:
        if header.count(name) > 1:
            raise InputError(f"{path} has several columns called {name!r}. Rename all but one.")
    for name in dict.fromkeys([*numeric, *(n for n in optional if has_column(table, n))]):
        cells = column(table, name, str(path))
        table[cells.name] = _plain_numbers(cells, separator, path)
    return table


def _header(lines: list[str], id: str, path: Path) -> tuple[int, str]:
    for number, line in enumerate(lines[:50]):
        for separator, _ in Counter(c for c in line if c in ",;\t|").most_common():
            names = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if id.casefold() in [name.strip().casefold() for name in names]:
                return number, separator
    raise InputError(
        f"{path} has no header with the id column {id!r}; it begins {lines[0][:80]!r}. "
        "Give the column the same name in every file."
    )


def _plain_numbers(cells: pd.Series, separator: str, path: Path) -> pd.Series:
    """Numbers with a decimal point and no grouping, where the column shows which mark is which."""
    cells = cells.mask(cells.str.casefold().isin(_MISSING))
    text = cells.dropna().str.replace("\u2212", "-")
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


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV in which no text is taken for a formula by a spreadsheet."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r"))
        return f"'{cell}" if risky and not _NEGATIVE.fullmatch(cell) else cell

    table.map(inert).rename(columns=inert).to_csv(path, index=False, encoding="utf-8")
