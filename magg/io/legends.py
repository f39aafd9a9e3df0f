"""The names of a raster's classes, from a file, a dict or its own table; and which are excluded."""

import difflib
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..bags.knowledge import AUTO, Knowledge, checked_effect
from ..errors import InputError, InputWarning, listed
from ..geometry.raster import Raster
from ..geometry.zoning import ZoneColumn
from ..tabular.columns import folded
from ..tabular.rows import Array
from .covariate import Covariate, names_in
from .gdal import dbf_rows
from .paths import is_path, located
from .sources import first_tile
from .spreadsheets import best_sheets

Legend = dict[float, str]
_WHOLE = re.compile(r"-?\d+([.,]0*)?|-?\d([.,]\d*)?[eE]\+?\d\d?")
# A colour or a number.
_NO_NAME = re.compile(r"#?[\da-f]{6}([\da-f]{2})?|[\W\d_]*(e\+\d+)?", re.IGNORECASE)
_NAMING = re.compile(r"label|name|class|categor|descr", re.IGNORECASE)


def knowledge_of(covariate: Covariate, raster: Raster | ZoneColumn) -> Knowledge:
    """What the user says of a covariate, for each column of its raster."""
    name, effect = raster.name, checked_effect(covariate.effect, raster.name)
    effects = dict.fromkeys(raster.columns * (effect != AUTO), effect)
    targets = tuple(names_in(covariate.targets))
    users = dict.fromkeys(raster.columns * bool(targets), targets)
    known = Knowledge(effects=effects, targets=users)
    wanted = () if covariate.exclude is None else covariate.exclude
    wanted = [*wanted] if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    if not raster.categorical:
        if covariate.legend is not None or wanted:
            raise InputError(f"legend and exclude are for classes. Mark {name!r} as categorical.")
        return known
    codes = np.array(raster.classes, float)
    if covariate.legend is not None:
        legend = _given_legend(covariate, name, codes)
    elif covariate.columns:
        legend = dict(cast(ZoneColumn, raster).legend)
    else:
        with first_tile(covariate, name) as file:
            legend = _legend(file.class_rows(), codes, file.name)
    excluded = codes_named(wanted, legend, name, codes)
    return replace(
        known,
        legends=dict.fromkeys(raster.columns * bool(legend), legend),
        excluded=dict.fromkeys(raster.columns * bool(excluded), excluded),
    )


def _given_legend(covariate: Covariate, name: str, codes: Array) -> Legend:
    """Read a legend from a dict or a table.

    `codes`, those in the raster, tell which column holds codes.
    """
    given, rows = located(covariate.legend), list[Any]()
    where = f"The legend {given}" if is_path(given) else f"The legend of {name!r}"
    if isinstance(given, Mapping):
        rows = [["code", "name"], *given.items()]
    elif not is_path(given):
        raise InputError(f"{where} is a {type(given).__name__}. Give a path or dict.")
    elif given.suffix == ".dbf":
        rows = dbf_rows(given)
    else:
        sheet = best_sheets(given, lambda row: any(map(_is_whole, row)), covariate.table_options)[0]
        rows = [*sheet.above, *(row for _, row in sheet.rows)]
    if not (legend := _legend(rows, codes, where)):
        raise InputError(f"{where} names no class. Give it a column of codes and one of names.")
    if len(codes) and not np.isin(codes, list(legend)).any():
        raise InputError(
            f"{where} has the codes {listed(map(int, legend))}, and {name!r} has "
            f"{listed(map(int, codes))}. Give the legend of this raster."
        )
    if unnamed := [int(code) for code in codes if code not in legend]:
        message = f"{where} lacks the classes {listed(unnamed)}, which show by their codes."
        warnings.warn(message, InputWarning, stacklevel=3)
    return legend


def codes_named(wanted: list[Any], legend: Legend, name: str, codes: Array) -> tuple[float, ...]:
    """Return the codes of some classes, given by code, or by name in any letter case."""
    wanted_codes: list[float] = []
    for one in wanted:
        if named := [
            c for c in legend if isinstance(one, str) and folded(legend[c]) == folded(one)
        ]:
            wanted_codes += named
        elif _is_whole(one):
            wanted_codes.append(_code(one))
            if len(codes) and wanted_codes[-1] not in codes and wanted_codes[-1] not in legend:
                message = f"{name!r} has no class {one} here to exclude. Check that code."
                warnings.warn(message, InputWarning, stacklevel=3)
        elif legend:
            near = difflib.get_close_matches(str(one), legend.values(), 1)
            raise InputError(
                f"{name!r} has no class called {one!r} to exclude."
                f"{''.join(f' Did you mean {guess!r}?' for guess in near)} "
                f"It has: {listed(legend.values(), 50)}."
            )
        else:
            raise InputError(
                f"{name!r} has no names for its classes, so {one!r} cannot be excluded. Give its "
                "legend, or the class's code."
            )
    return tuple(sorted(set(wanted_codes)))


def _legend(rows: Sequence[Sequence[Any]], codes: Array, where: str) -> Legend:
    """Read a legend from some rows.

    The columns are told by what they hold, since legends agree on no headings.
    """
    cells = [[" ".join(str("" if cell is None else cell).split()) for cell in row] for row in rows]
    body = [row for row in cells if any(map(_is_whole, row))]
    if not body or (width := max(map(len, body))) < 2:
        return {}
    above = [row for row in cells[: cells.index(body[0])] if any(row)]
    header = [*(above[-1] if above else []), *[""] * width]
    columns = [[row[k] if k < len(row) else "" for row in body] for k in range(width)]

    def as_codes(k: int) -> tuple[int, int]:
        in_column = {_code(cell) for cell in columns[k] if _is_whole(cell)}
        return len(in_column & set(codes)), len(in_column)

    def as_names(k: int) -> tuple[int, bool]:
        return len({c for c in columns[k] if not _NO_NAME.fullmatch(c)}), bool(
            _NAMING.search(header[k])
        )

    keys, legend = max(range(width), key=as_codes), Legend()
    names = max((k for k in range(width) if k != keys), key=as_names)
    for cell, text in zip(columns[keys], columns[names], strict=True):
        if text and _is_whole(cell) and legend.setdefault(_code(cell), text) != text:
            raise InputError(f"{where} gives the code {cell} two names. Keep one.")
    return legend if as_names(names)[0] else {}


def _is_whole(cell: object) -> bool:
    return bool(_WHOLE.fullmatch(str(cell).strip())) and _code(cell).is_integer()


def _code(cell: object) -> float:
    return float(str(cell).replace(",", "."))
