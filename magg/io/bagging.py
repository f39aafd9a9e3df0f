"""`read_bags`: from polygons and rasters to a `BagData`."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely

from ..bags.data import BagData, Kind
from ..bags.layer import Layer
from ..bags.ragged import Array, distinct, group_means, offsets_of
from ..errors import InputError, InputWarning, listed
from .coverage import covered
from .grid import Window, plane_for
from .landscape import Landscape, Pieces
from .masks import touched
from .rasters import Covariate, Raster, read_raster
from .regions import read_regions, widened

SPACE = ("x", "y")
_PLACES = 1024  # a region's position is kept at this many places or more, or at every pixel
_REACH = 3  # a region with no data of its own may borrow from this many pixels away


def read_bags(
    regions: Any,
    covariates: Any,
    *,
    response: str,
    kind: Kind,
    id: str | None = None,
    table: Any = None,
    weights: Any = None,
    downsample: Literal["mean", "max"] = "mean",
    trials: str | None = None,
    standard_error: str | None = None,
) -> BagData:
    """Cut rasters into one bag for each region, with the exact share of each pixel it covers.

    Each raster becomes a layer on its own grid. A last layer, `space`, holds the pixels' x and y.
    Where a covariate has no data, the nearest pixel that has stands in, with a warning.

    Args:
        regions: polygons, as a path or a GeoDataFrame. They may overlap or nest. For a mean or a
            proportion some may be points, each standing for the finest pixel that holds it.
        covariates: a raster, a list of them or a dict by name: paths, xarrays or `Covariate`s.
        response: the column of observed values. An empty value is predicted, not fitted.
        kind: "count", "total", "mean" or "proportion".
        id: the column that names the regions. Default: the row's index.
        table: a CSV file or DataFrame that holds the responses, joined on `id`.
        weights: a raster of exposure for counts, or of averaging weights. Default: area.
        downsample: how `weights`, such as a crop mask, reach a coarser covariate's pixels. With
            "max", a pixel counts in full if any weight falls in it.
        trials: the column of trials, for a proportion.
        standard_error: the column of known sampling errors, for a mean or a total.
    """
    if downsample not in ("mean", "max"):
        raise InputError(f'downsample is {downsample!r}. Use "mean" or "max".')
    wanted = [name for name in (response, trials, standard_error) if name]
    shapes, known = read_regions(regions, id, wanted, table, points=kind in ("mean", "proportion"))
    rasters = tuple(
        read_raster(covariate, shapes, f"covariate{number}")
        for number, covariate in enumerate(_covariates(covariates), 1)
    )
    names = [raster.name for raster in rasters] + ["space", *SPACE]
    if clash := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The name {listed(clash)} is taken. Give that covariate another name.")
    exposure = None if weights is None else _weights(weights, shapes)
    landscape = Landscape(shapes, rasters, exposure, plane_for(shapes.crs, shapes.total_bounds))
    landscape = replace(landscape, regions=widened(shapes, landscape.finest.grid))

    overlay = _overlay(landscape)
    layers, coverage = {}, {}
    for raster in rasters:
        mask = touched(exposure, raster.grid) if exposure and downsample == "max" else None
        layers[raster.name], coverage[raster.name] = _own_layer(raster, landscape, mask)
        if exposure and mask is None:
            layers[raster.name] = overlay.select(raster.columns)
    layers["space"] = overlay.select(SPACE)
    totals = overlay.totals
    if exposure:
        own, coverage[f"{exposure.name} (weights)"] = _own_layer(exposure, landscape, fill=False)
        totals = np.bincount(own.bag, own.values[:, 0] * own.pixels, len(own))
    return BagData.from_layers(
        layers,
        known[response],
        kind=kind,
        ids=shapes.index.to_numpy(),
        exposure=totals,
        overlay=overlay,
        categorical=tuple(c for raster in rasters if raster.categorical for c in raster.columns),
        spatial=SPACE,
        trials=known[trials] if trials else None,
        standard_error=known[standard_error] if standard_error else None,
        response=response,
        landscape=replace(landscape, coverage=pd.DataFrame(coverage, index=shapes.index)),
    )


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


def _weights(source: Any, shapes: Any) -> Raster:
    raster = read_raster(Covariate(source), shapes, "weights")
    if len(raster.bands) > 1:
        raise InputError(f"The weights {raster.name!r} have {len(raster.bands)} bands. Give one.")
    if (lowest := np.nanmin(raster.bands)) < 0:
        raise InputError(f"The weights {raster.name!r} fall to {lowest:g}. Tag that as nodata.")
    return raster


def _overlay(landscape: Landscape) -> Layer:
    """All columns on the finest raster's grid, with x and y those of small blocks of it."""
    grid, parts = landscape.finest.grid, []
    for shape in grid.in_pixels(landscape.regions):
        block = max(1, int(np.sqrt(shape.area / _PLACES)))
        pieces = Pieces.joined(list(landscape.cut(shape, grid, block)))
        group, _ = distinct(pieces.row, pieces.column)
        pieces.X[:, -2:] = group_means(group, pieces.X[:, -2:], pieces.area)[group]
        parts.append(pieces)
    whole, offsets = Pieces.joined(parts), offsets_of(np.array([len(p.X) for p in parts]))
    columns = (*(c for raster in landscape.covariates for c in raster.columns), *SPACE)
    return Layer(whole.X, whole.weight, whole.pixels, offsets, columns)


def _own_layer(
    raster: Raster, landscape: Landscape, mask: Array | None = None, fill: bool = True
) -> tuple[Layer, Array]:
    """A raster's pixels on its own grid, and the share of each region in which it has data."""
    bags, shares, distances, gaps = [], [], [], 0
    for shape in raster.grid.in_pixels(landscape.regions):
        window = Window.around(shapely.bounds(shape))
        position, share = covered(shape, window)
        row, column = np.divmod(position, window.shape[1])
        area = share * raster.grid.areas(window, landscape.plane)[row, column]
        row, column = row + window.top, column + window.left
        values, away = raster.at(row, column)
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


def _report(name: str, ids: Any, shares: Array, distances: Array, gaps: int, fill: bool) -> None:
    if (distances > _REACH).any():
        raise InputError(
            f"{name!r} has no data in these regions: {listed(ids[distances > _REACH])}. "
            "Give a raster that covers them, or drop them."
        )
    if gaps:
        worst = [f"{ids[b]} ({shares[b]:.1%})" for b in np.argsort(shares)[:3] if shares[b] < 1]
        outcome = "take the nearest value" if fill else "have no weight"
        warnings.warn(
            f"{name!r} has no data in {gaps:,} pixels of {np.sum(shares < 1)} regions; they "
            f"{outcome}. Least covered: {listed(worst)}.",
            InputWarning,
            stacklevel=4,
        )
