"""Cutting a landscape into layers."""

from collections.abc import Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..errors import InputError, listed
from ..geometry.coverage import covered
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.overview import Overview
from ..geometry.raster import Raster, touched
from ..geometry.zoning import Parcels, ZoneColumn
from ..tabular.rows import Array, distinct, group_means, group_shares, offsets_of
from .data import BagData
from .gaps import GapRules, Gaps, is_hole
from .knowledge import Knowledge
from .layer import Layer
from .mismatches import covered_shares
from .streaming import Survey, sampled_pieces

SPACE = ("x", "y")
_PLACES = 1024  # a region's position is kept at this many places or more, or at every pixel
_WIDE = 256  # pixels
_MOST_OWN = 2**21  # pixels of a raster that is a layer on its own grid, where bags hold a sample
_REACH = 3  # a region with no data of its own may borrow from this many pixels away


def cut_bags(
    landscape: Landscape, known: Knowledge, unused: Set[str], rules: GapRules | None = None
) -> BagData:
    """One bag for each region, with no response yet.

    The `unused` columns are the covariates of other targets. They exclude no ground here, and
    nothing is said of their gaps. With no `rules`, the others' have been judged before.
    """
    excluded = {name: codes for name, codes in known.excluded.items() if name not in unused}
    landscape = replace(landscape, excluded=excluded)
    rasters, exposure, shapes = landscape.covariates, landscape.weights, landscape.regions
    outlines = landscape.grid.in_pixels(shapes)
    parcels = landscape.parcels(outlines, landscape.grid)
    areas = pd.Series(shapely.area(outlines), shapes.index)
    zoned = covered_shares(landscape, parcels, unused, rules)
    used = [one for one in rasters if not isinstance(one, ZoneColumn)]
    used = [one for one in used if unused.isdisjoint(one.columns)]
    surveys = _surveys(landscape, [*used, *[exposure] * hasattr(exposure, "grid")])
    layers, coverage = {}, {}
    for one in rasters:
        if isinstance(one, ZoneColumn):
            coverage[one.name] = zoned[landscape.zoning_of(one)]
        elif one in surveys:
            coverage[one.name] = _judged(one.name, surveys[one], areas, rules)
        elif one in used:
            mask = (
                touched(exposure, one.grid) if exposure and landscape.downsample == "max" else None
            )
            own, survey = _own_layer(one, landscape, mask)
            coverage[one.name] = _judged(one.name, survey, areas, rules)
            if not ((exposure and mask is None) or landscape.excluded):
                layers[one.name] = own
    overlay, overview = _overlay(landscape, outlines, parcels)
    columns = {one.name: one.columns for one in rasters} | {"space": SPACE}
    layers = {name: layers.get(name) or overlay.select(own) for name, own in columns.items()}
    totals = overlay.totals
    if isinstance(exposure, ZoneColumn):
        coverage[f"{exposure.name} (weights)"] = zoned[landscape.zoning_of(exposure)]
    elif exposure:
        if exposure in surveys:
            survey, exact = surveys[exposure], surveys[exposure].totals
        else:
            own, survey = _own_layer(exposure, landscape, fill=False)
            exact = np.bincount(own.bag, own.values[:, 0] * own.pixels, len(own))
        shares = _judged(exposure.name, survey, areas, rules, weights=True)
        coverage[f"{exposure.name} (weights)"] = shares
        if not landscape.excluded:  # its own pixels give the exact weight
            totals = np.where(totals == 0, 0, exact)  # unless it is a sliver that holds no centre
    table = pd.DataFrame(coverage, index=shapes.index)
    return BagData.from_layers(
        layers,
        ids=shapes.index.to_numpy(),
        exposure=totals,
        overlay=overlay,
        categorical=tuple(c for raster in rasters if raster.categorical for c in raster.columns),
        spatial=SPACE,
        knowledge=known,
        landscapes=(replace(landscape, coverage=table, overview=overview),),
    )


def every_pixel(bags: BagData) -> Layer:
    """The overlay of bags of one target and time. If that is a sample, they are cut again."""
    ground, overlay = bags.landscape, bags.matched("A prediction of pixels")
    if ground is None or not ground.sample:
        return overlay
    ground = replace(ground, regions=ground.regions.loc[bags.ids], sample=None)
    outlines = ground.grid.in_pixels(ground.regions)
    whole = _overlay(ground, outlines, ground.parcels(outlines, ground.grid))[0]
    values = np.column_stack([whole.values, np.tile(ground.labels, (len(whole.values), 1))])
    return replace(whole, values=values, columns=overlay.columns).evenly(bags.exposure == 0)


def _surveys(landscape: Landscape, rasters: list[Any]) -> dict[Any, Survey]:
    """Of the rasters that are too large to be layers on their own grids."""
    by_grid: dict[Any, list[Any]] = {}
    for one in rasters if landscape.sample else ():
        # With downsample = "max", a coarser covariate's layer is one that no overlay can give.
        masked = landscape.downsample == "max" and landscape.weights not in (None, one)
        if one.grid == landscape.grid or (one.grid.whole.size > _MOST_OWN and not masked):
            by_grid.setdefault(one.grid.key, []).append(one)
    found = (zip(own, Survey.of(own, landscape, _REACH), strict=True) for own in by_grid.values())
    return {one: survey for pairs in found for one, survey in pairs}


