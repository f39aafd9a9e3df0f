"""The columns of tables: finding them, naming them, and reading numbers, ids and classes."""

import difflib
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, InputWarning, listed
from .rows import Array


def column(table: pd.DataFrame, name: str, where: str) -> pd.Series:
    """A column by its name, in any letter case where that is unambiguous."""
    alike = [c for c in table.columns if c == name] or [
        c for c in table.columns if folded(c) == folded(name)
    ]
    if len(alike) == 1:
        return table[alike[0]]
    if alike:
        raise InputError(f"{where} has several columns called {name!r}. Rename all but one.")
    names = [str(c) for c in table.columns]
    hint = "".join(f" Did you mean {c!r}?" for c in difflib.get_close_matches(name, names, 1))
    raise InputError(f"There is no column {name!r} in {where}.{hint} It has: {listed(names, 20)}.")


def has_column(table: pd.DataFrame, name: str) -> bool:
    return folded(name) in map(folded, table.columns)


def folded(label: object) -> str:
    """A label as it is compared: in any letter case and spacing, however its accents are stored."""
    return " ".join(unicodedata.normalize("NFC", str(label)).casefold().split())


def with_one_spelling(table: pd.DataFrame, name: str, known: Iterable[str] = ()) -> pd.DataFrame:
    """A table in whose column the classes that are the same once `folded` are written alike.

    They take a `known` spelling, such as a fitted model's, or else their commonest.
    """
    cells, known = column(table, name, table.attrs.get("path", "the table")), [*known]
    held = [cell for cell in cells.value_counts().index if isinstance(cell, str)]
    usual = {folded(one): one for one in reversed([*known, *held])}
    changes = {
        one: usual[folded(one)]
        for one in held
        if one.strip() not in (*known, usual[folded(one)].strip())
    }
    if not changes:
        return table
    pairs = listed(f"{old!r} is {new!r}" for old, new in changes.items())
    message = (
        f"In column {name!r}, classes that differ only in letter case, in spaces or in how an "
        f"accent is stored are one: {pairs}."
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    table = table.copy(deep=False)
    table[cells.name] = cells.astype(object).replace(changes)
    return table


def numbers(table: pd.DataFrame, name: str, where: str = "the observations") -> Array:
    """A column as floats, with NaN for its empty cells."""
    cells = column(table, name, where)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    unread = [cell for cell in cells[np.isnan(values)].dropna().unique() if str(cell).strip()]
    if bounded := [cell for cell in unread if re.match(r"\s*[<>≤≥]", str(cell))]:
        raise InputError(
            f"Column {name!r} of {where} holds ranges: {listed(map(repr, bounded), 4)}. Only a "
            'response of kind "count" may, such as cases with people for weights. Else give a '
            "number in each range, with a standard error that spans it."
        )
    if unread:
        raise InputError(
            f"Column {name!r} of {where} holds text: {listed(map(repr, unread), 4)}. Write plain "
            "numbers such as 1234.5, and leave a cell empty where the value is unknown."
        )
    return values


def find_ids(ids: ArrayLike, among: Iterable[object]) -> Array:
    """The position of each id in `among`, or -1. Spreadsheets turn 01001 into 1001 or 1001.0.

    >>> find_ids([1001.0, "b ", 7], among=["b", "01001"])
    array([ 1,  0, -1])
    """
    codes, unique = pd.factorize(np.asarray(ids, object), use_na_sentinel=False)
    exact = {str(item): i for i, item in enumerate(among)}
    loose = {folded(plain(item)): i for i, item in enumerate(among)}
    if len(loose) < len(exact):  # 01 and 1, or a and A, are two regions here
        loose = {}
    positions = [exact.get(str(item), loose.get(folded(plain(item)), -1)) for item in unique]
    return np.array(positions, np.int64)[codes]


def class_codes(cells: pd.Series) -> Array:
    """Each cell's code, and NaN for an empty one."""
    codes, unique = pd.factorize(cells)
    return np.array([*(code_of(c) if str(c).strip() else np.nan for c in unique), np.nan])[codes]


def class_names_of(cells: pd.Series) -> dict[float, str]:
    """The text of each code, for the classes that are given as text."""
    named = (cell for cell in cells.dropna().unique() if str(cell).strip())
    return {code_of(cell): plain(cell) for cell in named if code_of(cell) < 0}


def plain(item: object) -> str:
    """A label as text, without what spreadsheets add to whole numbers.

    >>> plain("007"), plain(7.0), plain(" a ")
    ('7', '7', 'a')
    """
    text = str(item).strip()
    whole = re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return whole[1] if whole else text


def code_of(label: object) -> float:
    """Return a label's code: a whole number itself, or for a text the same in every process."""
    text = plain(label)
    return float(text) if text.isdecimal() else float(-1 - zlib.crc32(text.encode()))


def distinct_names(
    names: Iterable[Any], taken: Iterable[object] = (), fold: Callable[[str], str] = str
) -> list[Any]:
    """The names, with `_input` after one that is `taken` and a number after one that repeats.

    Names are the same if `fold` makes them so. No name that was free is changed.

    >>> distinct_names(["mean", "mean_input", "a", "A"], ["mean"], str.lower)
    ['mean_input_2', 'mean_input', 'a', 'A_2']
    """
    names, reserved = list(names), {fold(str(name)) for name in taken}
    wanted, used, result = {fold(str(name)) for name in names}, set(reserved), []
    for name in names:
        key = fold(str(name))
        if key in used or not key:
            stem = f"{name}_input" if key in reserved else str(name) or "unnamed"
            others = (f"{stem}_{n}" if n > 1 else stem for n in count(1))
            name = next(other for other in others if fold(other) not in used | wanted)
        used.add(fold(str(name)))
        result.append(name)
    return result


def beside(given: pd.DataFrame, added: Mapping[str, Array]) -> pd.DataFrame:
    """A table with some more columns. Any of its own that has one of their names gets `_input`."""
    taken = {name.lower() for name in added}
    clashing = [name for name in given.columns if str(name).lower() in taken]
    names = distinct_names(clashing, [*added, *given.columns], str.lower)
    return given.rename(columns=dict(zip(clashing, names, strict=True))).assign(**added)
