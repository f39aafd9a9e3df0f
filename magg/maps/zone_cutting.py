"""The pieces of a landscape under some zones, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import geopandas as gpd
import numpy as np
import shapely

from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.projection import near
from ..geometry.tiles import MapTile, Tiling
from ..geometry.zoning import Parcels, ZoneIndex
from ..tabular.rows import Array

_PIECES_AT_ONCE = 2**17
_SIDE = 512  # pixels, of a tile


def zones_on_grid(zones: gpd.GeoSeries, landscape: Landscape) -> Array:
    """Return zones in the pixel coordinates of a landscape. Those far from it are empty."""
    shapes = landscape.grid.in_pixels(near(zones, landscape.regions))
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = shapely.Polygon()
    return shapes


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
