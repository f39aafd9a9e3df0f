"""The pieces in some whole cells of a map, grouped by cell and by intersection.

An intersection is where one cell meets one atom of the regions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, distinct, group_shares
from ..geometry.tiles import MapTile


@dataclass(frozen=True, eq=False)
class Grouping:
    group: Array  # [P], of each piece
    first: Array  # [n], of each group

    def __len__(self) -> int:
        return len(self.first)

    @property
    def single(self) -> bool:
        """Whether each piece is a group of its own."""
        return len(self.first) == len(self.group)

    def summed(self, values: Array) -> Array:
        return values if self.single else np.bincount(self.group, values)

    def shares(self, weight: Array, pixels: Array) -> Array:
        return np.ones(len(weight)) if self.single else group_shares(self.group, weight, pixels)


@dataclass(frozen=True, eq=False)
class Pieces:
    tile: MapTile
    cells: Grouping

    @classmethod
    def of(cls, tile: MapTile, fewest: int) -> list[Pieces]:
        """Those that fill a cell alone come apart, if there are the `fewest`: they need no sums."""
        cells = Grouping(*distinct(tile.cell))
        alone = np.bincount(cells.group)[cells.group] == 1
        if cells.single or (count := int(alone.sum())) < fewest:
            return [cls(tile, cells)]
        own, rest = tile.some(alone), tile.some(~alone)
        each = np.arange(count)
        return [cls(own, Grouping(each, each)), cls(rest, Grouping(*distinct(rest.cell)))]

    def __len__(self) -> int:
        return len(self.tile.cell)

    @property
    def nbytes(self) -> int:
        """Once all that follows is known."""
        return self.tile.X.nbytes + self.tile.zones.nbytes + 8 * 11 * len(self)

    @cached_property
    def intersections(self) -> Grouping:
        if self.cells.single:
            return self.cells
        return Grouping(*distinct(self.cells.group, self.tile.atom))

    @cached_property
    def weight(self) -> Array:
        """Of each intersection."""
        return self.intersections.summed(self.tile.weight)

    @cached_property
    def pixels(self) -> Array:
        """Likewise."""
        return self.intersections.summed(self.tile.pixels)

    @cached_property
    def share(self) -> Array:
        """Each piece's, of its intersection."""
        return self.intersections.shares(self.tile.weight, self.tile.pixels)
