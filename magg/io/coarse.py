"""A coarse raster as observations: each of its cells is a region, and a time axis gives times."""

import warnings
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..bags.schema import Response, read_times
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.crs import metres_in_unit
from ..geometry.grid import Grid, Window
from ..geometry.landscape import Landscape
from ..geometry.projection import reproject
from ..geometry.raster import Raster
from ..kinds import KINDS
from ..tabular.rows import Array
from .covariate import Covariate
from .observations import Observations
from .rasters import read_grid
from .readings import Reading, Snapshot
from .scanning import scanned
from .sensors import Sensor
from .series import BandPlace, RasterSeries
from .sources import read_rolled
from .times import Period

PREDICT = "predict"
MOST_CELLS = 2**20  # at one time
_MOST_BLUR = 2  # cells
_PROBES = (np.arange(4) + 0.5) / 4  # across a cell, where a covariate is looked for
_FOR_SHAPES = "table", "layer", "x", "y", "crs", "suppressed", "decimal", "encoding", "sheet"


def response_name(source: Observations) -> str:
    """Return the name of a raster's only variable or band, besides those of its errors."""
    series = RasterSeries(source.source, source.nodata)
    return series.chosen(source.variable, None, _companions(source))


def units_in(source: Observations, response: str) -> str:
    """Return the units that a raster states for a response, if any."""
    series = RasterSeries(source.source, source.nodata)
    name = series.chosen(source.variable, response, _companions(source))
    with next(iter(series.by_time(name).values())).opened() as file:
        return file.units


def read_coarse(
    source: Observations,
    responses: tuple[Response, ...],
    time: str | None,
    covariates: Sequence[Covariate],
) -> Reading:
    """Read the cells of a raster that lie about the `covariates`, at each of its times."""
    _check_options(source, responses)
    places = _places(source, responses)
    times, where = list(places[responses[0].name]), source.where[0]
    if times == [None] and time:
        raise InputError(f"time is {time!r}, and {where} has no time axis. Remove it.")
    periods = [Period(pd.DataFrame(), None)]
    if times != [None]:
        time, (values, dates) = time or "time", read_times(times, where)
        periods = [Period(pd.DataFrame(), None, value, dates, time) for value in values]
    with places[responses[0].name][times[0]].opened() as file:
        own = file.grid
    full, window = _cropped(own, [periods[0].covariate(one, {}) for one in covariates], where)
    tables = [
        {name: _band(at.get(when) or at[None], own, full, window) for name, at in places.items()}
        for when in times
    ]
    held = np.any([np.isfinite(table[one.name]) for table in tables for one in responses], axis=0)
    if not held.any():
        raise InputError(f"{where} has no data about the covariates. Check the CRS of both.")
    if source.blur:
        responses = tuple(_with_errors(one) for one in responses)
        exact = {str(one.standard_error): np.zeros(window.shape) for one in responses}
        tables = [exact | table for table in tables]
    sensors = {"": Sensor(full.cut(window), source.blur)} if source.blur else {}
    row, column = np.nonzero(held | (source.gaps == PREDICT))
    ids = (row + window.top) * full.shape[1] + column + window.left  # row by row from the top left
    shapes = reproject(full.boxes(row + window.top, column + window.left), full.crs).set_axis(ids)
    snapshots = [
        Snapshot(
            period,
            shapes,
            pd.DataFrame({name: band[row, column] for name, band in table.items()}, shapes.index),
            np.ones(len(shapes), bool),
        )
        for period, table in sorted(zip(periods, tables, strict=True), key=lambda p: p[0].value)
    ]
    return Reading(responses, shapes, time, snapshots, sensors)


