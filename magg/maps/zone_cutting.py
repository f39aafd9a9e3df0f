"""Zones laid over regions, and the pieces of a landscape under them, a tile at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from ..bags.data import BagData
from ..errors import InputWarning, listed
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.polygons import SLIVER, partition
from ..geometry.projection import near, reproject
from ..geometry.tiles import MapTile, Tiling
from ..geometry.zoning import Parcels, ZoneIndex
from ..tabular.rows import Array, sum_matrix
from .integration import Intersections, landscape_of

_PIECES_AT_ONCE = 2**17
_GRAZED = 0.1  # of a region
_SIDE = 512  # pixels, of a tile


def zones_on_grid(zones: gpd.GeoSeries, landscape: Landscape) -> Array:
    """Return zones in the pixel coordinates of a landscape. Those far from it are empty."""
    shapes = landscape.grid.in_pixels(near(zones, landscape.regions))
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = shapely.Polygon()
    return shapes


class ZoneOverlay(NamedTuple):
    """Some zones and the regions of one band, each divided into atoms that do not overlap."""

    landscape: Landscape
    atoms: Array
    members: sparse.csr_array  # [B, A]
    zones: gpd.GeoSeries
    shapes: Array  # the zones, on the landscape's grid
    zone_atoms: Array
    zone_members: sparse.csr_array

    @classmethod
    def from_zones(cls, zones: gpd.GeoSeries, bags: BagData) -> ZoneOverlay:
        landscape = landscape_of(bags)
        regions = partition(landscape.grid.in_pixels(landscape.regions.loc[bags.ids]))
        shapes = zones_on_grid(zones, landscape)
        return cls(landscape, *regions, zones, shapes, *partition(shapes, sliver=1e-6))

    def cutter(self) -> ZoneCutter:
        return ZoneCutter.for_zones(self.landscape, self.atoms, self.zone_atoms)

    def sums(self, cell: Array, pixels: Array) -> tuple[sparse.csr_array, Array]:
        """Return the matrix that adds intersections up by zone, and the zones' coverage."""
        by_atom = sum_matrix(cell.clip(min=0), 1.0 * (cell >= 0), len(self.zone_atoms))
        into = self.zone_members @ by_atom
        pixels, area = into @ pixels, reproject(self.zones, self.landscape.plane).area.to_numpy()
        share = np.nan_to_num(pixels * self.landscape.unit_area / area).clip(max=1)
        return into, np.where((share.round(4) == 0) & (pixels >= 1), share, share.round(4))

    def allocated(self, overlaps: Intersections, ids: Array) -> Intersections:
        """Take the weight off the ground outside the zones, in the atoms that have some inside.

        An atom is only grazed, and keeps its own, if the zones cover little of it and lie mostly in
        others. Borders that were drawn apart do that. `ids` name the regions.
        """
        members, areas = (
            self.members,
            sparse.diags_array(shapely.area(self.shapes)) @ self.zone_members,
        )
        areas = areas.max(axis=0).toarray().ravel()  # of the largest zone that holds each atom
        weight, pixels, count = overlaps.weight, overlaps.pixels, members.shape[1]
        zoned = overlaps.cell >= 0
        covered = np.bincount(overlaps.atom, pixels * zoned, count)
        wanted = covered >= _GRAZED * np.bincount(overlaps.atom, pixels, count)
        wanted[overlaps.atom[zoned & (pixels > 0.5 * areas[overlaps.cell])]] = True
        wanted &= np.bincount(overlaps.atom, weight * zoned, count) > 0
        kept = np.where(~zoned & wanted[overlaps.atom], 0, weight)
        after, before = (members @ np.bincount(overlaps.atom, w, count) for w in (kept, weight))
        partly = after < (1 - SLIVER) * before
        if partly.any():
            message = (
                f"The targets cover only a part of these sources, and get all of their amounts: "
                f"{listed(ids[partly])}. For that part's share alone, give allocate_total=False."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        return overlaps._replace(weight=kept)


@dataclass(frozen=True, eq=False)
class ZoneCutter:
    """Gives the pieces in one tile, with their zones for cells. It is sent to a cluster."""

    landscape: Landscape
    parcels: Parcels
    cell: Array  # these three are by the parcels' owners
    atom: Array
    blocks: Array

    @classmethod
    def for_zones(cls, landscape: Landscape, atoms: Array, zones: Array) -> ZoneCutter:
        """Cut each atom by zones that do not overlap. The rest of an atom has the cell -1."""
        parts, outside = ZoneIndex(zones).filled(atoms)
        cell, atom_areas = np.where(outside, -1, parts.zone), shapely.area(atoms)[parts.owner]
        blocks = np.sqrt(np.minimum(atom_areas / 1024, shapely.area(parts.shapes) / 16))
        parcels = landscape.parcels(parts.shapes, landscape.grid)
        return cls(
            landscape.for_tiles(), parcels, cell, parts.owner, blocks.astype(int).clip(min=1)
        )

    def tiling(self) -> Tiling:
        return Tiling.over(self.parcels.shapes, _SIDE)

    def __call__(self, tile: tuple[Window, Array]) -> Iterator[MapTile]:
        window, near = tile
        landscape, cut = self.landscape, list[OverlayPieces]()
        runs = landscape.pieces_by_run(self.parcels.take(near), self.atom, self.blocks, window)
        for pieces in chain(runs, [None]):
            cut += [pieces] if pieces else []
            if cut and (pieces is None or sum(len(some.X) for some in cut) > _PIECES_AT_ONCE):
                whole = OverlayPieces.joined(cut)
                yield MapTile.from_pieces(
                    landscape, whole, self.cell[whole.owner], self.atom[whole.owner]
                )
                cut = []
