"""Averaging a model's draws over the pieces of a map: the host's side of the `head`.

Pieces are grouped by cell and by intersection, which is where a cell meets an atom of the regions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike

from ..backend.devices import current_device, deterministic
from ..geometry.tiles import MapTile
from ..kinds import Link
from ..residual.conditioning import Draws
from ..tabular.rows import Array, distinct, group_shares
from . import head
from .feeding import prefetched, rows_in_a_tile
from .head import Head, HeadInput, Recipe, Tables

_WORTH_COMPILING = 2**24  # pieces times draws: XLA takes a second, and then a third of the time
_ROUNDED_ROWS, _FEW_SLOTS = 2**13, 128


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
    def from_tile(cls, tile: MapTile, fewest: int) -> list[Pieces]:
        """Group a tile's pieces by cell.

        Those that fill a cell alone come apart, if there are the `fewest`: they need no sums.
        """
        cells = Grouping(*distinct(tile.cell))
        alone = np.bincount(cells.group)[cells.group] == 1
        if cells.single or (count := int(alone.sum())) < fewest:
            return [cls(tile, cells)]
        single, rest = tile.take(alone), tile.take(~alone)
        each = np.arange(count)
        return [cls(single, Grouping(each, each)), cls(rest, Grouping(*distinct(rest.cell)))]

    def __len__(self) -> int:
        return len(self.tile.cell)

    @property
    def nbytes(self) -> int:
        """The memory that it takes once all its properties are known."""
        return self.tile.X.nbytes + self.tile.zones.nbytes + 8 * 11 * len(self)

    @cached_property
    def intersections(self) -> Grouping:
        if self.cells.single:
            return self.cells
        return Grouping(*distinct(self.cells.group, self.tile.atom))

    @cached_property
    def weight(self) -> Array:
        """The weight of each intersection."""
        return self.intersections.summed(self.tile.weight)

    @cached_property
    def pixels(self) -> Array:
        """The number of pixels in each intersection."""
        return self.intersections.summed(self.tile.pixels)

    @cached_property
    def share(self) -> Array:
        """Each piece's, of its intersection."""
        return self.intersections.shares(self.tile.weight, self.tile.pixels)


class Place(NamedTuple):
    """The position of one input of the head among some pieces."""

    pieces: Pieces
    rows: Array  # [n]: those that it holds, less the padding
    atoms: Array  # by slot
    groups: slice  # those that it reaches
    continued: bool  # whether its first group began in an earlier tile


Tiles = Iterable[tuple[Place, HeadInput]]


