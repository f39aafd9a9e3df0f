"""Bags from a config whose covariates are tables of pixels."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..bags import stacking
from ..bags.data import BagData
from ..bags.labels import Time, read_times
from ..bags.tables import column, has_column, numbers
from ..errors import InputError
from ..io.crs import crs_of, transformer
from ..io.periods import periods
from ..io.planes import plane_for
from ..io.responses import columns_of, counts_of, responses_of
from ..io.tables import read_table
from .config import Config


def read_pixel_tables(config: Config, plane: str | None) -> tuple[BagData, pd.DataFrame | None]:
    """The bags; and the table as it was given, if there is just one."""
    given, layers, columns, tables = config.observations[0], {}, {}, {}
    id, responses = str(given.id), responses_of(**given.options())
    weights = given.weights.path.name if given.weights else None
    for path in dict.fromkeys(c.path for c in config.covariates):
        own = [c for c in config.covariates if c.path == path and not c.categorical]
        numeric = [name for c in own for name in c.columns or []]
        tables[path] = read_table(path, id, numeric, optional=[weights] if weights else [])
    ids = np.concatenate([column(t, id, str(path)).unique() for path, t in tables.items()])
    observations = read_table(
        given.path,
        id,
        columns_of(responses),
        counts=counts_of(responses),
        time=given.time,
        ids=pd.unique(ids),
    )
    as_given = {path: table.copy() for path, table in tables.items()}
    spatial = [c for c in config.covariates if c.spatial]
    if len(spatial) > 1 or any(len(c.columns or []) != 2 for c in spatial):
        raise InputError("Mark one covariate spatial, with two columns: x, then y.")
    for covariate in config.covariates:
        names = covariate.columns or []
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

    found: list[list[BagData]] = [[] for _ in responses]
    for rows, _, time, dates, _ in periods(observations, None, given.time, (str(given.path), "")):
        now = {path: _at(table, given.time, time) for path, table in tables.items()}
        bags = BagData.from_tables(
            rows,
            {name: now[path] for name, path in layers.items()},
            id=id,
            response=responses[0].name,
            columns=columns,
            weights=weights,
            categorical=[n for c in config.covariates if c.categorical for n in c.columns or []],
            spatial=spatial[0].columns or [] if spatial else [],
        )
        for parts, one in zip(found, responses, strict=True):
            part = one.on(replace(bags, crs=plane), partial(numbers, rows, where=str(given.path)))
            parts.append(
                stacking.with_time(part, Time(given.time, dates), time) if given.time else part
            )
    bags = stacking.stack([stacking.concatenate(parts) for parts in found])
    return bags, next(iter(as_given.values())) if len(tables) == 1 else None


def _at(pixels: pd.DataFrame, name: str | None, time: float) -> pd.DataFrame:
    """A table with no time column serves every time."""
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
