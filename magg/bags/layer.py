"""The pixels of every bag at one resolution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..tabular.rows import Array, distinct, group_means, offsets_of, rows_of

_WORTH_MERGING = 100_000  # rows. A larger layer was merged, if at all, when it was cut
_WORTH_COMPARING = 20_000  # rows, among which twins are sought
_LONG = 64  # rows. Such bags are sorted one by one, in the cache, at a quarter of the cost


@dataclass(frozen=True, eq=False, repr=False)
class Layer:
    """The pixels of every bag at one resolution.

    Bag b owns rows `offsets[b]:offsets[b + 1]`. Nothing is padded.

    Pixels of a bag with equal values may share a row; `pixels` says how many a row stands for.
    """

    values: Array  # [N, D]
    weights: Array  # [N]
    pixels: Array  # [N]
    offsets: Array  # [B + 1]
    columns: tuple[str, ...]
    zones: Array | None = None  # [N, 2], of an overlay with zones: as in `OverlayPieces`

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __repr__(self) -> str:
        return f"Layer({', '.join(self.columns)}: {self.pixels.sum():,.0f} pixels)"

    @property
    def lengths(self) -> Array:
        """The number of rows in each bag, [B]."""
        return np.diff(self.offsets)

    @cached_property
    def bag(self) -> Array:
        """The bag of each row, [N]."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def totals(self) -> Array:
        """The weight of each bag, [B]."""
        return np.bincount(self.bag, self.weights, len(self))

    @cached_property
    def shares(self) -> Array:
        """The weights, scaled to sum to one in each bag, [N]."""
        return self.weights / self.totals[self.bag]

    def means(self) -> Array:
        """The weighted mean of each column in each bag, [B, D]."""
        if len(self.values) == len(self):
            return self.values
        return self._means.copy()

    @cached_property
    def _means(self) -> Array:
        return group_means(self.bag, self.values, self.weights)

    def with_values(self, values: Array) -> Layer:
        """The same rows with other values. What is known of the rows is not worked out again."""
        layer = replace(self, values=values)
        vars(layer).update(
            {k: v for k, v in vars(self).items() if k in ("bag", "totals", "shares")}
        )
        return layer

    def concentration(self) -> Array:
        """The sum of each bag's squared pixel shares, [B]: 1 / n for n equal pixels."""
        return np.bincount(self.bag, self.shares**2 / self.pixels, len(self))

    def with_even_weights(self, bags: Array) -> Layer:
        """The same layer, in which the pixels of some bags (a mask) all weigh the same."""
        if len(bags) != len(self) or not bags.any():
            return self
        rows = bags[self.bag] & (self.weights >= 0)  # the others are refused by name
        return replace(self, weights=np.where(rows, self.pixels, self.weights))

    def take(self, bags: Array) -> Layer:
        """The layer of some bags, in the order given."""
        if np.array_equal(bags, np.arange(len(self))):
            return self
        return self.rows(rows_of(self.offsets, bags), self.lengths[bags])

    def rows(self, rows: Array, lengths: Array) -> Layer:
        """Return a layer of some rows, dealt out to bags of the given lengths."""
        picked = self.values.take(rows, 0), self.weights[rows], self.pixels[rows]
        zones = None if self.zones is None else self.zones[rows]
        return Layer(*picked, offsets_of(lengths), self.columns, zones)

    def sorted(self) -> Layer:
        """Sort each bag's rows by the first column, and by the next where they tie."""
        if len(self.values) < _LONG * len(self):
            return self.rows(np.lexsort((*self.values.T[::-1], self.bag)), self.lengths)
        each = (a + np.lexsort(self.values[a:b].T[::-1]) for a, b in pairwise(self.offsets))
        return self.rows(np.concatenate(list(each)), self.lengths)

    def select(self, columns: Sequence[str]) -> Layer:
        """Return a layer of some columns, merging the rows of a bag that then coincide."""
        if tuple(columns) == self.columns and len(self.values) > _WORTH_MERGING:
            return self
        values = self.values[:, [self.columns.index(name) for name in columns]]
        return replace(self, values=values, columns=tuple(columns)).merged()

    def merged(self) -> Layer:
        """The same layer with the equal rows of each bag merged."""
        return self.merged_with_index()[0]

    def merged_with_index(self) -> tuple[Layer, Array]:
        """Return the `merged` layer, and each row's place in it."""
        return self.reduced(_merged)

    def reduced(self, reduce: Callable[[Layer], tuple[Layer, Array]]) -> tuple[Layer, Array]:
        """Apply a function that turns each bag's rows into fewer, and gives each row's new place.

        Twins are reduced only once. They are bags with the same rows, as a region is at each date,
        but for any columns that are constant in every bag.
        """
        if (twins := self._twins()) is None:
            return reduce(self)
        twin, firsts, constant = twins
        originals = self.take(firsts)
        few, place = reduce(originals)
        copies = few.rows(rows_of(few.offsets, twin), few.lengths[twin])
        copies.values[:, constant] = self.values[self.offsets[:-1]][:, constant][copies.bag]
        moved = np.repeat(copies.offsets[:-1] - few.offsets[twin], self.lengths)
        return copies, place[rows_of(originals.offsets, twin)] + moved

    def _twins(self) -> tuple[Array, Array, Array] | None:
        """Return each bag's set of twins, each set's first bag, and the constant columns."""
        if len(self.values) < max(_WORTH_COMPARING, 4 * len(self)) or not self.lengths.all():
            return None
        starts, lengths = self.offsets[:-1], self.lengths
        probes = [starts + (lengths - 1) * k // 3 for k in range(4)]
        values = np.array([self.values[rows] for rows in probes])  # [4, B, D]
        constant = (values == values[0]).all(axis=(0, 1))
        twin, firsts = distinct(
            lengths, self.weights[starts], *np.hstack([*values[..., ~constant]]).T
        )
        if 2 * len(firsts) > len(self):
            return None
        own, theirs = np.repeat(starts, lengths), rows_of(self.offsets, firsts[twin])
        columns = [(x, own if c else theirs) for x, c in zip(self.values.T, constant, strict=True)]
        columns += [(self.weights, theirs), (self.pixels, theirs)]
        are_same = all(np.array_equal(x, x[rows]) for x, rows in columns)
        return (twin, firsts, constant) if are_same else None

    @staticmethod
    def concatenate(layers: Sequence[Layer]) -> Layer:
        """The bags of several layers with the same columns, one after another."""
        zones = [layer.zones for layer in layers if layer.zones is not None]
        return Layer(
            np.concatenate([layer.values for layer in layers]),
            np.concatenate([layer.weights for layer in layers]),
            np.concatenate([layer.pixels for layer in layers]),
            offsets_of(np.concatenate([layer.lengths for layer in layers])),
            layers[0].columns,
            np.concatenate(zones) if len(zones) == len(layers) else None,
        )

    @staticmethod
    def from_points(values: Array, columns: Sequence[str]) -> Layer:
        """Build a layer with one bag for each row of `values`."""
        count = len(values)
        return Layer(values, np.ones(count), np.ones(count), np.arange(count + 1), tuple(columns))

    @staticmethod
    def from_rows(
        bag: Array, count: int, values: Array, weights: Array, columns: Sequence[str]
    ) -> Layer:
        """Sort one row for each pixel into `count` bags."""
        order = np.argsort(bag, kind="stable")
        offsets = offsets_of(np.bincount(bag, minlength=count))
        return Layer(values[order], weights[order], np.ones(len(bag)), offsets, tuple(columns))


def _merged(layer: Layer) -> tuple[Layer, Array]:
    group, first = distinct(layer.bag, *layer.values.T)
    weights, pixels = np.bincount(group, layer.weights), np.bincount(group, layer.pixels)
    offsets = offsets_of(np.bincount(layer.bag[first], minlength=len(layer)))
    return Layer(layer.values[first], weights, pixels, offsets, layer.columns), group