def covered_cells(landscape: Landscape, is_cell: Array, amounts: bool) -> Array:
    """Say which regions to keep: all but the cells in most of which some raster has no data.

    Cells of `amounts` are kept if it has any, since those of a coast still hold theirs.
    """
    kept, cells = np.ones(len(is_cell), bool), landscape.regions[is_cell]
    for raster in landscape.rasters if len(cells) else ():
        left, top, right, bottom = shapely.bounds(raster.grid.in_pixels(cells)).T[..., None, None]
        with np.errstate(invalid="ignore"):
            places = top + (bottom - top) * _PROBES[:, None], left + (right - left) * _PROBES
        row, column = (np.floor(np.nan_to_num(a, nan=-1e6)).astype(int) for a in places)
        row, column = (a.ravel() for a in np.broadcast_arrays(row, column))
        inside = (row >= 0) & (column >= 0) & (row < raster.grid.shape[0])
        inside &= column < raster.grid.shape[1]
        if raster is not landscape.weights:  # whose gaps may be empty ground
            inside[inside] = raster.at(row[inside], column[inside])[1] == 0
        kept[is_cell] &= inside.reshape(len(cells), -1).mean(axis=1) > (0 if amounts else 0.49)
    if not kept.any():
        raise InputError("The covariates cover no coarse cell. Check the CRS of both.")
    if not kept.all():
        message = (
            f"{np.sum(~kept):,} coarse cells are left out, and off the map, since a covariate has "
            f"no data in {'them' if amounts else 'most of each'}."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return kept


def _check_options(source: Observations, responses: Sequence[Response]) -> None:
    where = source.where[0]
    if keys := [key for key in _FOR_SHAPES if getattr(source, key) is not None]:
        raise InputError(f"{listed(keys)} is for shapes, and {where} is a raster. Remove it.")
    if source.gaps not in (None, PREDICT):
        raise InputError(f'gaps is {source.gaps!r}. Use "{PREDICT}", or leave it out.')
    if source.variable and len(responses) > 1:
        raise InputError("variable is for one response. Name each response after its variable.")
    if source.blur and not 0 < source.blur <= _MOST_BLUR:
        raise InputError(
            f"blur is {source.blur}. Give an sd in the cells of {where}, up to {_MOST_BLUR}: a "
            "footprint's width at half its height, over 2.355 times a cell's."
        )
    if source.blur and not all(KINDS[one.kind].gaussian for one in responses):
        raise InputError(f"blur is for a {KINDS.quoted(lambda kind: kind.gaussian)}. Remove it.")


def _companions(source: Observations) -> list[str]:
    """List the bands that hold errors or trials."""
    given = [one for one in (source.standard_error, source.trials) if one]
    return [name for one in given for name in ([one] if isinstance(one, str) else one.values())]


def _places(
    source: Observations, responses: Sequence[Response]
) -> dict[str, dict[str | None, BandPlace]]:
    """Find each column's band at each time. One with no time serves them all."""
    series, others = RasterSeries(source.source, source.nodata), _companions(source)
    variables = {name: name for one in responses for name in one.columns}
    if len(responses) == 1:
        variables[responses[0].name] = series.chosen(source.variable, responses[0].name, others)
    places = {name: series.by_time(variable) for name, variable in variables.items()}
    times = set(places[responses[0].name])
    if odd := [name for name, at in places.items() if set(at) not in (times, {None})]:
        raise InputError(f"In {source.where[0]}, {listed(odd)} has other times. Give all the same.")
    return places


def _cropped(grid: Grid, covariates: Sequence[Covariate], where: str) -> tuple[Grid, Window]:
    """Return a grid that faces the raster of the least extent, and its window about that one."""

    def area(one: Grid) -> float:
        return abs(one.transform.determinant) * one.whole.size * metres_in_unit(one.crs) ** 2

    others = filter(None, (read_grid(one) for one in covariates if one.is_raster))
    least, window = min([grid, *others], key=area), grid.whole
    if least is not grid:
        frame = shapely.segmentize(shapely.box(0, 0, *least.shape[::-1]), max(least.shape) / 64)
        placed = shapely.transform(frame, least.xy, interleaved=False)
        outline = gpd.GeoSeries([placed], crs=least.crs)
        grid = grid.facing(outline)
        window = grid.window_of(outline).within(grid.whole)
    if not window.size:
        raise InputError(f"{where} does not overlap the covariates. Check the CRS of both.")
    if window.size > MOST_CELLS:
        raise InputError(
            f"{where} has {window.size:,} cells about the covariates, and the limit is "
            f"{MOST_CELLS:,}. Downscale it in parts."
        )
    return grid, window


def _band(place: BandPlace, own: Grid, full: Grid, window: Window) -> Array:
    """Read a window of one band, without its markers. `full` is its `own` grid, perhaps rolled."""
    with place.opened() as file:
        if file.grid != own:
            raise InputError(f"{file.name} is not on one grid throughout. Warp it to one.")
        raster = Raster(file.name, read_rolled(file, full, window), full.cut(window), full)
        raster = scanned(raster, file, every_class=False)[0]
    for text in sorted(file.cautions):
        warnings.warn(Caution.from_text(text), InputWarning, stacklevel=2)
    return raster.read()[place.band].astype(float)


def _with_errors(response: Response) -> Response:
    errors = response.standard_error or f"the errors of {response.name}"
    return response._replace(standard_error=errors)