class Averager:
    """Cuts pieces into tiles of one shape, and gathers what the head makes of them.

    Its draws are [., 2, 1 + S]: of the surface and of the real values, each with the mean first.
    """

    def __init__(
        self,
        draws: Draws,
        link: Link,
        dtype: DTypeLike,
        size: int,
        capped: bool = False,
        maps: int = 1,
    ) -> None:
        """Put the draws' tables on the device, for a map of about `size` pieces.

        If it is `capped`, the moments are those of levels that are at most 1. So many `maps`
        have the same regions, and share the cost of compiling.
        """
        self.capped = capped
        self.draws, self.link, self.dtype, self.columns = draws, link, dtype, draws.pool.shape[1]
        dense, rows = draws.expansion.tables(self.columns, dtype)
        dense = np.vstack([dense, draws.by_zone], dtype=dtype)
        scatter = draws.pool.astype(np.float32), draws.variances.astype(dtype)
        if maps > 1:  # XLA compiles anew for each shape of a table
            rows = np.pad(rows, [(0, -len(rows) % _ROUNDED_ROWS), (0, 0)])
        self._tables = Tables(*map(tf.constant, (dense, rows, *scatter)))
        self._means = dense[:, 0].copy(), rows[:, 0].copy()
        self._jit = maps * size * self.columns >= _WORTH_COMPILING
        self._head: Head | None = None
        self._device = current_device()
        self.rows = rows_in_a_tile(size, self.columns + len(dense) // 2, dtype)

    def __getstate__(self) -> dict[str, Any]:
        """Drop the graphs, since a cluster's worker traces its own, on its own device."""
        return vars(self) | {"_head": None, "_device": ""}

    def tiles(self, source: Iterable[MapTile], *, by_cell: bool) -> Tiles:
        """Yield the head's inputs, with their pieces grouped by cell or by intersection."""
        each = (pieces for tile in source for pieces in Pieces.from_tile(tile, self.rows))
        return prefetched((one for some in each for one in self._cut(some, by_cell)), self._device)

    def atom_sums(self, tiles: Tiles, count: int) -> tuple[Array, Array]:
        """Each atom's weight [A], and the weighted sums of its draws."""
        weight, sums = np.zeros(count), np.zeros((count, 2, self.columns))
        slots = np.zeros(min(count, self.rows), np.float32)
        for place, tile in tiles:
            both = self._run(head.sums, tile, slots, by_atom=True)
            sums[place.atoms] += np.stack(both, 1)[: len(place.atoms)]
            pieces, rows = place.pieces.tile, place.rows
            weight += np.bincount(pieces.atom[rows], pieces.weight[rows], count)
        return weight, sums

    def means(self, source: Iterable[MapTile]) -> Iterator[tuple[Pieces, Array]]:
        """The draws of each intersection's mean level."""
        slots = np.zeros(self.rows, np.float32)
        for pieces, inputs in groupby(
            self.tiles(source, by_cell=False), lambda item: item[0].pieces
        ):
            means = np.zeros((len(pieces.weight), 2, self.columns), self.dtype)
            for place, tile in inputs:
                reached = means[place.groups]
                for k, part in enumerate(self._run(head.sums, tile, slots, by_atom=False)):
                    reached[:, k] += part.numpy()[: len(reached)]
            yield pieces, means

    def moments(
        self, tiles: Tiles, gain: Array | None, shift: Array | None
    ) -> Iterator[tuple[Pieces, Array, Array]]:
        """Each intersection's mean; and each cell's variances [2, C], of surface and of scatter."""
        nothing = last = np.zeros([2, self.columns], self.dtype)
        for pieces, inputs in groupby(tiles, lambda item: item[0].pieces):
            means, variances = np.empty(len(pieces)), np.empty((2, len(pieces.cells)))
            for place, tile in inputs:
                adjustment = (self._by_slot(part, place) for part in (gain, shift))
                carried = None if pieces.cells.single else last if place.continued else nothing
                mean, *both, last = self._run(head.moments, tile, *adjustment, carried)
                means[place.rows], reached = (
                    mean.numpy()[: len(place.rows)],
                    variances[:, place.groups],
                )
                reached[:] = np.array(both)[:, : reached.shape[1]]
            yield pieces, pieces.intersections.summed(pieces.share * means), variances

    def _by_slot(self, values: Array | None, place: Place) -> Array | None:
        if values is None:
            return None
        # XLA compiles for each number of slots, so there are two.
        count = min(len(values), _FEW_SLOTS if len(place.atoms) <= _FEW_SLOTS else self.rows)
        slots = place.atoms.take(np.arange(count), mode="wrap")
        return np.ascontiguousarray(values[slots].swapaxes(0, 1), self.dtype)

    def _run(
        self, function: Callable[..., Any], tile: HeadInput, *others: Any, **static: Any
    ) -> Any:
        """Run a function of the head from any thread, on the device where this was made."""
        with tf.device(self._device), deterministic():
            self._head = self._head or Head(
                Recipe.for_input(self.link, self._jit, tile, self.capped), self._tables
            )
            tensors = (other if other is None else tf.convert_to_tensor(other) for other in others)
            return self._head(function, tile, *tensors, **static)

    def _cut(self, pieces: Pieces, by_cell: bool) -> Iterator[tuple[Place, HeadInput]]:
        source, groups = pieces.tile, pieces.cells if by_cell else pieces.intersections
        share, group = groups.shares(source.weight, source.pixels), groups.group
        order = group if groups.single else group.argsort(kind="stable")
        for start in range(0, len(order), self.rows):
            rows = order[start : start + self.rows]
            padded = order.take(np.arange(start, start + self.rows), mode="clip")
            real, slots = np.arange(self.rows) < len(rows), group[padded]
            atom = source.atom[padded]
            slot, firsts = distinct(atom)
            continued = start > 0 and group[order[start - 1]] == slots[0]
            place = Place(pieces, rows, atom[firsts], slice(slots[0], slots[-1] + 1), continued)
            sums = source.weight[padded] * real, slot, slots - slots[0], share[padded] * real
            yield place, HeadInput._make([*self._design(source.take(padded)), *sums])

    def _design(self, pieces: MapTile) -> tuple[Array, ...]:
        """The fields of a tile that say where its pieces read the tables."""
        expansion = self.draws.expansion
        X = expansion.units.inputs(np.asfortranarray(pieces.X))  # each part reads a few columns
        given, dense, places, weights, leftover = expansion.design(X, self.dtype)
        dense = np.hstack([dense, self.draws.zone_features(pieces)], dtype=self.dtype)
        # A matrix product would wait for BLAS's threads, while other tiles have the cores.
        mean = given[:, 0] + np.einsum("ng,g->n", dense, self._means[0])
        mean += np.einsum("kn,kn->n", weights, self._means[1].take(places))
        picks, loads = self.draws.scatter.design(pieces, X, mean, leftover)
        return given, dense, places, weights, picks, loads.astype(self.dtype)
