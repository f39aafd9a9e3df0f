"""The rows of text files and workbooks, from their header on."""

import csv
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import chardet
import pandas as pd

from ..bags.schema import Nodata
from ..errors import InputError, InputWarning, ignoring, listed
from .formats import TEXTS, WORKBOOKS
from .paths import File

Row = list[Any]
Score = Callable[[Row], int]  # how well a row would serve as the first; 0 if not at all
_TITLE_LINES = 50  # above a header, at the most
# A few names cannot tell one legacy code page from another.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


class TableOptions(NamedTuple):
    """The keys that settle what a table leaves in doubt. `Covariate` explains them."""

    decimal: str | None = None
    nodata: Nodata = None
    encoding: str | None = None
    sheet: str | None = None
    table_id: str | None = None

    @classmethod
    def from_attributes(cls, holder: Any) -> "TableOptions":
        """The options of a `Covariate`, or of a config's section."""
        return cls(*(getattr(holder, key) for key in cls._fields))


NO_OPTIONS = TableOptions()


class Sheet(NamedTuple):
    name: str
    score: int
    above: list[Row]
    rows: Iterator[tuple[int, Row]]  # with their line numbers, from the best first row on
    separator: str = ""  # a workbook has none


class Uncalculated(str):
    """A formula whose result the workbook does not hold."""


def best_sheets(path: File, score: Score, options: TableOptions) -> list[Sheet]:
    """The sheets of a workbook, or the tables of a zip, whose first row scores best."""
    files = {path.name: path}
    if path.suffix == ".zip":
        held = {n: file for n, file in path.members().items() if file.suffix in TEXTS + WORKBOOKS}
        files = {n: file for n, file in held.items() if file.suffix != ".txt"} or held  # a readme
    sheets = [one for name, file in files.items() for one in _sheets(name, file, score, options)]
    wanted = [sheet for sheet in sheets if options.sheet in (None, sheet.name)]
    if not wanted:
        names = listed(sheet.name for sheet in sheets)
        raise InputError(f"{path} holds {names or 'no table'}. Name one of its tables with sheet.")
    return [sheet for sheet in wanted if sheet.score == max(one.score for one in wanted)]


def _sheets(name: str, path: File, score: Score, options: TableOptions) -> Iterator[Sheet]:
    with path.reading("as a table", "Save it again."), path.open() as file:
        raw = file.read()
        book = _workbook(raw, path.suffix) if path.suffix in WORKBOOKS else None
    for title, rows in (book or {}).items():
        best, start = _first_row(rows[:_TITLE_LINES], score)
        yield Sheet(title, best, rows[:start], enumerate(rows[start:], start + 1))
    if book is None:
        lines = list(io.StringIO(_text(raw, path, options.encoding), newline=None))
        # The job names the header's columns, so the separator is the one that shows them.
        heads = {mark: [_split(line, mark) for line in lines[:_TITLE_LINES]] for mark in "\t;|,"}
        mark = max(heads, key=lambda mark: _first_row(heads[mark], score)[0])
        best, start = _first_row(heads[mark], score)
        yield Sheet(name, best, heads[mark][:start], _csv_rows(lines, start, mark, path), mark)


def _first_row(rows: list[Row], score: Score) -> tuple[int, int]:
    """The best score, and the first row that has it. A row of one cell is a title."""
    scores = [score(row) if sum(cell != "" for cell in row) > 1 else 0 for row in rows] or [0]
    return max(scores), scores.index(max(scores))


def _split(line: str, mark: str) -> Row:
    return next(csv.reader([line[:100_000]], delimiter=mark, skipinitialspace=True))


def _text(raw: bytes, path: File, encoding: str | None) -> str:
    with path.reading("as text", 'Name its encoding, such as encoding = "cp1250".'):
        options: dict[str, Any] = {"include_encodings": _ENCODINGS, "max_bytes": len(raw) + 1}
        name = encoding or chardet.detect(raw, **options)["encoding"] or "utf-8"
        text = raw.decode(name)
        if "\0" in text:
            raise ValueError("it holds zero bytes")
    if not (encoding or raw.isascii() or "utf" in name.lower()):
        message = (
            f"{path} is not UTF-8 text, and is read as Western European. If names look wrong, name "
            'its encoding, such as encoding = "cp1250".'
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _csv_rows(lines: list[str], start: int, mark: str, path: File) -> Iterator[tuple[int, Row]]:
    # A quote that is never closed swallows the empty line at the end with all the others.
    reader = csv.reader([*lines[start:], "\n"], delimiter=mark, skipinitialspace=True)
    number = start + 1
    with path.reading("as CSV", "Check its quotes."):
        for row in reader:
            if row and start + reader.line_num > len(lines):
                raise ValueError(f"line {number} opens a quote that never closes")
            yield number, row
            number = start + reader.line_num + 1


def _workbook(raw: bytes, suffix: str) -> dict[str, list[Row]]:
    """Each sheet's rows. pandas would hide errors and uncalculated formulas in an xlsx file."""
    if suffix not in (".xlsx", ".xlsm"):
        options: dict[str, Any] = {
            "header": None,
            "dtype": object,
            "na_filter": False,
            "engine": "calamine",
        }
        book = pd.read_excel(io.BytesIO(raw), None, **options)
        return {name: cells.to_numpy().tolist() for name, cells in book.items()}
    from openpyxl import load_workbook  # it takes a third of a second

    # Scripts that store 0 for every formula ask for a calculation when the workbook is opened.
    stale = b'fullCalcOnLoad="1"' in zipfile.ZipFile(io.BytesIO(raw)).read("xl/workbook.xml")

    def value(shown: Any, written: Any) -> Any:
        absent = shown.value is None and shown.data_type not in ("s", "str")  # but for =""
        if written.data_type == "f" and (absent or (stale and shown.value == 0)):
            formula = getattr(written.value, "text", written.value)
            return Uncalculated(f"{written.coordinate} {formula}")
        return "" if shown.value is None else shown.value

    def rows(*both: Any) -> list[Row]:
        for sheet in both:
            sheet.reset_dimensions()  # some programs write them wrongly
        return [[*map(value, *pair)] for pair in zip(*both, strict=True)]

    with ignoring(UserWarning):  # of styles and extensions
        books = [load_workbook(io.BytesIO(raw), True, data_only=only) for only in (True, False)]
        return {sheet.title: rows(sheet, books[1][sheet.title]) for sheet in books[0].worksheets}
