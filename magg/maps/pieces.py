"""The pieces in some whole cells of a map, grouped by cell and by intersection.

An intersection is where one cell meets one atom of the regions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, distinct, group_shares, hashed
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
        own, rest = (MapTile(*(field[rows] for field in tile)) for rows in (alone, ~alone))
        each = np.arange(count)
        return [cls(own, Grouping(each, each)), cls(rest, Grouping(*distinct(rest.cell)))]

    def __len__(self) -> int:
        return len(self.tile.cell)

    @property
    def nbytes(self) -> int:
        """Once all that follows is known."""
        return self.tile.X.nbytes + 8 * 11 * len(self)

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

    def keys(self, seed: int) -> Array:
        """A random number for each piece, which does not depend on how the map is cut."""
        group, rank = self.intersections.group, np.zeros(len(self), np.int64)
        if not self.intersections.single:
            order = np.argsort(group, kind="stable")
            rank[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
        return hashed(seed, self.tile.cell, self.tile.atom + 2**32 * rank)
