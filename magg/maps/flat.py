"""The flat map, which spreads each region's value evenly over its weight. A map has to beat it."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from ..bags.data import BagData
from ..errors import InputWarning, ignoring
from ..geometry.grid import Grid
from ..geometry.polygons import partition
from ..geometry.projection import reproject
from ..geometry.tiles import MapCutter, MapTile
from ..kinds import KINDS
from ..tabular.rows import Array
from .conservation import Conservation
from .integration import landscape_of
from .zone_cutting import ZoneCutter, zones_on_grid


class FlatMap(NamedTuple):
    """Each field has an entry for each cell or zone."""

    values: Array
    coverage: Array  # the share of it that lies in observed regions
    is_given: Array  # whether the observations fix its value


def flat_map(bags: BagData, units: Grid | gpd.GeoSeries) -> FlatMap:
    """Spread the bags of one target and time over a grid's cells, or over some zones.

    Where regions nest, the smaller have their own values, and the rest of the larger what is left.
    """
    bags = replace(bags.observed(), ranges=None)
    landscape = landscape_of(bags)
    grid = units if isinstance(units, Grid) else landscape.grid
    atoms, members = partition(grid.in_pixels(landscape.regions.loc[bags.ids]))
    if isinstance(units, Grid):
        cutter = MapCutter.for_grid(landscape, atoms, grid)
        weight, pixels = _summed(map(cutter, cutter.tiling().tiles), grid.whole.size, len(atoms))
        areas = grid.areas(grid.whole, landscape.plane).ravel()
        into = sparse.eye_array(grid.whole.size, grid.whole.size + 1)
    else:
        zone_atoms, zone_members = partition(zones_on_grid(units, landscape), sliver=1e-6)
        zone_cutter = ZoneCutter.for_zones(landscape, atoms, zone_atoms)
        tiles = map(zone_cutter, zone_cutter.tiling().tiles)
        weight, pixels = _summed(tiles, len(zone_atoms), len(atoms))
        areas = shapely.area(reproject(units, landscape.plane).to_numpy())
        into = zone_members @ sparse.eye_array(len(zone_atoms), len(zone_atoms) + 1)
    whole, kind = weight.sum(axis=0), KINDS[bags.kind]
    usual = np.average(kind.levels(bags), weights=bags.exposure)
    with ignoring(InputWarning):  # that noisy values, taken as they are, disagree
        adjustment = Conservation(bags, members, True, []).of_means(whole, usual * whole)
    weight, amounts = into @ weight, into @ weight @ (adjustment.gain * usual + adjustment.shift)
    size = weight.sum(axis=1)
    values = amounts if kind.extensive else amounts / np.where(size > 0, size, np.nan)
    exact = (members[bags.is_exact].sum(axis=0) > 0) & (whole > 0)
    filled = (weight @ sparse.diags_array(exact / whole.clip(min=1e-300))) > 0.999
    is_given = (size > 0) & (weight.multiply(filled).sum(axis=1) > 0.999 * size)
    return FlatMap(values, (into @ pixels).sum(axis=1) * landscape.unit_area / areas, is_given)


def _summed(tiles: Iterator[Iterator[MapTile]], cells: int, atoms: int) -> list[sparse.csr_array]:
    """Return the weight and the pixels where each cell meets each atom. A last row has the rest."""
    parts = [[sparse.coo_array((cells + 1, atoms))] * 2]
    for tile in chain.from_iterable(tiles):
        places = np.where(tile.cell < 0, cells, tile.cell), tile.atom
        parts.append(
            [sparse.coo_array((v, places), (cells + 1, atoms)) for v in (tile.weight, tile.pixels)]
        )
        for part in parts[-1]:
            part.sum_duplicates()
    return [
        sparse.csr_array(
            (np.concatenate([p.data for p in each]), np.hstack([p.coords for p in each])),
            each[0].shape,
        )
        for each in zip(*parts, strict=True)
    ]
