"""Cutting a landscape into bags: a layer for each covariate, and their overlay."""

from collections import defaultdict
from collections.abc import Hashable, Sequence, Set
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from ..errors import InputError, listed
from ..geometry.grid import Grid
from ..geometry.landscape import Landscape
from ..geometry.raster import Raster, touched
from ..geometry.zoning import ZoneColumn
from ..tabular.rows import Array
from .data import BagData
from .gaps import GapRules, Gaps
from .geography import Geography
from .knowledge import Knowledge
from .layer import Layer
from .mismatches import covered_shares
from .overlay import SPACE, TILE_SIDE, cut_overlay
from .survey import REACH, Survey, survey_rasters

_MOST_AS_A_LAYER = 2**21  # pixels of a raster that keeps its own grid, where bags hold a sample
_MOST_MASKED = 2**30  # pixels


def cut_bags(
    landscape: Landscape, known: Knowledge, unused: Set[str], rules: GapRules | None = None
) -> BagData:
    """Cut one bag for each region, with no response yet.

    The `unused` columns are the covariates of other targets. They exclude no ground here, and
    nothing is said of their gaps. With no `rules`, the others' have been judged before.
    """
    excluded = {name: codes for name, codes in known.excluded.items() if name not in unused}
    landscape = replace(landscape, excluded=excluded)
    covariates, weights, ids = landscape.covariates, landscape.weights, landscape.regions.index
    outlines = landscape.grid.in_pixels(landscape.regions)
    parcels = landscape.parcels(outlines, landscape.grid)
    areas = pd.Series(shapely.area(outlines), ids)

    zoned = covered_shares(landscape, parcels, unused, rules)
    shares: dict[Raster | ZoneColumn, Array] = {
        column: zoned[landscape.zoning_of(column)] for column in landscape.zone_columns
    }
    rasters = [one for one in landscape.rasters if one is weights or unused.isdisjoint(one.columns)]
    surveys = _surveys(landscape, rasters)
    for raster in rasters:
        _judge_gaps(raster.name, surveys[raster], areas, rules, weights=raster is weights)
        shares[raster] = surveys[raster].shares

    overlay, overview = cut_overlay(landscape, outlines, parcels)
    layers = {}
    if not (excluded or (weights and landscape.downsample == "mean")):  # else the overlay weighs
        layers = {one.name: surveys[one].layer for one in rasters if one is not weights}
    columns = {one.name: one.columns for one in covariates} | {"space": SPACE}
    exposure = overlay.totals
    if landscape.raster_weights and not excluded:  # its own pixels give the exact weight
        exact = surveys[landscape.raster_weights].totals
        exposure = np.where(exposure == 0, 0, exact)  # unless it is a sliver that holds no centre
    coverage = {
        f"{one.name} (weights)" if one is weights else one.name: shares[one]
        for one in landscape.sources
        if one in shares
    }
    return BagData.from_layers(
        {name: layers.get(name) or overlay.select(names) for name, names in columns.items()},
        ids=ids.to_numpy(),
        exposure=exposure,
        overlay=overlay,
        categorical=tuple(name for one in covariates if one.categorical for name in one.columns),
        spatial=SPACE,
        knowledge=known,
        geography=Geography(
            (replace(landscape, coverage=pd.DataFrame(coverage, ids), overview=overview),)
        ),
    )


def every_pixel(bags: BagData) -> Layer:
    """The overlay of bags of one target and time. If that is a sample, they are cut again."""
    landscape, overlay = bags.landscape, bags.matched("A prediction of pixels")
    if landscape is None or not landscape.sample:
        return overlay
    landscape = replace(landscape, regions=landscape.regions.loc[bags.ids], sample=None)
    outlines = landscape.grid.in_pixels(landscape.regions)
    whole = cut_overlay(landscape, outlines, landscape.parcels(outlines, landscape.grid))[0]
    values = np.column_stack([whole.values, np.tile(landscape.labels, (len(whole.values), 1))])
    return replace(whole, values=values, columns=overlay.columns).with_even_weights(
        bags.exposure == 0
    )


def _surveys(landscape: Landscape, rasters: Sequence[Raster]) -> dict[Raster, Survey]:
    """Survey each raster: as one tile if it can be a layer on its own grid, and else in tiles."""
    surveys, large = {}, defaultdict[Hashable, list[Raster]](list)
    for raster in rasters:
        # With downsample = "max", a coarser covariate's layer is one that no overlay can give.
        masked = landscape.downsample == "max" and landscape.weights not in (None, raster)
        many = raster.grid.whole.size > _MOST_AS_A_LAYER and not masked
        if landscape.sample and (raster.grid == landscape.grid or many):
            large[raster.grid.key].append(raster)
        else:
            mask = _mask_on(raster.grid, landscape) if masked else None
            (surveys[raster],) = survey_rasters([raster], landscape, None, mask)
    for alike in large.values():
        surveys |= zip(alike, survey_rasters(alike, landscape, TILE_SIDE), strict=True)
    return surveys


def _mask_on(grid: Grid, landscape: Landscape) -> Array:
    if landscape.raster_weights is None or grid.whole.size > _MOST_MASKED:
        raise InputError(
            f'downsample = "max" needs {landscape.sources[-1].name!r} to be a raster, and '
            f'covariates of at most {_MOST_MASKED:,} pixels. Use "mean".'
        )
    return touched(landscape.raster_weights, grid)


def _judge_gaps(
    name: str, survey: Survey, areas: pd.Series, rules: GapRules | None, *, weights: bool
) -> None:
    """Refuse a raster's gaps, or warn of them. `areas` are by region."""
    if not weights and (survey.distances > REACH).any():
        raise InputError(
            f"{name!r} has no data in these regions: {listed(areas.index[survey.distances > 0])}. "
            "Give a raster that covers them, or drop them."
        )
    if rules and (count := int(survey.gaps.sum())):
        finding = f"{name!r} has no data in {count:,} pixels of {np.sum(survey.shares < 1)} regions"
        gaps = Gaps(finding, survey.shares, survey.holes)
        if weights:
            rules.judge_weights(gaps, areas)
        else:
            rules.judge_covariate(name, gaps, areas)
