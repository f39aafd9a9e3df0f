"""A composition in the cells of a map, or in the pixels of a table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ...bags.data import BagData
from ...bags.parts import check_cells
from ...compute import Arrays, each_tile
from ...geometry.grid import Grid, to_xarray
from ...geometry.polygons import partition
from ...geometry.tiles import MapCutter, MapTile
from ...protocols import Model
from ...tabular.rows import Array, distinct, hashed, sum_matrix
from ..bands import band_dims, stacked_bands
from ..cells import MapPieces
from ..integration import landscape_of
from .draws import Margins, PartDraws, PartsIntegrator, each_time
from .statistics import PartMoments

_HELD, _AT_ONCE = 2**25, 2**23  # values of draws: from which the margins are found; and in a run
_FEWEST_SAMPLED = 64  # cells of a region


def part_maps(
    model: Model, bags: BagData, grid: Grid, level: float, whole_numbers: bool, *drawing: Any
) -> tuple[xr.Dataset, Array]:
    """Return the maps of a composition, and their sum over each bag's region."""
    check_cells(bags, grid.whole.size)
    parts, wholes, sums = {}, {}, []
    for keys, integrator in each_time(model, bags, *drawing, cells=grid.whole.size):
        cutter = _cutter(integrator, grid)
        source = MapPieces(cutter, cutter.tiling().tiles, grid.whole.size)
        of_parts, of_whole, by_region = part_statistics(integrator, source, level, whole_numbers)
        for k, key in enumerate(keys):
            maps = {name: values[:, k].reshape(grid.shape) for name, values in of_parts.items()}
            parts[key] = to_xarray(maps, grid)
        wholes[keys[0][1:]] = to_xarray(
            {k: v.reshape(grid.shape) for k, v in of_whole.items()}, grid
        )
        sums.append(by_region.T.ravel())
    dims = band_dims(bags)
    dataset = stacked_bands(parts, dims).assign(stacked_bands(wholes, dims[1:]).data_vars)
    return dataset, np.concatenate(sums)


def sample_part_maps(
    model: Model, bags: BagData, grid: Grid, noise: bool, *drawing: Any
) -> xr.DataArray:
    """Draw whole maps of every part, [draw, target, (time,) y, x]."""
    frame, parts, size = to_xarray({}, grid), {}, grid.whole.size
    for keys, integrator in each_time(model, bags, *drawing, cells=size, for_moments=False):
        cutter = _cutter(integrator, grid)
        drawn = all_draws(integrator, MapPieces(cutter, cutter.tiling().tiles, size), "Drawing")
        counts = integrator.counts(drawn, noise=noise, exact=True)
        group, first = distinct(drawn.overlaps.cell)
        into, cell = sum_matrix(group, np.ones(len(group))), drawn.overlaps.cell[first].clip(min=-1)
        for k, key in enumerate(keys):
            maps = np.full((integrator.draws, size + 1), np.nan)  # the last is off the grid
            maps[:, cell] = (into @ counts[:, k]).T
            shaped = ("draw", "y", "x"), maps[:, :-1].reshape(-1, *grid.shape)
            parts[key] = frame.assign(draws=shaped)
    return stacked_bands(parts, band_dims(bags))["draws"].transpose("draw", ...)


def _cutter(integrator: PartsIntegrator, grid: Grid) -> MapCutter:
    landscape = landscape_of(integrator.first)
    atoms, members = partition(grid.in_pixels(landscape.regions.loc[integrator.first.ids]))
    integrator.divide(members)
    return MapCutter.for_grid(landscape, atoms, grid)


def all_draws(integrator: PartsIntegrator, source: MapPieces, label: str) -> PartDraws:
    """Return the draws at every intersection."""

    def task(tile: Any) -> Any:
        return {"draws": [*map(integrator.at, source.cutter(tile))]}

    each: Any = each_tile(label, task, source.tiles, here=True)
    return PartDraws.joined([drawn for arrays in each for drawn in arrays["draws"]])