def _overlay(
    landscape: Landscape, outlines: Array, parcels: Parcels
) -> tuple[Layer, Overview | None]:
    """All columns on the landscape's grid, with x and y those of small blocks of it."""
    blocks = np.sqrt(shapely.area(outlines) / _PLACES).astype(int).clip(min=1)
    if landscape.sample:
        whole, overview = sampled_pieces(landscape, parcels)
        own = blocks[whole.owner]
        whole = _at_blocks(whole._replace(row=whole.row // own, column=whole.column // own), True)
    else:
        runs = landscape.pieces_by_run(parcels, np.arange(len(outlines)), blocks)
        whole, overview = OverlayPieces.joined([_at_blocks(run, False) for run in runs]), None
    offsets = offsets_of(np.bincount(whole.owner, minlength=len(outlines)))
    columns = (*landscape.columns, *SPACE)
    zones = whole.zones if whole.zones.size else None
    return Layer(whole.X, whole.weight, whole.pixels, offsets, columns, zones), overview


def _at_blocks(pieces: OverlayPieces, weighted: bool) -> OverlayPieces:
    """A sample's places are averaged by weight, which keeps the means that it was made to have."""
    group, _ = distinct(pieces.row, pieces.column, pieces.owner)
    shares = group_shares(group, pieces.weight, pieces.area) if weighted else pieces.area
    pieces.X[:, -2:] = group_means(group, pieces.X[:, -2:], shares)[group]
    return pieces


def _own_layer(
    raster: Raster, landscape: Landscape, mask: Array | None = None, fill: bool = True
) -> tuple[Layer, Survey]:
    """A raster's pixels on its own grid, and where it has data."""
    bags, shares, holes, distances, gaps = [], [], [], [], 0
    for shape in raster.grid.in_pixels(landscape.regions):
        parts = [_pixels(raster, shape, window, landscape) for window in _windows(shape)]
        row, column, share, area, values, away = map(np.concatenate, zip(*parts, strict=True))
        shares.append(1 - area[away > 0].sum() / area.sum())
        holes.append(area[is_hole(away, share)].sum() / area.sum())
        distances.append(away.min())
        gaps += np.count_nonzero(away)
        if not fill:
            values[away > 0] = 0
        if mask is not None:
            area = area * (away == 0) * mask.take(row * mask.shape[1] + column, mode="clip")
        group, first = distinct(*values.T)
        sums = np.bincount(group, area), np.bincount(group, share)
        span = np.array([0, len(first)])
        bags.append(Layer(values[first].astype(float), *sums, span, tuple(raster.columns)))
    return Layer.concatenate(bags), Survey(*map(np.array, (shares, holes, distances, gaps, ())))


def _windows(shape: shapely.Geometry) -> list[Window]:
    """Two for a shape that lies at both ends of a world map, and else one."""
    whole = Window.around(shapely.bounds(shape))
    if whole.shape[1] > _WIDE:
        half, parts = (whole.left + whole.right) / 2, shapely.get_parts(shape)
        left, _, right, _ = shapely.bounds(parts).T
        if np.minimum(np.abs(left - half), np.abs(right - half)).min() > 0.4 * whole.shape[1]:
            sides = parts[right < half], parts[left > half]
            if sum(map(len, sides)) == len(parts):
                return [Window.around(shapely.total_bounds(side)) for side in sides]
    return [whole]


def _pixels(
    raster: Raster, shape: shapely.Geometry, window: Window, landscape: Landscape
) -> tuple[Array, ...]:
    """A shape's pixels: rows, columns, shares, areas, values, and how far off those were found."""
    position, share = covered(shape, window)
    row, column = np.divmod(position, window.shape[1])
    area = share * raster.grid.areas(window, landscape.plane)[row, column]
    row, column = row + window.top, column + window.left
    return row, column, share, area, *raster.at(row, column)


def _judged(
    name: str, survey: Survey, areas: pd.Series, rules: GapRules | None, weights: bool = False
) -> Array:
    """The covered shares, once any gaps have been refused or warned of. `areas` are by region."""
    if not weights and (survey.distances > _REACH).any():
        raise InputError(
            f"{name!r} has no data in these regions: {listed(areas.index[survey.distances > 0])}. "
            "Give a raster that covers them, or drop them."
        )
    if rules and (count := int(survey.gaps.sum())):
        found = f"{name!r} has no data in {count:,} pixels of {np.sum(survey.shares < 1)} regions"
        gaps = Gaps(found, survey.shares, survey.holes)
        if weights:
            rules.of_weights(gaps, areas)
        else:
            rules.of_covariate(name, gaps, areas)
    return survey.shares
