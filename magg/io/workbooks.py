"""Tables in xlsx workbooks."""

import re
import warnings
import zipfile
import zlib
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from ..errors import InputError, listed
from .delimited import TITLE_LINES, Rows, is_header


class Uncalculated(str):
    """A formula whose result the workbook does not hold."""


def read_sheet(path: Path, id: str) -> Rows:
    """From the row that names `id`, on the one sheet that has such a row."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and extensions
            return _read(path, id)
    except InputError:
        raise
    except (ValueError, OSError, KeyError, zipfile.BadZipFile, zlib.error, ParseError) as error:
        raise InputError(f"{path} cannot be read ({error}). Save it again.") from error


def _read(path: Path, id: str) -> Rows:
    from openpyxl import load_workbook  # it takes a third of a second

    with (
        closing(load_workbook(path, read_only=True, data_only=True)) as results,
        closing(load_workbook(path, read_only=True)) as formulas,
    ):
        starts = {sheet.title: n for sheet in results.worksheets if (n := _header(sheet, id))}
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


def _header(sheet: Any, id: str) -> int | None:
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
