"""The columns of tables: finding them, naming them, and reading numbers, ids and classes."""

import difflib
import re
import zlib
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array
from .errors import InputError, listed


def column(table: pd.DataFrame, name: str, where: str) -> pd.Series:
    """A column by its name, in any letter case where that is unambiguous."""
    if name in table.columns:
        return table[name]
    names = [str(c) for c in table.columns]
    alike = [c for c in table.columns if str(c).strip().casefold() == name.strip().casefold()]
    if len(alike) == 1:
        return table[alike[0]]
    hint = "".join(f" Did you mean {c!r}?" for c in difflib.get_close_matches(name, names, 1))
    raise InputError(f"There is no column {name!r} in {where}.{hint} It has: {listed(names, 20)}.")


def has_column(table: pd.DataFrame, name: str) -> bool:
    return name.strip().casefold() in [str(c).strip().casefold() for c in table.columns]


def numbers(table: pd.DataFrame, name: str, where: str = "the observations") -> Array:
    """A column as floats, with NaN for its empty cells."""
    cells = column(table, name, where)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    unread = [cell for cell in cells[np.isnan(values)].dropna().unique() if str(cell).strip()]
    if unread:
        raise InputError(
            f"Column {name!r} of {where} holds text: {listed(map(repr, unread), 4)}. Write plain "
            "numbers such as 1234.5, and leave a cell empty where the value is unknown."
        )
    return values


def find_ids(ids: Any, among: Any) -> Array:
    """The position of each id in `among`, or -1. Spreadsheets turn 01001 into 1001 or 1001.0.

    >>> find_ids([1001.0, "b ", 7], among=["b", "01001"])
    array([ 1,  0, -1])
    """
    codes, unique = pd.factorize(np.asarray(ids, object), use_na_sentinel=False)
    exact = {str(item): i for i, item in enumerate(among)}
    loose = {plain(item): i for i, item in enumerate(among)}
    if len(loose) < len(exact):  # 01 and 1 are two regions here
        loose = {}
    found = [exact.get(str(item), loose.get(plain(item), -1)) for item in unique]
    return np.array(found, np.int64)[codes]


def class_codes(cells: pd.Series) -> Array:
    """Each cell's code, and NaN for an empty one."""
    codes, unique = pd.factorize(cells)
    return np.array([*(code_of(c) if str(c).strip() else np.nan for c in unique), np.nan])[codes]


def class_names_of(cells: pd.Series) -> dict[float, str]:
    """The text of each code, for the classes that are given as text."""
    named = (cell for cell in cells.dropna().unique() if str(cell).strip())
    return {code_of(cell): plain(cell) for cell in named if code_of(cell) < 0}


def plain(item: Any) -> str:
    """A label as text, without what spreadsheets add to whole numbers.

    >>> plain("007"), plain(7.0), plain(" a ")
    ('7', '7', 'a')
    """
    text = str(item).strip()
    whole = re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return whole[1] if whole else text


def code_of(label: Any) -> float:
    """Whole numbers stay; a text gets a code that is the same in every table and process."""
    text = plain(label)
    return float(text) if text.isdecimal() else float(-1 - zlib.crc32(text.encode()))


def distinct_names(
    names: Iterable[Any], taken: Iterable[Any] = (), fold: Callable[[str], str] = str
) -> list[Any]:
    """The names, with `_input` after one that is `taken` and a number after one that repeats.

    Names are the same if `fold` makes them so. No name that was free is changed.

    >>> distinct_names(["mean", "mean_input", "a", "A"], ["mean"], str.lower)
    ['mean_input_2', 'mean_input', 'a', 'A_2']
    """
    names, reserved = list(names), {fold(str(name)) for name in taken}
    wanted, used, found = {fold(str(name)) for name in names}, set(reserved), []
    for name in names:
        if (key := fold(str(name))) in used or not key:
            stem = f"{name}_input" if key in reserved else str(name) or "unnamed"
            others = (f"{stem}_{n}" if n > 1 else stem for n in count(1))
            name = next(other for other in others if fold(other) not in used | wanted)
        used.add(fold(str(name)))
        found.append(name)
    return found


def beside(given: Any, added: Mapping[str, Array]) -> Any:
    """A table with some more columns. Any of its own that has one of their names gets `_input`."""
    taken = {name.lower() for name in added}
    clashing = [name for name in given.columns if str(name).lower() in taken]
    names = distinct_names(clashing, [*added, *given.columns], str.lower)
    return given.rename(columns=dict(zip(clashing, names, strict=True))).assign(**added)
