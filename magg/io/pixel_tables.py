"""Bags from a file of observations and files that hold a row for each pixel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..bags import stacking
from ..bags.data import BagData
from ..bags.geography import Geography
from ..bags.knowledge import Flag, subgroups_of
from ..bags.schema import Response, Time, columns_of, counts_of, read_times
from ..errors import InputError
from ..geometry.crs import crs_of, transformer
from ..geometry.projection import plane_for
from ..tabular.columns import column, has_column, numbers, with_one_spelling
from .classes import are_classes, decided_by, legends_of, whole_values
from .long_tables import wide_table
from .paths import File
from .spreadsheets import TableOptions
from .tables import read_table
from .times import periods


class PixelColumns(NamedTuple):
    """The columns of a pixel table that make one layer."""

    path: File
    columns: list[str]
    name: str | None
    categorical: bool | None
    spatial: bool
    crs: str | None
    options: TableOptions


def read_pixel_tables(
    source: File,
    covariates: Sequence[PixelColumns],
    responses: Sequence[Response],
    *,
    id: str,
    weights: str | None,
    time_column: str | None,
    options: TableOptions,
    like: Any,
    part: str | None = None,
    subgroup: Flag = None,
) -> tuple[BagData, pd.DataFrame | None]:
    """The bags; and the pixel table as it was given, if there is just one."""
    layers, columns, tables, plane = {}, {}, {}, like and like.plane
    for path in dict.fromkeys(c.path for c in covariates):
        of_table = [c for c in covariates if c.path == path]
        numeric = [name for c in of_table if not c.categorical for name in c.columns]
        places = [name for c in of_table if c.spatial for name in c.columns]
        keys = (
            next((k for k in key if k is not None), None)
            for key in zip(*(c.options for c in of_table), strict=True)
        )
        tables[path] = read_table(
            path, id, numeric, [weights] if weights else [], TableOptions(*keys), places=places
        )
    ids = np.concatenate([column(t, id, str(path)).unique() for path, t in tables.items()])
    held: Any = source
    if part:
        held, names, whole = wide_table(source, id, part, tuple(responses), time_column, options)
        responses = [
            responses[0]._replace(name=name, trials=whole, suppressed=None) for name in names
        ]
    known = subgroups_of({one.name: one.kind for one in responses}, subgroup)
    roles: dict[str, Any] = {
        "counts": counts_of(responses),
        "responses": responses,
        "time": time_column,
        "ids": pd.unique(ids),
    }
    observations = read_table(held, id, columns_of(responses), (), options, **roles)
    as_given = {path: table.copy() for path, table in tables.items()}
    spatial = [c for c in covariates if c.spatial]
    if len(spatial) > 1 or any(len(c.columns) != 2 for c in spatial):
        raise InputError("Mark one covariate spatial, with two columns: x, then y.")
    for covariate in covariates:
        names = covariate.columns
        name = covariate.name or ("space" if covariate.spatial else "_".join(names))
        if name in layers:
            raise InputError(f"Two covariates are called {name!r}. Give each its own name.")
        layers[name], columns[name] = covariate.path, names
        if covariate.crs:
            if not covariate.spatial:
                raise InputError(f"{name!r} has a crs and is not spatial. Add spatial = true.")
            plane = _project(
                tables[covariate.path], names, covariate.crs, plane, str(covariate.path)
            )

    classes = [name for c in covariates for name in _classes(c, tables[c.path], decided_by(like))]
    for path, name in ((c.path, name) for c in covariates for name in c.columns if name in classes):
        tables[path] = with_one_spelling(
            tables[path], name, legends_of(like).get(name, {}).values()
        )
    by_time: list[list[BagData]] = [[] for _ in responses]
    for rows, _, time, dates, _ in periods(observations, None, time_column, (str(source), "")):
        now = {path: _at(table, time_column, time) for path, table in tables.items()}
        bags = BagData.from_tables(
            rows,
            {name: now[path] for name, path in layers.items()},
            id=id,
            response=responses[0].name,
            columns=columns,
            weights=weights,
            categorical=classes,
            spatial=spatial[0].columns if spatial else [],
        )
        for parts, one in zip(by_time, responses, strict=True):
            band = stacking.with_response(
                replace(bags, geography=Geography(crs=plane), knowledge=bags.knowledge | known),
                one,
                partial(numbers, rows, where=str(source)),
                one.ranges_in(rows),
            )
            parts.append(
                stacking.with_time(band, Time(time_column, dates), time) if time_column else band
            )
    bags = stacking.stack([*map(stacking.as_one_target, by_time, [r.given_as for r in responses])])
    return bags, next(iter(as_given.values())) if len(tables) == 1 else None


def _classes(covariate: PixelColumns, table: pd.DataFrame, decided: dict[str, bool]) -> list[str]:
    """The columns that hold classes: as they are marked, as they were fitted, or as they look."""
    if covariate.categorical is not None or covariate.spatial:
        return covariate.columns * bool(covariate.categorical)

    def looks_so(name: str) -> bool:
        return are_classes(
            name, whole_values(numbers(table, name, str(covariate.path))), len(table)
        )

    return [c for c in covariate.columns if (decided[c] if c in decided else looks_so(c))]


def _at(pixels: pd.DataFrame, name: str | None, time: float) -> pd.DataFrame:
    """Return the pixels of one time. A table with no time column serves every time."""
    if name is None or not has_column(pixels, name):
        return pixels
    return pixels[read_times(column(pixels, name, "the pixels"), "the pixels")[0] == time]


def _project(table: pd.DataFrame, names: list[str], crs: str, plane: str | None, where: str) -> str:
    source, (x, y) = crs_of(crs), (numbers(table, name, where) for name in names)
    if source.is_geographic and np.nanmax(np.abs(y)) > 90:
        raise InputError(
            f"{names[1]!r} in {where} is no latitude. List x first, and check the crs."
        )
    target = crs_of(plane) if plane else plane_for(source, np.column_stack([x, y]))
    for name, values in zip(names, transformer(source, target).transform(x, y), strict=True):
        table[column(table, name, where).name] = values
    return target.srs
