"""What a source of observations holds at each time, and several sources joined into one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ..bags.schema import Response
from ..errors import InputError, listed
from ..geometry.projection import reproject
from ..tabular.rows import Array
from .sensors import Sensor
from .times import Period


class Snapshot(NamedTuple):
    """The regions of one time, and their values. Both are indexed by id."""

    period: Period
    shapes: gpd.GeoSeries
    values: pd.DataFrame  # the responses' columns, as numbers
    is_cell: Array  # [B]: whether each is a cell of a raster
    source: Array | None = None  # [B], where there are several

    def take(self, rows: Array) -> Snapshot:
        source = None if self.source is None else self.source[rows]
        return Snapshot(
            self.period, self.shapes[rows], self.values[rows], self.is_cell[rows], source
        )


class Reading(NamedTuple):
    """All that was read of one source, or of several."""

    responses: tuple[Response, ...]
    shapes: gpd.GeoSeries  # of all times
    time: str | None
    snapshots: list[Snapshot]
    sensors: Mapping[str, Sensor] = {}  # of the blurred sources, by their names


def joined(readings: Sequence[Reading], names: Sequence[str]) -> Reading:
    """Join the sources of the same responses, in the first one's CRS.

    If an id is in two of them, every id gets its source's name before it.
    """
    first, each = readings[0], list(zip(names, readings, strict=True))
    if len(readings) == 1:
        return first
    if len({(one.time is None, one.snapshots[0].period.dates) for one in readings}) > 1:
        raise InputError(
            f"Of the sources {listed(names)}, some have other sorts of times than others, or none. "
            "Give all of them dates, or all numbers; or pick one time of each."
        )
    ids = [{str(id) for now in one.snapshots for id in now.shapes.index} for one in readings]
    clash = len(set().union(*ids)) < sum(map(len, ids))
    responses = tuple(map(_common, zip(*(one.responses for one in readings), strict=True)))
    crs, by_time = first.shapes.crs, dict[float, list[Snapshot]]()
    for name, reading in each:
        for now in reading.snapshots:
            own = now.shapes.index
            index = pd.Index([source_id(name, id) for id in own] if clash else own, dtype=object)
            shapes = reproject(now.shapes, crs).set_axis(index)
            values = _renamed(now.values, reading.responses, responses).set_axis(index)
            labelled = now._replace(shapes=shapes, values=values, source=np.full(len(own), name))
            by_time.setdefault(now.period.value if first.time else 0, []).append(labelled)
    snapshots = [
        _stacked(by_time[time], first.snapshots[0].period.column) for time in sorted(by_time)
    ]
    shapes = pd.concat([reproject(one.shapes, crs) for one in readings], ignore_index=True)
    sensors = {name: sensor for name, one in each for sensor in one.sensors.values()}
    return Reading(responses, shapes, first.time, snapshots, sensors)


def source_id(source: str, id: object) -> str:
    """Return an id that no other source has."""
    return f"{source}: {id}"


def _common(alike: Sequence[Response]) -> Response:
    """Name the joined columns of one response."""
    name, kind = alike[0][:2]
    trials = f"the trials of {name}" if any(one.trials for one in alike) else None
    errors = f"the errors of {name}" if any(one.standard_error for one in alike) else None
    return Response(name, kind, trials, errors)


def _renamed(
    values: pd.DataFrame, own: Sequence[Response], common: Sequence[Response]
) -> pd.DataFrame:
    """Give a source's columns the joined names. With no errors of its own, it is exact."""
    columns: dict[str, Any] = {}
    for old, new in zip(own, common, strict=True):
        columns |= {name: values[name] for name in (old.name, *old.range_columns) if name in values}
        if new.trials:
            columns[new.trials] = values[old.trials] if old.trials else np.nan
        if new.standard_error:
            columns[new.standard_error] = values[old.standard_error] if old.standard_error else 0.0
    return pd.DataFrame(columns)


def _stacked(parts: list[Snapshot], column: str) -> Snapshot:
    periods, shapes, values, is_cell, sources = zip(*parts, strict=True)
    source = np.concatenate(sources).astype(object)
    tables = pd.concat(shapes), pd.concat(values)
    return Snapshot(periods[0]._replace(column=column), *tables, np.concatenate(is_cell), source)
