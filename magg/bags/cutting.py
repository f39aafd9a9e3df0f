"""Cutting a landscape into layers."""

import warnings
from collections.abc import Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, distinct, group_means, offsets_of
from ..errors import InputError, InputWarning, listed
from ..geometry.coverage import covered
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.raster import Raster, touched
from ..geometry.zoning import Parcels, ZoneColumn
from .data import BagData
from .knowledge import Knowledge
from .layer import Layer
from .mismatches import covered_shares

SPACE = ("x", "y")
_PLACES = 1024  # a region's position is kept at this many places or more, or at every pixel
_WIDE = 256  # pixels
_REACH = 3  # a region with no data of its own may borrow from this many pixels away


def cut_bags(landscape: Landscape, known: Knowledge, unused: Set[str] = frozenset()) -> BagData:
    """One bag for each region, with no response yet.

    The `unused` columns are the covariates of other targets. They exclude no ground here, and
    nothing is said of their gaps.
    """
    excluded = {name: codes for name, codes in known.excluded.items() if name not in unused}
    landscape = replace(landscape, excluded=excluded)
    rasters, exposure, shapes = landscape.covariates, landscape.weights, landscape.regions
    outlines = landscape.grid.in_pixels(shapes)
    parcels = landscape.parcels(outlines, landscape.grid)
    zoned, overlay = (
        covered_shares(landscape, parcels, unused),
        _overlay(landscape, outlines, parcels),
    )
    layers, coverage = {}, {}
    for one in rasters:
        if isinstance(one, ZoneColumn):
            coverage[one.name] = zoned[landscape.zoning_of(one)]
        elif unused.isdisjoint(one.columns):
            mask = (
                touched(exposure, one.grid) if exposure and landscape.downsample == "max" else None
            )
            own, coverage[one.name] = _own_layer(one, landscape, mask)
            if not ((exposure and mask is None) or landscape.excluded):
                layers[one.name] = own
        if one.name not in layers:
            layers[one.name] = overlay.select(one.columns)
    layers["space"] = overlay.select(SPACE)
    totals = overlay.totals
    if isinstance(exposure, ZoneColumn):
        coverage[f"{exposure.name} (weights)"] = zoned[landscape.zoning_of(exposure)]
    elif exposure:
        own, coverage[f"{exposure.name} (weights)"] = _own_layer(exposure, landscape, fill=False)
        if not landscape.excluded:  # its own pixels give the exact weight
            totals = np.bincount(own.bag, own.values[:, 0] * own.pixels, len(own))
            totals[overlay.totals == 0] = 0  # a sliver of weight that holds no pixel's centre
    return BagData.from_layers(
        layers,
        ids=shapes.index.to_numpy(),
        exposure=totals,
        overlay=overlay,
        categorical=tuple(c for raster in rasters if raster.categorical for c in raster.columns),
        spatial=SPACE,
        knowledge=known,
        landscapes=(replace(landscape, coverage=pd.DataFrame(coverage, index=shapes.index)),),
    )


def _overlay(landscape: Landscape, outlines: Array, parcels: Parcels) -> Layer:
    """All columns on the landscape's grid, with x and y those of small blocks of it."""
    blocks, parts = np.sqrt(shapely.area(outlines) / _PLACES).astype(int).clip(min=1), []
    for pieces in landscape.pieces_by_run(parcels, np.arange(len(outlines)), blocks):
        group, _ = distinct(pieces.row, pieces.column, pieces.owner)
        pieces.X[:, -2:] = group_means(group, pieces.X[:, -2:], pieces.area)[group]
        parts.append(pieces)
    whole = OverlayPieces.joined(parts)
    offsets = offsets_of(np.bincount(whole.owner, minlength=len(outlines)))
    return Layer(whole.X, whole.weight, whole.pixels, offsets, (*landscape.columns, *SPACE))


def _own_layer(
    raster: Raster, landscape: Landscape, mask: Array | None = None, fill: bool = True
) -> tuple[Layer, Array]:
    """A raster's pixels on its own grid, and the share of each region in which it has data."""
    bags, shares, distances, gaps = [], [], [], 0
    for shape in raster.grid.in_pixels(landscape.regions):
        parts = [_pixels(raster, shape, window, landscape) for window in _windows(shape)]
        row, column, share, area, values, away = map(np.concatenate, zip(*parts, strict=True))
        shares.append(1 - area[away > 0].sum() / area.sum())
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
    _report(raster.name, landscape.regions.index, np.array(shares), np.array(distances), gaps, fill)
    return Layer.concatenate(bags), np.array(shares)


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


def _report(name: str, ids: Any, shares: Array, distances: Array, gaps: int, fill: bool) -> None:
    if fill and (distances > _REACH).any():
        raise InputError(
            f"{name!r} has no data in these regions: {listed(ids[distances > 0])}. "
            "Give a raster that covers them, or drop them."
        )
    if gaps:
        least = np.argsort(shares, kind="stable")[: max(3, np.count_nonzero(distances))]
        worst = [f"{ids[b]} ({shares[b]:.1%})" for b in least if shares[b] < 1]
        outcome = "take the nearest value" if fill else "have no weight"
        warnings.warn(
            f"{name!r} has no data in {gaps:,} pixels of {np.sum(shares < 1)} regions; they "
            f"{outcome}. Least covered: {listed(worst)}.",
            InputWarning,
            stacklevel=4,
        )
