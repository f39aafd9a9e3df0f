"""A fine truth to score a map against: a raster's cells, or polygons or points with a column."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from ..bags.data import BagData
from ..bags.schema import time_text
from ..errors import InputError, listed
from ..geometry.grid import Grid
from ..geometry.projection import nearby
from ..geometry.repairs import repaired
from ..kinds.base import KINDS
from ..tabular.columns import has_column, numbers
from ..tabular.rows import Array
from .covariate import Covariate
from .numerals import cleaned
from .observations import Observations
from .paths import label
from .rasters import read_raster
from .series import RasterSeries
from .times import TimeAxis
from .vectors import read_polygons


class Truth(NamedTuple):
    units: Grid | gpd.GeoSeries
    values: Array  # for each cell, row by row, or for each shape


def truths_for(
    bags: BagData, source: Any, column: str | None, target: str | None, time: Any
) -> Iterator[tuple[BagData, str | None, Truth]]:
    """Yield the bags that a truth is of, their time as text, and that truth: once for each time."""
    bags = bags.select(target=target, time=time) if target or time is not None else bags
    if len(bags.by_target()) > 1:
        if column not in bags.by_target():
            raise InputError(f"Name the target that the truth is of: {listed(bags.by_target())}.")
        bags = bags.select(target=column)
    bands = [bags[rows] for rows in bags.by_target_and_time()] if bags.time else [bags]
    times = [band.time and time_text(band.index.get_level_values("time")[0]) for band in bands]
    held = _times_of(source, column, bags.response) if len(bands) > 1 else times
    if not set(held) & set(times):
        raise InputError(f"Name the time that the truth is of: {listed(times)}.")
    for band, when in (
        (band, when) for band, when in zip(bands, times, strict=True) if when in held
    ):
        if band.landscape is None:
            raise InputError("A truth is scored on the ground. Give bags from read_bags.")
        truth = read_truth(source, column, band.response, when, band.landscape.regions)
        least, most = KINDS[band.kind].level_range
        if np.any(truth.values < least) or np.any(truth.values > most):
            raise InputError(
                f"The truth runs from {np.nanmin(truth.values):,.7g} to "
                f"{np.nanmax(truth.values):,.7g}, and a {band.kind} from {least:g} to {most:g}. "
                "Give it in the units of the result."
            )
        if (
            not isinstance(truth.units, Grid)
            and not nearby(truth.units, band.landscape.regions).any()
        ):
            raise InputError("The truth does not overlap the regions. Check the CRS of both.")
        yield band, when, truth


def _times_of(source: Any, column: str | None, response: str) -> list[str | None]:
    """List the times of a truth. Only a raster can have any."""
    if not Observations(source).is_raster:
        return []
    series = RasterSeries(source, None)
    return [*series.by_time(series.chosen(column, response, []))]


def read_truth(
    source: Any, column: str | None, response: str | None, time: str | None, around: gpd.GeoSeries
) -> Truth:
    """Read a truth's `column`, or else that called `response`, `around` some shapes."""
    where = label(source, "the truth")
    if not Observations(source).is_raster:
        frame = read_polygons(source, "the truth")
        if not (column := column or (response if has_column(frame, str(response)) else None)):
            raise InputError(f"Name the column of {where} that holds the truth.")
        values = numbers(cleaned(frame, [column], where), column, where)
        shapes = repaired(frame.geometry, np.arange(len(frame)) + 1, where, points=True)
        return Truth(shapes, values)
    series = RasterSeries(source, None)
    places = series.by_time(series.chosen(column, response, []))
    if len(places) > 1 and not time:
        raise InputError(f"{where} has several times, and the result has none. Give it one.")
    times = [*map(str, places)]
    step = TimeAxis(times, where).step(str(time), "-" in str(time)) if len(places) > 1 else 0
    place = [*places.values()][step]
    raster = read_raster(Covariate(place.source, "the truth", False, place.variable), around, "")
    return Truth(raster.grid, raster.read()[place.band].astype(float).ravel())
