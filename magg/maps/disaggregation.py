"""`disaggregate`: the mean, sd and interval of every cell."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from ..arrays import Array, distinct, group_shares, sum_matrix
from ..bags.data import BagData
from ..covariances.bases import ROWS
from ..errors import InputError
from ..geometry.grid import to_xarray
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import MapTile, map_tiles
from ..io.rasters import read_grid
from ..io.writing import blank
from ..kinds import Kind, Mean
from ..kinds.base import tail_of
from ..protocols import Mappable, Model, require
from .bands import bags_by_band, stack_bands
from .conservation import Adjustment
from .integration import Integrator, Intersections, landscape_of, mean_of
from .signs import warn_below_zero

_KEPT_BYTES = 2**28  # of draws kept between the two passes; any more are computed again


def disaggregate(
    model: Model,
    bags: BagData,
    *,
    grid: Any = None,
    resolution: float | None = None,
    conserve: bool | None = None,
    latent: bool = False,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> xr.Dataset:
    """Map a fitted model over the regions of `bags`, a tile at a time.

    Args:
        grid: a raster (a path or an xarray) whose grid is copied. Default: the finest covariate's.
        resolution: or a cell size, in the units of the regions' CRS.
        conserve: whether the map adds up to the observations. Default: unless they have
            standard errors.
        latent: whether to map f itself: for counts the log of the rate for each unit of weight,
            for proportions the logit or the probit. It is not conserved.
        level: the probability that an interval holds.
        draws: of the posterior. An sd has a relative error near 1 / sqrt(2 draws).

    Returns:
        `mean`, `sd`, `lower` and `upper` of each cell's real value, NaN outside the regions: a
        count for counts and totals. `surface_sd`, `surface_lower` and `surface_upper` leave out
        the scatter of real cells. Counts and totals with weights also have a `rate`.
        `region_value` is the map's sum or mean over each region's own share of the cells, in the
        order of the bags. With several targets or times the maps have those axes too.
    """
    if latent and conserve:
        raise InputError("A latent map has nothing to add up to. Leave out conserve.")
    require(model, Mappable)
    bags = model.aligned(bags)
    output, by_region = output_grid(bags.landscapes, read_grid(grid), resolution), []

    def maps_of(own: BagData) -> xr.Dataset:
        landscape, own = landscape_of(own), replace(own, kind=Mean.name) if latent else own
        atoms, members = partition(output.in_pixels(landscape.regions.loc[own.ids]))
        maps, values = cell_statistics(
            _integrator(model, own, draws, False if latent else conserve, seed, level, latent),
            own,
            members,
            lambda: map_tiles(landscape, atoms, output),
            output.whole.size,
            level,
        )
        if landscape.weights is None:
            maps.pop("rate", None)
        by_region.append(values)
        return to_xarray({k: v.reshape(output.shape) for k, v in maps.items()}, output)

    dataset = stack_bands(bags, maps_of)
    order = np.argsort(np.concatenate(bags.by_target_and_time()))
    dataset["region_value"] = xr.DataArray(np.concatenate(by_region)[order], {"region": bags.ids})
    kind = Mean.name if latent else ", ".join(bags.kinds)
    return dataset.assign_attrs(response=bags.response, kind=kind, level=level)


def predict_pixels(
    model: Model,
    bags: BagData,
    *,
    conserve: bool | None = None,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> pd.DataFrame:
    """`disaggregate` for bags with no geometry: a row for each of their matched pixels, by bag."""
    if len(bands := bags_by_band(bags)) > 1:
        options: Any = {"conserve": conserve, "level": level, "draws": draws, "seed": seed}
        return pd.concat([predict_pixels(model, own, **options) for own in bands.values()])
    require(model, Mappable)
    bags = model.aligned(bags)
    layer = bags.matched("A prediction of pixels")
    weights = layer.weights * (bags.exposure > 0)[layer.bag]
    whole = MapTile(np.arange(len(layer.bag)), layer.bag, layer.values, weights, layer.pixels)
    maps, _ = cell_statistics(
        _integrator(model, bags, draws, conserve, seed, level),
        bags,
        sparse.eye_array(len(bags), format="csr"),
        lambda: (MapTile(*(x[i : i + ROWS] for x in whole)) for i in range(0, len(whole.X), ROWS)),
        len(whole.X),
        level,
    )
    index = bags.index[layer.bag]
    inputs = pd.DataFrame(layer.values, index, list(layer.columns)).drop(columns=list(bags.labels))
    return pd.concat([inputs, pd.DataFrame(maps, index)], axis=1)


def predict_members(
    model: Model, wholes: BagData, members: BagData, parent: Array, seed: int
) -> pd.DataFrame:
    """Bags that make up larger ones, `wholes[parent]`, as the cells of a map of those."""
    layer = members.matched("Splitting regions")
    weights = layer.shares * members.exposure[layer.bag]
    whole = MapTile(layer.bag, parent[layer.bag], layer.values, weights, layer.pixels)
    bags = (slice(*ends) for ends in pairwise(layer.offsets))
    tiles = [MapTile(*(field[rows] for field in whole)) for rows in bags]
    integrator = _integrator(model, wholes, 200, None, seed, 0.95)
    own = sparse.eye_array(len(wholes), format="csr")
    maps, _ = cell_statistics(integrator, wholes, own, lambda: tiles, len(members), 0.95)
    return pd.DataFrame(maps)[["mean", "sd", "lower", "upper"]]


def _integrator(
    model: Model,
    bags: BagData,
    draws: int,
    conserve: bool | None,
    seed: int,
    level: float,
    latent: bool = False,
) -> Integrator:
    tail_of(level)
    if draws < 2:
        raise InputError(f"draws is {draws}. An sd needs 2 or more.")
    return Integrator(model, bags, draws, conserve, seed, latent=latent)


def cell_statistics(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: Callable[[], Iterable[MapTile]],
    size: int,
    level: float,
) -> tuple[dict[str, Array], Array]:
    """Every cell's statistics, and each region's mapped value.

    There are two passes over the tiles: one to add up, and one to adjust.
    """
    count = members.shape[1]
    # A map far too large to keep keeps nothing: a small part of it would save little time.
    room = _KEPT_BYTES * (2 * size * integrator.draws < _KEPT_BYTES)
    kept: dict[int, Intersections] = {}
    kind = integrator.kind

    def summed(number: int, tile: MapTile) -> tuple[int, Intersections, Array, Array, Array]:
        overlaps = integrator.integrate(tile, number)
        atoms, atom = np.unique(overlaps.atom, return_inverse=True)
        by_atom = sum_matrix(atom, overlaps.weight)
        sizes = by_atom @ np.column_stack([np.ones(len(atom)), overlaps.weight * overlaps.scatter])
        return number, overlaps, atoms, by_atom @ overlaps.value, sizes

    def finished(number: int, tile: MapTile | None) -> tuple[Array, dict[str, Array], Array]:
        overlaps = kept.pop(number) if number in kept else integrator.integrate(tile, number)  # type: ignore[arg-type]
        value = (
            overlaps.value if adjustment is None else adjustment.of(overlaps.value, overlaps.atom)
        )
        mean = mean_of(kind, value)
        scatter = _scatter(kind, overlaps, mean, totals[overlaps.atom], adjustment)
        amounts = sum_matrix(overlaps.atom, overlaps.weight, count) @ np.column_stack(
            [mean, 0 * mean + 1]
        )
        overlaps = overlaps._replace(value=value, scatter=scatter)
        return *_statistics(integrator, overlaps, mean, level), amounts

    adjustment, totals = None, np.zeros((count, 4))  # weight, amount, scatter, and if it is fixed
    if integrator.conserve:
        sums = np.zeros((count, 1 + integrator.draws))
        for number, overlaps, atoms, amounts, sizes in _in_threads(summed, enumerate(source())):
            sums[atoms] += amounts
            totals[atoms, 0:3:2] += sizes
            if (room := room - overlaps.value.nbytes) > 0:
                kept[number] = overlaps
        adjustment = Adjustment.to_match(bags, members, totals[:, 0], sums)
        adjusted = adjustment.gain * sums + adjustment.shift * totals[:, :1]
        totals[:, 1] = adjusted[:, 1:].mean(axis=1)
        totals[:, 3] = members[bags.is_observed].sum(axis=0) > 0

    maps: dict[str, Array] = {}
    mapped, tiles = np.zeros((count, 2)), [None] * len(kept) if kept and room > 0 else source()
    for cell, found, amounts in _in_threads(finished, enumerate(tiles)):
        mapped += amounts
        for name, values in found.items():
            if name not in maps:
                maps[name] = blank((size,))
            maps[name][cell[cell >= 0]] = values[cell >= 0]
    if not integrator.latent:
        warn_below_zero(bags, maps["mean"])
    amount, weight = (members @ mapped).T
    return maps, amount if kind.extensive else amount / np.where(weight > 0, weight, np.nan)


def _in_threads(work: Callable[..., Any], items: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    """`work(*item)` in order, with only a few items in hand at once."""
    workers = min(os.cpu_count() or 1, 4)
    with ThreadPoolExecutor(workers) as pool, threadpool_limits(1):
        pending: deque[Future[Any]] = deque()
        for item in items:
            pending.append(pool.submit(work, *item))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _scatter(
    kind: Kind,
    overlaps: Intersections,
    mean: Array,
    totals: Array,
    adjustment: Adjustment | None,
) -> Array:
    """The variance of each intersection's real mean, less what its region's value takes away."""
    weight = np.where(overlaps.weight > 0, overlaps.weight, np.inf)
    sampling = kind.sampling_variance(mean) / weight
    if adjustment is None:
        return overlaps.scatter + sampling
    whole_weight, whole_amount, whole_scatter, fixed = totals.T
    gain = (adjustment.gain[:, 1:].mean(axis=1) ** 2)[overlaps.atom] if kind.multiplicative else 1
    own = gain * overlaps.scatter + sampling
    whole = gain * whole_scatter + kind.sampling_variance(whole_amount)
    # The intersection's move for each unit of the region's excess.
    pull = 1 / np.where(whole_weight > 0, whole_weight, np.inf)
    if kind.multiplicative:
        pull = mean / np.where(whole_amount > 0, whole_amount, np.inf)
    conserved = own * (1 - 2 * pull * overlaps.weight) + pull**2 * whole
    return np.where(fixed, conserved.clip(min=0), own)


def _statistics(
    integrator: Integrator, overlaps: Intersections, mean: Array, level: float
) -> tuple[Array, dict[str, Array]]:
    kind, (group, first) = integrator.kind, distinct(overlaps.cell)
    average = sum_matrix(group, group_shares(group, overlaps.weight, overlaps.pixels))
    value = overlaps.value if len(first) == len(group) else average @ overlaps.value
    rate, scatter = average @ mean, average.power(2) @ overlaps.scatter
    value -= rate[:, None]
    smooth = np.einsum("ns,ns->n", value[:, 1:], value[:, 1:]) / (value.shape[1] - 1)
    scatter = kind.cell_scatter(rate, smooth, scatter)
    size = np.bincount(group, overlaps.weight) if kind.extensive else 1.0
    mean, sd, surface_sd = size * rate, size * np.sqrt(smooth + scatter), size * np.sqrt(smooth)
    found = {"mean": mean, "sd": sd}
    limits = kind.cell_limits if integrator.surface.scatter else partial(kind.limits, real=True)
    found["lower"], found["upper"] = limits(mean, sd, level)
    found["surface_sd"] = surface_sd
    found["surface_lower"], found["surface_upper"] = kind.surface_limits(mean, surface_sd, level)
    found |= {k: integrator.within(v) for k, v in found.items() if not k.endswith("sd")}
    if integrator.masked:
        empty = np.bincount(group, overlaps.weight) == 0
        found = {name: np.where(empty, np.nan, values) for name, values in found.items()}
    return overlaps.cell[first], found | ({"rate": rate} if kind.extensive else {})
