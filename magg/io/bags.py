"""`read_bags`: from regions and their covariates to a `BagData`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd
from pyproj import CRS

from ..bags import stacking
from ..bags.contradictions import check_sources_agree
from ..bags.cutting import cut_bags
from ..bags.data import BagData
from ..bags.gaps import GapRules
from ..bags.knowledge import Flag, Knowledge, Limit, bounds_of, subgroups_of
from ..bags.overlay import sample_size
from ..bags.parts import check_apart
from ..bags.schema import Nodata, Response, Time
from ..errors import InputError
from ..geometry.crs import crs_of
from ..geometry.landscape import Landscape
from ..geometry.polygons import partition
from ..geometry.projection import plane_of
from ..kinds import KINDS
from ..tabular.columns import distinct_names, has_column, numbers
from .coarse import covered_cells, read_coarse, response_name
from .covariate import Covariate, as_covariates
from .landscapes import LandscapeReader, as_weights
from .long_tables import wide_table
from .observations import Observations, as_observations
from .paths import FilePath, is_path, located
from .readings import Reading, joined
from .regions import read_shapes, read_values
from .sensors import sensor_views
from .spreadsheets import TableOptions

FEWEST_SAMPLED = 32  # pixels


def read_bags(
    regions: Any,
    covariates: Any = (),
    *,
    kind: str | Sequence[str],
    response: str | Sequence[str] | None = None,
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
    suppressed: Sequence[float] | None = None,
    subgroup: Flag = None,
    part: str | None = None,
) -> BagData:
    """Read regions and their covariates: the first step to a map.

    Each region becomes a *bag* of the pixels that it covers, with its exact share of each. Every
    raster keeps its own grid and CRS, as a *layer*, and each column of zones is a layer too. A last
    layer, `space`, holds the pixels' x and y. Where a covariate has no data, the nearest pixel or
    zone that has stands in, with a warning. See `Covariate` for large gaps.

    Args:
        regions: polygons, as a path or a GeoDataFrame, which may overlap or nest; a coarse raster,
            each of whose cells is a region; an `Observations`, which has more options; or a list of
            such sources of the same responses. A point stands for the finest pixel that holds it.
        covariates: one, a list or a dict by name: rasters as paths or xarrays; a GeoDataFrame of
            zones, each of whose columns is a covariate; or `Covariate`s, which have the options.
        kind: "count" (people), "total" (tonnes), "mean" (a yield) or "proportion" (from 0 to 1);
            one, or one for each target. Or "composition": the responses are the parts of a whole.
        response: the column of observed values, or several: the targets. An empty value is
            predicted, not fitted. Default, for a raster: the name of its variable or band.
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
            response is shares or whole successes. For a composition, that of the whole.
            Default: unknown.
        standard_error: the column of known sampling errors, in the response's units; likewise. A
            map meets a value exactly unless this is above 0. Default: none.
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
        suppressed: the least and the most of a count that is withheld, as by * or (D). Cells such
            as <5, >100 and 1-9 give their own range. Default: a withheld count is missing.
        subgroup: whether a count is of its weights' own people, so that no estimate, limit or draw
            exceeds them; or a dict of that by target. Default: it is if no region exceeds them,
            unless they are a mask or expected counts.
        part: for a composition in a long `table`, the column that names each row's part. The
            `response` is then the column of counts. Default: each part has a column of its own.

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
    options = TableOptions(decimal, nodata, encoding, sheet, table_id)._asdict()
    options |= {"trials": trials, "standard_error": standard_error, "given_as": given_as}
    sources = as_observations(
        regions, id=id, table=table, crs=crs, suppressed=suppressed, part=part, **options
    )
    if response is None and not sources[0].is_raster:
        raise InputError("response is missing. Name the column of observed values.")
    response = response_name(sources[0]) if response is None else response
    if (first := sources[0]).part:
        counts = first.responses(response, kind)
        wide, response, whole = wide_table(
            first.table, first.id, first.part, counts, time, first.table_options
        )
        sources[0], kind = replace(first, table=wide, trials=whole, suppressed=None), counts[0].kind
        subgroup = subgroup.get(counts[0].name) if isinstance(subgroup, Mapping) else subgroup
    each = [source.responses(response, kind) for source in sources]
    kinds = {one.name: one.kind for one in each[0]}
    bounds = bounds_of(kinds, minimum, maximum) | subgroups_of(kinds, subgroup)
    if weights is None and any(bounds.subgroups.values()):
        raise InputError("A subgroup needs its population. Give that as the weights.")
    ground = [*as_covariates(covariates), *([] if weights is None else [as_weights(weights)])]
    readings = [
        read_source(source, own, time, ground, len(sources) > 1, like is not None)
        for source, own in zip(sources, each, strict=True)
    ]
    names = _names(sources)
    reading = joined(readings, names)
    known_plane = getattr(getattr(like, "layout", like), "plane", None)
    plane = crs_of(known_plane) if known_plane else plane_of(reading.shapes)
    amounts = any(KINDS[one.kind].extensive for one in reading.responses)
    composed = KINDS[reading.responses[0].kind].composed
    reader = LandscapeReader(
        reading.shapes, covariates, weights, plane, reading.time, like, amounts, composed
    )
    by_target = _bags_by_time(reading, reader, bounds, downsample, pixels)
    targets = []
    for times, alike in zip(by_target, zip(*each, strict=True), strict=True):
        stated = {name: one.given_as for name, one in zip(names, alike, strict=True)}
        targets.append(stacking.as_one_target(times, stated))
        check_sources_agree(targets[-1])
    bags = stacking.stack(targets)
    for band in map(targets[0].__getitem__, targets[0].by_target_and_time()) if composed else ():
        assert band.landscape is not None
        shapes = band.landscape.grid.in_pixels(band.landscape.regions.loc[band.ids])
        check_apart(band.ids, partition(shapes).members)  # now, and not after the fit
    return bags


