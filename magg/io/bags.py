"""`read_bags`: from polygons and rasters to a `BagData`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import is_not, or_
from typing import Any, Literal

import geopandas as gpd
import numpy as np

from ..bags import stacking
from ..bags.cutting import SPACE, cut_bags
from ..bags.data import BagData
from ..bags.knowledge import Limit, bounds_of
from ..bags.layout import on_plane
from ..bags.schema import Response, Time, responses_of
from ..columns import has_column, numbers
from ..errors import InputError, listed
from ..geometry.crs import crs_of, same_crs
from ..geometry.landscape import Landscape
from ..geometry.projection import plane_of
from ..geometry.raster import Raster
from .legends import knowledge_of
from .rasters import Covariate, read_raster
from .regions import read_observations, read_regions, widened
from .times import periods
from .vectors import check_crs_is_used, label, read_polygons


def read_bags(
    regions: Any,
    covariates: Any,
    *,
    response: str | Sequence[str],
    kind: str | Sequence[str],
    id: str | None = None,
    table: Any = None,
    time: str | None = None,
    weights: Any = None,
    downsample: Literal["mean", "max"] = "mean",
    trials: str | Mapping[str, str] | None = None,
    standard_error: str | Mapping[str, str] | None = None,
    like: Any = None,
    crs: Any = None,
    minimum: Limit = None,
    maximum: Limit = None,
) -> BagData:
    """Cut rasters into one bag for each region, with the exact share of each pixel it covers.

    Each raster becomes a layer on its own grid. A last layer, `space`, holds the pixels' x and y.
    Where a covariate has no data, the nearest pixel that has stands in, with a warning.

    Args:
        regions: polygons, as a path or a GeoDataFrame. They may overlap or nest. For a mean or a
            proportion some may be points, each standing for the finest pixel that holds it.
        covariates: a raster, a list of them or a dict by name: paths, xarrays or `Covariate`s.
        response: the column of observed values, or several: the targets. An empty value is
            predicted, not fitted.
        kind: "count", "total", "mean" or "proportion"; one, or one for each target.
        id: the column that names the regions. Default: the row's index.
        table: a CSV file or DataFrame that holds the responses, joined on `id`.
        time: a column of numbers or ISO dates, in the regions, the table or both. A raster that
            changes is a path with `{time}` in it, a NetCDF file or an xarray with a time axis, or
            a `Covariate` of a dict by time.
        weights: a raster of exposure for counts, or of averaging weights; a `Covariate` can name
            its variable. Default: area. A region with no weight and a value of 0 is not fitted.
        downsample: how `weights`, such as a crop mask, reach a coarser covariate's pixels. With
            "max", a pixel counts in full if any weight falls in it.
        trials: the column of trials, for a proportion; or a dict of them by target.
        standard_error: the column of known sampling errors, for a mean or a total; likewise.
        like: a fitted model, other bags or a store, on whose plane x, y and areas are measured.
            Default: the regions' own CRS if it is true there, or else an equal-area one about
            their middle. With it, the response column may be absent.
        crs: of regions that have none, such as a Shapefile with no .prj.
        minimum, maximum: of a mean, or 0 for a total; or a dict of them by target. No value, draw
            or limit lies beyond them.
    """
    if downsample not in ("mean", "max"):
        raise InputError(f'downsample is {downsample!r}. Use "mean" or "max".')
    responses = responses_of(response, kind, trials, standard_error)
    bounds = bounds_of({one.name: one.kind for one in responses}, minimum, maximum)
    where = label(regions, "the regions"), label(table, "the table")
    frame, given = read_polygons(regions, "the regions", crs=crs, id=id), _covariates(covariates)
    check_crs_is_used(frame, crs, where[0])
    sources = [*given, *([] if weights is None else [as_weights(weights)])]
    table = None if table is None else read_observations(table, frame, id, responses, time)
    known_plane = getattr(getattr(like, "layout", like), "plane", None)
    plane = crs_of(known_plane) if known_plane else plane_of(frame.geometry)

    found: dict[Response, list[BagData]] = {one: [] for one in responses}
    bags = None
    if like is not None and table is None:  # regions that are only to be predicted
        frame = frame.assign(
            **{one.name: np.nan for one in responses if not has_column(frame, one.name)}
        )
    for period in periods(frame, table, time, where):
        shapes, known = read_regions(period.regions, id, responses, period.table, where)
        now = [period.covariate(source) for source in sources]
        if bags is None or period.regions is not frame or any(map(is_not, now, sources)):
            landscape = _landscape(shapes, now[: len(given)], now[len(given) :], plane)
            told = reduce(or_, map(knowledge_of, now, landscape.covariates), bounds)
            landscape = replace(landscape, downsample=downsample, excluded=told.excluded)
            bags = replace(cut_bags(landscape), knowledge=told)
        for one in responses:
            own = stacking.with_response(bags, one, partial(numbers, known))
            found[one].append(
                stacking.with_time(own, Time(time, period.dates), period.value) if time else own
            )
    return stacking.stack([stacking.concatenate(p) if len(p) > 1 else p[0] for p in found.values()])


def stack(*parts: BagData) -> BagData:
    """Several targets as one set of bags. Each keeps its own regions and kind.

    All need the same covariates, in the same order.
    """
    if not parts:
        raise InputError("There is nothing to stack. Give some bags.")
    plane = parts[0].plane
    targets = [bags[rows] for bags in parts for rows in bags.by_target().values()]
    return stacking.stack([_on_plane(stacking.unstacked(bags), plane) for bags in targets])


def _on_plane(bags: BagData, name: str | None) -> BagData:
    """The bags cut again, if their x and y are measured on another plane."""
    if name is None or not bags.landscapes:
        return on_plane(bags, name)
    plane = crs_of(name)
    if all(same_crs(ground.plane, plane) for ground in bags.landscapes):
        return bags
    parts = []
    for own in (bags[rows] for rows in bags.by_target_and_time()):
        assert own.landscape is not None
        ground = replace(own.landscape, plane=plane, labels=())
        again = cut_bags(replace(ground, regions=ground.regions.loc[own.ids]))
        if own.time:
            again = stacking.with_time(again, own.time, own.landscape.labels[0])
        kept = ("layers", "overlay", "exposure", "landscapes")
        parts.append(replace(own, **{name: getattr(again, name) for name in kept}))
    return stacking.concatenate(parts)


def _landscape(
    shapes: gpd.GeoSeries, covariates: list[Covariate], weights: list[Covariate], plane: Any
) -> Landscape:
    rasters = tuple(read_raster(c, shapes, f"covariate{n}") for n, c in enumerate(covariates, 1))
    names = [raster.name for raster in rasters] + ["space", *SPACE]
    if clash := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The name {listed(clash)} is taken. Give that covariate another name.")
    exposure = _weights(weights[0], shapes) if weights else None
    landscape = Landscape(shapes, rasters, exposure, plane)
    return replace(landscape, regions=widened(shapes, landscape.finest.grid))


def _covariates(given: Any) -> list[Covariate]:
    def wrapped(item: Any) -> Covariate:
        return item if isinstance(item, Covariate) else Covariate(item)

    if isinstance(given, Mapping) and not hasattr(given, "data_vars"):
        found = [replace(wrapped(item), name=name) for name, item in given.items()]
    else:
        found = [wrapped(item) for item in (given if isinstance(given, list | tuple) else [given])]
    if not found:
        raise InputError("There are no covariates. Give at least one raster.")
    return found


def as_weights(given: Any) -> Covariate:
    source = given if isinstance(given, Covariate) else Covariate(given)
    return replace(source, name=source.name or "weights") if type(source.source) is dict else source


def _weights(source: Covariate, shapes: Any) -> Raster:
    raster = read_raster(source, shapes, "weights")
    if len(raster.columns) > 1:
        raise InputError(f"The weights {raster.name!r} have {len(raster.columns)} bands. Give one.")
    if isinstance(raster, Raster) and (lowest := np.nanmin(raster.bands)) < 0:
        raise InputError(f"The weights {raster.name!r} fall to {lowest:g}. Tag that as nodata.")
    return raster
