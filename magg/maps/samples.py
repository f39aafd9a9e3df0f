"""Joint draws of the real values of whole maps."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..arrays import Array, distinct, group_shares, sum_matrix
from ..bags.data import BagData
from ..geometry.grid import to_xarray
from ..geometry.output_grid import output_grid
from ..geometry.polygons import partition
from ..geometry.tiles import map_tiles
from ..io.rasters import read_grid
from ..kinds import KINDS
from ..protocols import Mappable, Model, require
from .conservation import Adjustment
from .integration import Integrator, Intersections, landscape_of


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
    require(model, Mappable)
    bags = model.aligned(bags)
    landscape = landscape_of(bags)
    output = output_grid([landscape], read_grid(grid), resolution)
    atoms, members = partition(output.in_pixels(landscape.regions.loc[bags.ids]))
    integrator = Integrator(model, bags, draws, conserve, seed, antithetic=False)
    tiles = [integrator.integrate(p, i) for i, p in enumerate(map_tiles(landscape, atoms, output))]
    overlaps = Intersections.joined(tiles)
    value = realised(integrator, bags, members, overlaps, noise)

    group, first = distinct(overlaps.cell)
    amount = KINDS[bags.kind].extensive
    weights = overlaps.weight if amount else group_shares(group, overlaps.weight, overlaps.pixels)
    maps = np.full((draws, output.whole.size + 1), np.nan)  # the last takes what is off the grid
    maps[:, overlaps.cell[first]] = integrator.within(sum_matrix(group, weights) @ value).T
    if integrator.masked:
        maps[:, overlaps.cell[first][np.bincount(group, overlaps.weight) == 0]] = np.nan
    frame = to_xarray({}, output)
    samples = maps[:, :-1].reshape(draws, *output.shape)
    array = xr.DataArray(samples, frame.coords, ("draw", "y", "x"), name=bags.response)
    return array.rio.write_crs(output.crs, inplace=True)


def realised(
    integrator: Integrator,
    bags: BagData,
    members: sparse.csr_array,
    overlaps: Intersections,
    noise: bool = True,
    batch: int = 0,
) -> Array:
    """Draws [n, S] of each intersection's real mean. Each `batch` has its own random numbers."""
    rng, count = np.random.default_rng([integrator.seed, 2**31 + batch]), members.shape[1]
    by_atom = sum_matrix(overlaps.atom, overlaps.weight, count)
    weight = overlaps.weight[:, None]
    kind, value = integrator.kind, overlaps.value[:, 1:].astype(float)
    if noise and overlaps.scatter.any():
        value = kind.scatter(value, overlaps.scatter[:, None], rng)
    fixed = np.zeros(count, bool)
    if integrator.conserve:
        adjustment = Adjustment.to_match(bags, members, by_atom.sum(axis=1), by_atom @ value)
        value = adjustment.of(value, overlaps.atom)
        fixed = members[bags.is_observed].sum(axis=0) > 0
    if not (noise and kind.discrete):
        return value
    counts, order = value * weight, np.argsort(overlaps.atom, kind="stable")
    for atom, rows in enumerate(np.split(order, np.cumsum(np.bincount(overlaps.atom))[:-1])):
        if len(rows):
            counts[rows] = kind.sample(counts[rows], fixed[atom], rng)
    return counts / np.where(weight > 0, weight, np.inf)