def read_source(
    source: Observations,
    responses: tuple[Response, ...],
    time: str | None,
    ground: Sequence[Covariate],
    among_others: bool,
    to_predict: bool = False,
) -> Reading:
    """Read one source. A raster is cropped to the `ground`: the covariates and the weights.

    Regions that are only `to_predict` need no responses.
    """
    if source.is_raster:
        return read_coarse(source, responses, time, ground)
    frame = read_shapes(source, responses, time)
    if to_predict and source.table is None:
        absent = (one for one in responses if not has_column(frame, one.name))
        frame = frame.assign(
            **{c: np.nan for one in absent for c in one.columns if not has_column(frame, c)}
        )
    return read_values(source, frame, responses, time, among_others)


def _names(sources: Sequence[Observations]) -> list[str]:
    """Name each source, if there are several."""
    stems = (is_path(one.source) and located(one.source).stem for one in sources)
    pairs = enumerate(zip(sources, stems, strict=True), 1)
    names = (one.name or one.layer or stem or f"source {n}" for n, (one, stem) in pairs)
    return distinct_names(names) if len(sources) > 1 else [""]


def _bags_by_time(
    reading: Reading, reader: LandscapeReader, bounds: Knowledge, downsample: str, pixels: Any
) -> list[list[BagData]]:
    """Cut each target's bags at each time, with their values as they were given."""
    responses, by_target = reading.responses, [list[BagData]() for _ in reading.responses]
    for snapshot in reading.snapshots:
        period = snapshot.period
        if changed := reader.at(period, snapshot.shapes):
            landscape, known = changed[0], bounds | changed[1]
            kept = covered_cells(landscape, snapshot.is_cell, reader.rules().amounts)
            landscape = replace(landscape, regions=landscape.regions[kept], downsample=downsample)
            sample = None if pixels == "all" else pixels
            if pixels == "auto":
                sample = sample_size(landscape, len(reading.snapshots) * len(responses))
            landscape = replace(landscape, sample=sample)
            bags = _cut_for(responses, landscape, known, reader.rules())
        _, _, values, _, source = snapshot.take(kept)
        if changed:
            views = [*sensor_views(reading.sensors, landscape, source)]
        for view, one in product(views, responses):
            values = view.unblurred(values, one, known)
        for one, times in zip(responses, by_target, strict=True):
            observed = stacking.with_response(
                replace(bags[one], source=source),
                one,
                partial(numbers, values),
                one.ranges_in(values),
            )
            if reading.time:
                observed = stacking.with_time(
                    observed, Time(reading.time, period.dates), period.value
                )
            times.append(observed)
    return by_target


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
