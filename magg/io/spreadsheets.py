"""The rows of text files, in any encoding and with any separator, and of xlsx workbooks."""

import codecs
import csv
import gzip
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from ..errors import InputError, InputWarning, listed

Rows = dict[int, list[Any]]  # by line number, the header first
TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
TITLE_LINES = 50  # above a header, at the most
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def existing(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"The file {path} does not exist. Check the path.")
    return path


def members_of(path: Path) -> list[str]:
    """The files in a zip, less those that a Mac adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path} cannot be read as a zip ({error}). Fetch it again.") from error
    return [n for n in names if not n.startswith("__MACOSX/") and not Path(n).name.startswith(".")]


def read_text(path: Path, strict: bool = False) -> str:
    """Unless `strict`, a legacy code page is guessed at: it changes names, and no numbers."""
    raw = _unpacked(existing(path))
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
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unpacked(path: Path) -> bytes:
    try:
        if path.suffix.lower() == ".gz":
            return gzip.decompress(path.read_bytes())
        if path.suffix.lower() != ".zip":
            return path.read_bytes()
        names = [name for name in members_of(path) if name.lower().endswith(TEXT_SUFFIXES)]
        names = [name for name in names if not name.lower().endswith(".txt")] or names  # a readme
        if len(names) != 1:
            raise InputError(f"{path} holds {listed(names) or 'no CSV file'}. Unpack one table.")
        with zipfile.ZipFile(path) as archive:
            return archive.read(names[0])
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Unpack it first.") from error


def read_rows(path: Path, id: str) -> tuple[Rows, str]:
    """From the first line that names `id`; and the separator."""
    lines = read_text(path).rstrip("\x1a").split("\n")
    start, separator = _header_line(lines, id, path)
    end = "end"  # a quote that is never closed swallows this line with all the others
    body = (f"{line}\n" for line in [*lines[start:], end])
    reader, rows, number = (
        csv.reader(body, delimiter=separator, skipinitialspace=True),
        {},
        start + 1,
    )
    try:
        for row in reader:
            rows[number], number = row, start + reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read as CSV from line {number} ({error}). Check its quotes."
        ) from error
    if (last := rows.popitem())[1] != [end]:
        raise InputError(f"Line {last[0]} of {path} opens a quote that never closes. Close it.")
    return rows, separator


def is_header(row: Sequence[Any], id: str) -> bool:
    return id.strip().casefold() in [str(name).strip().casefold() for name in row]


def _header_line(lines: list[str], id: str, path: Path) -> tuple[int, str]:
    for number, line in enumerate(lines[:TITLE_LINES]):
        for separator, _ in Counter(c for c in line if c in ",;\t|").most_common():
            cells = csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True)
            if is_header(next(cells), id):
                return number, separator
    raise InputError(
        f"{path} has no header with the column {id!r}; it begins {lines[0][:80]!r}. "
        "Give the column the same name in every file."
    )


class Uncalculated(str):
    """A formula whose result the workbook does not hold."""


def read_sheet(path: Path, id: str) -> Rows:
    """From the row that names `id`, on the one sheet that has such a row."""
    with _reading_workbook(path):
        return _read_sheet(path, id)


def sheet_rows(path: Path) -> list[tuple[Any, ...]]:
    """All of the first sheet, as it shows."""
    from openpyxl import load_workbook

    with _reading_workbook(path), closing(load_workbook(path, data_only=True)) as book:
        return list(book.worksheets[0].values)


@contextmanager
def _reading_workbook(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
            yield
    except InputError:
        raise
    except (ValueError, OSError, KeyError, zipfile.BadZipFile, zlib.error, ParseError) as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again.") from error


def _read_sheet(path: Path, id: str) -> Rows:
    from openpyxl import load_workbook  # it takes a third of a second

    with (
        closing(load_workbook(path, read_only=True, data_only=True)) as results,
        closing(load_workbook(path, read_only=True)) as formulas,
    ):
        starts = {sheet.title: n for sheet in results.worksheets if (n := _header_row(sheet, id))}
        if len(starts) != 1:
            raise InputError(
                f"{path} has a column {id!r} on {len(starts)} of its sheets "
                f"({listed(starts or results.sheetnames)}). Keep that column on one sheet."
            )
        ((name, start),), rows, stale = starts.items(), {}, _never_calculated(path)
        pairs = zip(_rows(results[name]), _rows(formulas[name]), strict=True)
        for number, (shown, written) in islice(enumerate(pairs, 1), start - 1, None):
            rows[number] = [_value(*pair, stale) for pair in zip(shown, written, strict=True)]
    return rows


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs write them wrongly
    return sheet.iter_rows()


def _header_row(sheet: Any, id: str) -> int | None:
    for number, row in enumerate(islice(_rows(sheet), TITLE_LINES), 1):
        cells = [cell.value for cell in row if cell.value is not None]
        if len(cells) > 1 and is_header(cells, id):
            return number
    return None


def _never_calculated(path: Path) -> bool:
    """Scripts that store 0 for every formula ask for a calculation when the workbook is opened."""
    with zipfile.ZipFile(path) as archive:
        book = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    return bool(re.search(rb'fullCalcOnLoad="(1|true)"', book))


def _value(shown: Any, written: Any, stale: bool) -> Any:
    value = shown.value
    empty_text = shown.data_type in ("s", "str")  # the result of =""
    if written.data_type == "f" and ((value is None and not empty_text) or (stale and value == 0)):
        return Uncalculated(f"{written.coordinate} {getattr(written.value, 'text', written.value)}")
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return "" if value is None else value
