"""`read_bags`: from regions and their covariates to a `BagData`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS

from ..bags import stacking
from ..bags.cutting import cut_bags
from ..bags.data import BagData
from ..bags.gaps import GapRules
from ..bags.knowledge import Knowledge, Limit, bounds_of
from ..bags.overlay import sample_size
from ..bags.schema import Nodata, Response, Time, responses_of
from ..errors import InputError
from ..geometry.crs import crs_of
from ..geometry.landscape import Landscape
from ..geometry.projection import plane_of
from ..kinds import KINDS
from ..tabular.columns import has_column, numbers
from .landscapes import LandscapeReader
from .paths import FilePath, label
from .regions import read_observations, read_regions
from .spreadsheets import TableOptions
from .times import periods
from .vectors import check_crs_is_used, read_polygons

FEWEST_SAMPLED = 32  # pixels


def read_bags(
    regions: FilePath | gpd.GeoDataFrame,
    covariates: Any = (),
    *,
    response: str | Sequence[str],
    kind: str | Sequence[str],
    id: str | None = None,
    table: FilePath | pd.DataFrame | None = None,
    time: str | None = None,
    weights: Any = None,
    downsample: Literal["mean", "max"] = "mean",
    trials: str | Mapping[str, str] | None = None,
    standard_error: str | Mapping[str, str] | None = None,
    like: Any = None,
    crs: CRS | str | int | None = None,
    minimum: Limit = None,
    maximum: Limit = None,
    pixels: int | Literal["auto", "all"] = "auto",
    given_as: str | Mapping[str, str] | None = None,
    decimal: str | None = None,
    nodata: Nodata = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table_id: str | None = None,
) -> BagData:
    """Read regions and their covariates: the first step to a map.

    Each region becomes a *bag* of the pixels that it covers, with its exact share of each. Every
    raster keeps its own grid and CRS, as a *layer*, and each column of zones is a layer too. A last
    layer, `space`, holds the pixels' x and y. Where a covariate has no data, the nearest pixel or
    zone that has stands in, with a warning. See `Covariate` for large gaps.

    Args:
        regions: polygons, as a path or a GeoDataFrame. They may overlap or nest. For a mean or a
            proportion some may be points, each standing for the finest pixel that holds it.
        covariates: one, a list or a dict by name: rasters as paths or xarrays; a GeoDataFrame of
            zones, each of whose columns is a covariate; or `Covariate`s, which have the options.
        response: the column of observed values, or several: the targets. An empty value is
            predicted, not fitted.
        kind: "count" (people), "total" (tonnes), "mean" (a yield) or "proportion" (from 0 to 1);
            one, or one for each target.
        id: the column that names the regions. Default: the row's index.
        table: a CSV file or DataFrame that holds the responses, joined on `id`. Default: the
            regions hold them.
        time: a column of numbers or ISO dates, in the regions, the table or both. A raster that
            changes is a path with `{time}` in it, a NetCDF file or an xarray with a time axis, or
            a `Covariate` of a dict by time. Default: there is one time.
        weights: exposure for counts, or averaging weights, in any form that a covariate has: a
            raster, one column of zones, or measured shapes. Default: area. A region with no weight
            and a value of 0 is not fitted.
        downsample: how `weights`, such as a crop mask, reach a coarser covariate's pixels. With
            "max", a pixel counts in full if any weight falls in it.
        trials: for a proportion, the column of trials, or a dict of them by target. With it, the
            response is shares or whole successes. Default: unknown.
        standard_error: for a mean or a total, the column of known sampling errors, in the
            response's units; likewise. Default: none.
        like: a fitted model, other bags or a store, on whose plane x, y and areas are measured.
            With it, the response column may be absent. Default: the regions' own CRS if it is true
            there, or else an equal-area one about their middle.
        crs: of regions that have none, such as a Shapefile with no .prj. Default: their own.
        minimum: the least that a mean can be, or 0 for a total; or a dict of them by target. No
            value, draw or limit lies below it. Default: none.
        maximum: the most, likewise. Default: none.
        pixels: about how many each bag holds: a weighted sample of a larger region, with its
            exact weight, means, variances and shares of classes. With "auto" bags hold all, up to
            about two million distinct ones together. Maps and zones use every pixel in any case.
        given_as: for a proportion, whether the response is "shares", "percentages" or "successes";
            or a dict of that by target. Results are shares. Default: its values must tell.
        decimal: "." or ",", for columns in which a number such as 1.204 can be read in two ways.
            Default: that is an error, unless the column or its neighbours settle it.
        nodata: values of the responses that mean "missing". Default: as in `Covariate`.
        encoding: of the `table`. Default: as in `Covariate`.
        sheet: of the `table`. Default: as in `Covariate`.
        table_id: what the `table` calls its ids. Default: as in `Covariate`.

    Returns:
        The bags, for `default_model`, `fit` and `disaggregate`.

    Examples:
        >>> import magg
        >>> districts, _, elevation, _ = magg.simulate.country()
        >>> magg.read_bags(districts, elevation, id="district", response="people", kind="count")
        BagData(70 bags, count 'people'; elevation: 2,500 pixels, space: 2,500 pixels)
    """
    if downsample not in ("mean", "max"):
        raise InputError(f'downsample is {downsample!r}. Use "mean" or "max".')
    if pixels not in ("auto", "all") and not (
        isinstance(pixels, Integral) and pixels >= FEWEST_SAMPLED
    ):
        raise InputError(f'pixels is {pixels!r}. Give {FEWEST_SAMPLED} or more, "auto" or "all".')
    responses = responses_of(response, kind, trials, standard_error, given_as)
    bounds = bounds_of({one.name: one.kind for one in responses}, minimum, maximum)
    where = label(regions, "the regions"), label(table, "the table")
    frame = read_polygons(regions, "the regions", crs=crs, id=id)
    check_crs_is_used(frame, crs, where[0])
    options = TableOptions(decimal, nodata, encoding, sheet, table_id)
    table = None if table is None else read_observations(table, frame, id, responses, time, options)
    known_plane = getattr(getattr(like, "layout", like), "plane", None)
    plane = crs_of(known_plane) if known_plane else plane_of(frame.geometry)

    by_time: dict[Response, list[BagData]] = {one: [] for one in responses}
    reader = LandscapeReader(frame.geometry, covariates, weights, plane, time, like)
    amounts = any(KINDS[one.kind].extensive for one in responses)
    if like is not None and table is None:  # regions that are only to be predicted
        frame = frame.assign(
            **{one.name: np.nan for one in responses if not has_column(frame, one.name)}
        )
    every = list(periods(frame, table, time, where))
    for period in every:
        shapes, known = read_regions(period.regions, id, responses, period.table, where, options)
        if changed := reader.at(period, shapes):
            landscape, knowledge = changed
            sample: Any = None if pixels == "all" else pixels
            if pixels == "auto":
                sample = sample_size(landscape, len(every) * len(responses))
            landscape = replace(landscape, downsample=downsample, sample=sample)
            bags = _cut_for(responses, landscape, bounds | knowledge, reader.rules(amounts))
        for one in responses:
            observed = stacking.with_response(bags[one], one, partial(numbers, known))
            by_time[one].append(
                stacking.with_time(observed, Time(time, period.dates), period.value)
                if time
                else observed
            )
    return stacking.stack([stacking.as_one_target(by_time[one], one) for one in responses])


def _cut_for(
    responses: Sequence[Response], landscape: Landscape, known: Knowledge, rules: GapRules
) -> dict[Response, BagData]:
    """Cut each target's bags. Targets that have the same covariates share one cut."""
    unused = {one: frozenset(known.unused_by(one.name)) for one in responses}
    cuts = {
        columns: cut_bags(landscape, known, columns, rules)
        for columns in dict.fromkeys(unused.values())
    }
    return {one: cuts[columns] for one, columns in unused.items()}