def part_statistics(
    integrator: PartsIntegrator, source: MapPieces, level: float, whole_numbers: bool
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """Return the cells' statistics of the parts [C, K] and of the whole [C], and the regions' sums.

    A map whose draws are too many to hold is read twice: for the margins, in a sample of each
    region's cells, and then a run at a time. The means are raked again, and so are exact.
    """
    size = 2 * (1 + integrator.draws) * len(integrator.names)  # of the draws of one cell
    weights, cells = _atom_sizes(integrator, source)
    most = (
        max(_HELD // size // len(cells), _FEWEST_SAMPLED) if cells.sum() * size > _HELD else np.inf
    )
    chance = np.minimum(most / cells.clip(min=1), 1)

    def sampled(tile: Any) -> Iterator[MapTile]:
        for pieces in source.cutter(tile):
            # A heavy cell is the more likely, so that a region's few people are not missed.
            group = distinct(pieces.cell, pieces.atom)[0]
            heavy = (
                np.bincount(group, pieces.weight)[group]
                * (cells / weights.clip(min=1e-300))[pieces.atom]
            )
            own = np.minimum(chance[pieces.atom] * np.maximum(heavy, 1), 1)
            if (kept := hashed(pieces.cell) / 2**63 < own).any():
                yield pieces._replace(weight=pieces.weight / own).take(kept)

    sample = all_draws(integrator, source._replace(cutter=sampled), "Adding up")
    margins = integrator.margins(sample)

    def task(tile: Any) -> Any:
        runs = (run for pieces in source.cutter(tile) for run in _runs(pieces, _AT_ONCE // size))
        return {"runs": [_moments(integrator, integrator.at(run), margins) for run in runs]}

    if (chance == 1).all():
        runs = [_moments(integrator, sample, margins)]
    else:
        each: Any = each_tile("Mapping", task, source.tiles, here=True)
        runs = [run for arrays in each for run in arrays["runs"]]
    fields = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
    return _statistics(integrator, fields, source.cells, level, whole_numbers)


def _atom_sizes(integrator: PartsIntegrator, source: MapPieces) -> Array:
    """Return each atom's weight, and its number of cells."""
    sizes = np.zeros((2, count := integrator.members.shape[1]))
    for pieces in (pieces for tile in source.tiles for pieces in source.cutter(tile)):
        sizes[0] += np.bincount(pieces.atom, pieces.weight, count)
        sizes[1] += np.bincount(pieces.atom[distinct(pieces.cell, pieces.atom)[1]], None, count)
    return sizes


def _runs(pieces: MapTile, most: int) -> Iterator[MapTile]:
    """Cut some pieces into runs of at most so many whole cells."""
    run = distinct(pieces.cell)[0] // max(most, 1)
    return map(pieces.take, np.split(run.argsort(kind="stable"), np.bincount(run).cumsum()[:-1]))


def _moments(integrator: PartsIntegrator, drawn: PartDraws, margins: Margins) -> Arrays:
    """Reduce the draws of some whole cells: to means by intersection, and variances by cell."""
    drawn = integrator.met(drawn, margins)
    (cell, atom, weight, *_), whole = drawn.overlaps, drawn.whole[..., 1:].astype(np.float32)
    counts, (group, first) = whole[:, None] * drawn.shares[..., 1:], distinct(cell)
    means = {"whole": whole[:, 0].mean(-1, float), "counts": counts[:, :, 0].mean(-1, float)}
    if len(first) < len(group):
        into = sum_matrix(group, np.ones(len(group), np.float32))
        counts = (into @ counts.reshape(len(group), -1)).reshape(-1, *counts.shape[1:])
    else:
        counts = counts[first]
    whole = counts.sum(axis=1, keepdims=True)
    variances = {"variance": counts, "of_whole": whole, "of_shares": counts / whole.clip(min=1e-30)}
    for name, draws in variances.items():  # the surface's errors and the scatter are uncorrelated
        smooth, real = draws[:, :, 0], draws[:, :, 1]
        variances[name] = smooth.var(axis=-1) + np.mean((real - smooth) ** 2, axis=-1)
    return {"cell": cell, "atom": atom, "weight": weight, "cells": cell[first]} | means | variances


def _statistics(
    integrator: PartsIntegrator, fields: Arrays, size: int, level: float, whole_numbers: bool
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    cell, atom, weight, cells = (fields[name] for name in ("cell", "atom", "weight", "cells"))
    counts = integrator.expected(weight, atom, fields["whole"], fields["counts"])
    order = cells.argsort()
    into = sum_matrix(order[np.searchsorted(cells[order], cell)], np.ones(len(cell)), len(cells))
    by_region = integrator.by_region(atom, np.ones(len(atom)))
    sums = by_region @ counts

    # Sampling noise, less what each known margin takes of it.
    whole, known = counts.sum(axis=1, keepdims=True), ~np.isnan(integrator.ends[0, :, :1])
    shares = counts / whole.clip(min=1e-300)
    noise = counts * (1 - shares)
    noise *= 1 - noise * (by_region.T @ (known / (by_region @ noise).clip(min=1e-300)))
    of_whole = whole * (1 - whole * (by_region.T @ (known / (by_region @ whole).clip(min=1e-300))))
    noise, of_whole = noise.clip(min=0), of_whole.clip(min=0) * bool(integrator.whole)
    mean = into @ counts
    people = mean.sum(axis=1, keepdims=True)
    moments = PartMoments(
        mean,
        fields["variance"] + into @ (noise + of_whole * shares**2),
        fields["of_shares"] + into @ noise / (people * people.clip(min=1)).clip(min=1e-300),
        (fields["of_whole"] + into @ of_whole)[:, 0] if integrator.whole else None,
        into @ weight if integrator.is_within_weights else None,
        into @ (by_region.T @ integrator.most),
    )
    of_parts = moments.of_parts(level)
    if whole_numbers:
        of_parts["whole"] = into @ integrator.rounded(counts, cell, atom)

    def placed(statistics: Arrays) -> Arrays:
        maps = {name: np.full((size, *v.shape[1:]), np.nan) for name, v in statistics.items()}
        for name, values in statistics.items():
            maps[name][cells[cells >= 0]] = values[cells >= 0]
        return maps

    return placed(of_parts), placed(moments.of_whole(level)), sums
