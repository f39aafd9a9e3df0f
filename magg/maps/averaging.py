"""Averaging a model's draws over the pieces of a map: the host's side of the `head`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..arrays import Array, distinct
from ..bags.layer import Layer
from ..devices import current_device, deterministic
from ..expansion import Expansion
from ..geometry.tiles import MapTile
from ..kinds import Kind, Link
from . import head
from .feeding import prefetched, rows_in_a_tile
from .head import Head, Recipe, Tables, Tile
from .pieces import Pieces

_POOL = 1024  # rows of normal draws, from which a pixel's own noise is taken with a sign
_WORTH_COMPILING = 2**25  # pieces times draws: XLA takes a second, and then a third of the time


class Scatter(NamedTuple):
    """How real cells scatter about the surface: see `Residuals`."""

    strength: float = 0.0  # under a link
    variance: Callable[[Array], Array] = np.zeros_like  # else: of cells of so many pixels
    tilt: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 0.0)  # as in `Tables`
    patch: float = 0.0  # in pixels. Under a link, smaller cells scatter no more than one of these


class Place(NamedTuple):
    """Where a tile lies among some pieces."""

    pieces: Pieces
    rows: Array  # [n]: those that it holds, less the padding
    atoms: Array  # by slot
    groups: slice  # those that it reaches
    continued: bool  # whether its first group began in an earlier tile


Tiles = Iterable[tuple[Place, Tile]]


class Averager:
    """Cuts pieces into tiles of one shape, and gathers what the head makes of them."""

    def __init__(
        self,
        expansion: Expansion,
        kind: Kind,
        link: Link,
        scatter: Scatter,
        *,
        draws: int,
        dtype: Any,
        size: int,
        seed: int | None = None,
        bounded: bool = False,
    ) -> None:
        """For about `size` pieces. Under a link and with a `seed`, each has noise of its own."""
        self.expansion, self.scatter = expansion, scatter
        self.dtype, self.columns = dtype, 1 + draws
        self._linked, self._seed = kind.linked, seed if kind.linked else None
        dense, rows = expansion.tables(self.columns, dtype)
        self._pool = len(rows)
        if self._seed is not None:
            pool = np.random.default_rng([self._seed, 1]).standard_normal((_POOL, draws))
            rows = np.vstack([rows, np.pad(pool, [(0, 0), (1, 0)])], dtype=rows.dtype)
        self._tables = Tables(*map(tf.constant, (dense, rows, np.array(scatter.tilt, float))))
        variance = kind.pixel_variance if kind.linked else None
        self._recipe = link, variance, bounded, size * draws >= _WORTH_COMPILING
        self._head: Head | None = None
        self._device = current_device()
        self.rows = rows_in_a_tile(size, self.columns + len(dense) // 2, dtype)

    def __getstate__(self) -> dict[str, Any]:
        """A cluster's worker traces its own graphs, on its own device."""
        return vars(self) | {"_head": None, "_device": ""}

    def tiles(self, source: Iterable[MapTile], *, by_cell: bool) -> Tiles:
        """Grouped by cell or by intersection."""
        each = (pieces for tile in source for pieces in Pieces.of(tile, self.rows))
        return prefetched(item for pieces in each for item in self._cut(pieces, by_cell))

    def atom_sums(self, tiles: Tiles, count: int) -> tuple[Array, Array, Array]:
        """Each atom's weight [A], its weighted sums [A, 1 + S], and its pieces' scatter [A]."""
        sums, sizes = np.zeros((count, self.columns)), np.zeros((2, count))
        slots = np.zeros(min(count, self.rows), np.float32)
        for place, tile in tiles:
            found, scatter, _ = self._run(head.sums, tile, slots, by_atom=True)
            sums[place.atoms] += found.numpy()[: len(place.atoms)]
            own, rows = place.pieces.tile, place.rows
            for size, each in zip(sizes, (own.weight[rows], scatter.numpy()), strict=True):
                size += np.bincount(own.atom[rows], each[: len(rows)], count)
        return sizes[0], sums, sizes[1]

    def means(self, source: Iterable[MapTile]) -> Iterator[tuple[Pieces, Array, Array, Array]]:
        """Each intersection's mean level [n, 1 + S], the variance [n] of the real one, and the part
        of that which is independent from piece to piece.
        """
        slots = np.zeros(self.rows, np.float32)
        for pieces, own in groupby(self.tiles(source, by_cell=False), lambda item: item[0].pieces):
            means = np.zeros((len(pieces.weight), self.columns))
            scatter = np.empty((2, len(pieces)))
            for place, tile in own:
                found, *each = self._run(head.sums, tile, slots, by_atom=False)
                means[place.groups] += found.numpy()[: len(means[place.groups])]
                scatter[:, place.rows] = [part.numpy()[: len(place.rows)] for part in each]
            summed = pieces.intersections.summed
            yield pieces, means, summed(scatter[0]), summed(scatter[1])

    def over_bags(self, layer: Layer) -> tuple[Array, Array]:
        """Each bag's level [B, 1 + S], and the variance [B] of the real one."""
        tile = MapTile(layer.bag, layer.bag, layer.values, layer.shares, layer.pixels)
        return self.atom_sums(self.tiles([tile], by_cell=True), len(layer))[1:]

    def moments(
        self, tiles: Tiles, gain: Array | None, shift: Array | None
    ) -> Iterator[tuple[Pieces, Array, Array, Array]]:
        """Each intersection's mean and scatter, and each cell's variance over the draws."""
        nothing = last = np.zeros([1, self.columns], self.dtype)
        for pieces, own in groupby(tiles, lambda item: item[0].pieces):
            each, variance = np.empty((2, len(pieces))), np.empty(len(pieces.cells))
            for place, tile in own:
                adjustment = (self._by_slot(part, place) for part in (gain, shift))
                carried = None if pieces.cells.single else last if place.continued else nothing
                *found, spread, last = self._run(head.moments, tile, *adjustment, carried)
                each[:, place.rows] = [part.numpy()[: len(place.rows)] for part in found]
                variance[place.groups] = spread.numpy()[: len(variance[place.groups])]
            summed = pieces.intersections.summed
            yield pieces, summed(pieces.share * each[0]), summed(each[1]), variance

    def _by_slot(self, values: Array | None, place: Place) -> Array | None:
        if values is None:
            return None
        return values[np.resize(place.atoms, min(len(values), self.rows))].astype(self.dtype)

    def _run(self, function: Any, tile: Tile, *others: Any, **static: Any) -> Any:
        """On the device of the thread that made this, whichever thread calls it."""
        with tf.device(self._device), deterministic():
            self._head = self._head or Head(Recipe.of(*self._recipe, tile), self._tables)
            tensors = (other if other is None else tf.convert_to_tensor(other) for other in others)
            return self._head(function, tile, *tensors, **static)

    def _cut(self, pieces: Pieces, by_cell: bool) -> Iterator[tuple[Place, Tile]]:
        source, groups = pieces.tile, pieces.cells if by_cell else pieces.intersections
        share, group = groups.shares(source.weight, source.pixels), groups.group
        keys = None if self._seed is None else pieces.keys(self._seed)
        order = group if groups.single else group.argsort(kind="stable")
        for start in range(0, len(order), self.rows):
            rows = order[start : start + self.rows]
            padded = order.take(np.arange(start, start + self.rows), mode="clip")
            real, own = np.arange(self.rows) < len(rows), group[padded]
            slot, firsts = distinct(atom := source.atom[padded])
            continued = start > 0 and group[order[start - 1]] == own[0]
            place = Place(pieces, rows, atom[firsts], slice(own[0], own[-1] + 1), continued)
            sums = source.weight[padded] * real, slot, own - own[0], share[padded] * real
            yield place, Tile._make([*self._draws(pieces, padded, keys), *sums])

    def _draws(self, pieces: Pieces, rows: Array, keys: Array | None) -> Any:
        """The fields of a tile that give its draws and their scatter."""
        X = np.asfortranarray(pieces.tile.X.take(rows, 0))  # each part reads a few columns
        given, dense, index, weights, leftover = self.expansion.design(X, self.dtype)
        if keys is not None:
            index = np.vstack([index, self._pool + keys[rows] // 2 % _POOL])
            sd = (1 - 2 * (keys[rows] % 2)) * np.sqrt(leftover)
            weights = np.vstack([weights, sd], dtype=self.dtype)
        if not len(index) + len(dense.T):  # no table gives f its columns
            given = np.broadcast_to(given, (len(rows), self.columns))
        share, group = pieces.share[rows], pieces.intersections.group[rows]
        if self._linked:
            weight = pieces.weight[group]
            patchiness = self.scatter.strength / np.where(weight > 0, weight, np.inf)
            if self.scatter.patch:
                patchiness *= (pieces.pixels[group] / self.scatter.patch).clip(max=1)
        else:
            patchiness = self.scatter.variance(pieces.pixels[group])
        noise = leftover * share**2 / pieces.tile.pixels[rows].clip(min=1)
        return given, dense, index, weights, noise, share * patchiness
