"""Joint draws of the real values of whole maps."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..bags.data import BagData
from ..bags.ragged import Array, distinct
from ..io.labelled import to_xarray
from ..io.partition import partition
from ..io.target import target_grid
from .conservation import Adjustment
from .noise import scattered
from .parts import Integrator, Parts, landscape_of, patches, shares, summing
from .surface import Model


def sample_maps(
    model: Model,
    bags: BagData,
    draws: int,
    *,
    grid: Any = None,
    resolution: float | None = None,
    conserve: bool | None = None,
    noise: bool = True,
    seed: int = 0,
) -> xr.DataArray:
    """Posterior draws of the map, [draw, y, x]. The options are those of `disaggregate`.

    With `conserve` each draw adds up to the observations. Without `noise` the draws are of the
    smooth surface, not of real cells.
    """
    bags = model.aligned(bags)
    landscape = landscape_of(bags)
    target = target_grid(landscape, grid, resolution)
    atoms, members = partition(target.in_pixels(landscape.regions.loc[bags.ids]))
    integrator = Integrator(model, bags, draws, conserve, seed, mirrored=False)
    tiles = [integrator.parts(p, i) for i, p in enumerate(patches(landscape, atoms, target))]
    parts = Parts.joined(tiles)
    value = realised(integrator, bags, members, parts, noise)

    group, first = distinct(parts.cell)
    amount = bags.kind in ("count", "total")
    weights = parts.weight if amount else shares(group, parts.weight, parts.pixels)
    maps = np.full((draws, target.whole.size + 1), np.nan)  # the last takes what is off the grid
    maps[:, parts.cell[first]] = (summing(group, weights) @ value).T
    frame = to_xarray({}, target)
    samples = maps[:, :-1].reshape(draws, *target.shape)
    array = xr.DataArray(samples, frame.coords, ("draw", "y", "x"), name=bags.response)
    return array.rio.write_crs(target.crs, inplace=True)


def realised(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    parts: Parts,
    noise: bool = True,
) -> Array:
    """Draws [n, S] of each part's real mean rate, proportion or value."""
    rng, count = np.random.default_rng([integrator.seed, 2**31]), members.shape[1]
    by_atom, weight = summing(parts.atom, parts.weight, count), parts.weight[:, None]
    value = parts.value[:, 1:].astype(float)
    if noise:
        value = scattered(bags.kind, value, parts.scatter[:, None], rng)
    fixed = np.zeros(count, bool)
    if integrator.conserve:
        adjustment = Adjustment.to_match(bags, members, by_atom.sum(axis=1), by_atom @ value)
        value, fixed = adjustment.of(value, parts.atom), members[bags.is_observed].sum(axis=0) > 0
    if not (noise and bags.kind == "count"):
        return value
    counts, order = value * weight, np.argsort(parts.atom, kind="stable")
    for atom, rows in enumerate(np.split(order, np.cumsum(np.bincount(parts.atom))[:-1])):
        if len(rows):
            counts[rows] = _dealt(counts[rows], rng) if fixed[atom] else rng.poisson(counts[rows])
    return counts / np.where(weight > 0, weight, np.inf)


def _dealt(expected: Array, rng: np.random.Generator) -> Array:
    """Each column's total dealt out to its rows. A total that is not whole keeps its value."""
    total = expected.sum(axis=0)
    whole = np.ceil(total - 1e-6 * total.clip(max=1)).astype(np.int64)
    chances = (expected / total.clip(min=1e-300)).T
    return rng.multinomial(whole, chances).T * (total / whole.clip(min=1))
