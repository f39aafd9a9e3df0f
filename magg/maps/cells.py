"""The statistics of every cell, from two passes over the tiles: one to add up, one to adjust."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from ..arrays import Array, distinct, group_shares, sum_matrix
from ..bags.data import BagData
from ..geometry.landscape import MapTile
from ..io.writing import blank
from ..kinds.base import KINDS, Kind
from .conservation import Adjustment
from .integration import Integrator, Intersections, mean_of

_KEPT_BYTES = 2**28  # of draws kept between the two passes; any more are computed again


def cell_statistics(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    source: Callable[[], Iterable[MapTile]],
    size: int,
    level: float,
) -> tuple[dict[str, Array], Array]:
    """Every cell's statistics, and each region's mapped value."""
    # A map far too large to keep keeps nothing: a small part of it would save little time.
    count, room = (
        members.shape[1],
        _KEPT_BYTES * (2 * size * integrator.surface.draws < _KEPT_BYTES),
    )
    kept: dict[int, Intersections] = {}
    kind = KINDS[bags.kind]

    def summed(number: int, tile: MapTile) -> tuple[int, Intersections, Array, Array, Array]:
        intersections = integrator.integrate(tile, number)
        atoms, atom = np.unique(intersections.atom, return_inverse=True)
        by_atom = sum_matrix(atom, intersections.weight)
        sizes = by_atom @ np.column_stack(
            [np.ones(len(atom)), intersections.weight * intersections.scatter]
        )
        return number, intersections, atoms, by_atom @ intersections.value, sizes

    def finished(number: int, tile: MapTile | None) -> tuple[Array, dict[str, Array], Array]:
        intersections = kept.pop(number) if number in kept else integrator.integrate(tile, number)  # type: ignore[arg-type]
        value = (
            intersections.value
            if adjustment is None
            else adjustment.of(intersections.value, intersections.atom)
        )
        mean = mean_of(kind, value)
        scatter = _scatter(kind, intersections, mean, totals[intersections.atom], adjustment)
        amounts = sum_matrix(intersections.atom, intersections.weight, count) @ np.column_stack(
            [mean, 0 * mean + 1]
        )
        intersections = intersections._replace(value=value, scatter=scatter)
        return *_statistics(kind, intersections, mean, level), amounts

    adjustment, totals = None, np.zeros((count, 4))  # weight, amount, scatter, and if it is fixed
    if integrator.conserve:
        sums = np.zeros((count, 1 + integrator.surface.draws))
        for number, intersections, atoms, amounts, sizes in _in_threads(
            summed, enumerate(source())
        ):
            sums[atoms] += amounts
            totals[atoms, 0:3:2] += sizes
            if (room := room - intersections.value.nbytes) > 0:
                kept[number] = intersections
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
    intersections: Intersections,
    mean: Array,
    totals: Array,
    adjustment: Adjustment | None,
) -> Array:
    """The variance of each intersection's real mean, less what its region's value takes away."""
    weight = np.where(intersections.weight > 0, intersections.weight, np.inf)
    sampling = kind.sampling_variance(mean) / weight
    if adjustment is None:
        return intersections.scatter + sampling
    whole_weight, whole_amount, whole_scatter, fixed = totals.T
    gain = (
        (adjustment.gain[:, 1:].mean(axis=1) ** 2)[intersections.atom] if kind.multiplicative else 1
    )
    own = gain * intersections.scatter + sampling
    whole = gain * whole_scatter + kind.sampling_variance(whole_amount)
    # The intersection's move for each unit of the region's excess.
    pull = 1 / np.where(whole_weight > 0, whole_weight, np.inf)
    if kind.multiplicative:
        pull = mean / np.where(whole_amount > 0, whole_amount, np.inf)
    conserved = own * (1 - 2 * pull * intersections.weight) + pull**2 * whole
    return np.where(fixed, conserved.clip(min=0), own)


def _statistics(
    kind: Kind, intersections: Intersections, mean: Array, level: float
) -> tuple[Array, dict[str, Array]]:
    group, first = distinct(intersections.cell)
    average = sum_matrix(group, group_shares(group, intersections.weight, intersections.pixels))
    value = intersections.value if len(first) == len(group) else average @ intersections.value
    rate, scatter = average @ mean, average.power(2) @ intersections.scatter
    value -= rate[:, None]
    smooth = np.einsum("ns,ns->n", value[:, 1:], value[:, 1:]) / (value.shape[1] - 1)
    scatter = kind.cell_scatter(rate, smooth, scatter)
    size = np.bincount(group, intersections.weight) if kind.extensive else 1.0
    mean, sd, surface_sd = size * rate, size * np.sqrt(smooth + scatter), size * np.sqrt(smooth)
    found = {"mean": mean, "sd": sd}
    found["lower"], found["upper"] = kind.limits(mean, sd, level, real=True)
    found["surface_sd"] = surface_sd
    found["surface_lower"], found["surface_upper"] = kind.surface_limits(mean, surface_sd, level)
    return intersections.cell[first], found | ({"rate": rate} if kind.extensive else {})
