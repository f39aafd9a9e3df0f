"""Bags as tensors, and shuffled minibatches of them with no Python in the loop."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import tensorflow as tf

from ..errors import InputError
from .layer import Layer
from .samples import Sourced, fitted_precisions


def ragged_rows(offsets: tf.Tensor, bags: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The rows of some bags, and their offsets once gathered."""
    rows = tf.ragged.range(tf.gather(offsets, bags), tf.gather(offsets, bags + 1))
    return rows.flat_values, rows.row_splits


class PixelRows(NamedTuple):
    """The pixels of one layer of a batch, as tensors."""

    values: tf.Tensor  # [N, D]
    shares: tf.Tensor  # [N]
    pixels: tf.Tensor  # [N]
    offsets: tf.Tensor  # [B + 1]

    @classmethod
    def from_layer(cls, layer: Layer) -> PixelRows:
        return cls(*map(tf.constant, (layer.values, layer.shares, layer.pixels, layer.offsets)))

    def bag(self) -> tf.Tensor:
        """The bag of each row."""
        rows = tf.range(self.shares.shape[0] or tf.size(self.shares, tf.int64), dtype=tf.int64)
        return tf.searchsorted(self.offsets[1:], rows, side="right", out_type=tf.int64)

    def take(self, bags: tf.Tensor) -> PixelRows:
        rows, offsets = ragged_rows(self.offsets, bags)
        values, shares, pixels = (tf.gather(part, rows) for part in self[:3])
        return PixelRows(values, shares, pixels, offsets)


class Responses(NamedTuple):
    """What is known of each bag as a whole, in the user's units."""

    keyed: dict[str, dict[str, tf.Tensor]]  # {response: {kind: y [B, 1]}}, as keys stay static
    exposure: tf.Tensor  # [B, 1]
    known: dict[str, tf.Tensor]  # the kind's `precisions`, each [B, 1]
    means: tf.Tensor  # [B, D]
    count: tf.Tensor  # [], of the bags that a minibatch was drawn from

    @classmethod
    def from_bags(cls, bags: Sourced) -> Responses:
        precisions = fitted_precisions(bags)
        known = {name: tf.constant(values[:, None]) for name, values in precisions.items()}
        y, exposure = tf.constant(bags.y[:, None]), tf.constant(bags.exposure[:, None])
        count = tf.constant(len(bags.y), tf.float64)
        return cls(
            {bags.response: {bags.kind: y}}, exposure, known, tf.constant(bags.means()), count
        )

    @property
    def name(self) -> str:
        return next(iter(self.keyed))

    @property
    def kind(self) -> str:
        return next(iter(self.keyed[self.name]))

    def take(self, bags: tf.Tensor) -> Responses:
        y, exposure, known, means = tf.nest.map_structure(lambda x: tf.gather(x, bags), self[:4])
        return Responses(y, exposure, known, means, self.count)


class PixelBatch(NamedTuple):
    """A batch of bags with all their pixels."""

    layers: tuple[PixelRows, ...]
    overlay: tuple[PixelRows, ...]  # one, or none if the layers are not matched
    responses: Responses

    @classmethod
    def from_layers(
        cls, layers: Mapping[str, Layer], overlay: Layer | None, bags: Sourced
    ) -> PixelBatch:
        matched = () if overlay is None else (PixelRows.from_layer(overlay),)
        return cls(
            tuple(map(PixelRows.from_layer, layers.values())), matched, Responses.from_bags(bags)
        )

    def take(self, bags: tf.Tensor) -> PixelBatch:
        layers, overlay = (tuple(layer.take(bags) for layer in part) for part in self[:2])
        return PixelBatch(layers, overlay, self.responses.take(bags))

    def rows_for(self, dims: Sequence[int]) -> PixelRows:
        """Pixels that hold some columns, as whole inputs [N, D] with 0 in other layers' columns."""
        start, width = 0, self.responses.means.shape[1]
        for layer in self.layers:
            stop = start + layer.values.shape[1]
            if all(start <= d < stop for d in dims):
                return layer._replace(values=tf.pad(layer.values, [[0, 0], [start, width - stop]]))
            start = stop
        if not self.overlay:
            raise InputError(
                f"Columns {list(dims)} are needed together and lie in layers that are not matched. "
                "Match the layers, or use MVBAgg with active_dims that keep each term within one."
            )
        return self.overlay[0]


class JointBatch(NamedTuple):
    """A batch for each of several targets."""

    targets: tuple[Any, ...]


def joint(batches: Sequence[Any]) -> Any:
    """The batches of one target or several, as one."""
    return JointBatch(tuple(batches)) if len(batches) > 1 else batches[0]


def batches_by_target(batch: Any) -> tuple[Any, ...]:
    return batch.targets if isinstance(batch, JointBatch) else (batch,)


def batch_sizes(counts: Sequence[int], batch_size: int | None) -> list[int]:
    """Share a batch between several targets, in proportion to their bags."""
    if batch_size is not None and batch_size < 1:
        raise InputError(f"batch_size is {batch_size}. Give 1 or more bags.")
    share = min((batch_size or sum(counts)) / sum(counts), 1)
    return [max(round(share * count), 1) for count in counts]


def random_order(count: int, seed: int) -> tf.data.Dataset:
    """The numbers below `count`, in a new order on each pass, which depends on this seed alone."""

    @tf.function(autograph=False)
    def build() -> tf.data.Dataset:
        tf.compat.v1.get_default_graph().seed = None  # or `shuffle` mixes in `tf.random.set_seed`'s
        return tf.data.Dataset.range(count).shuffle(count, seed)

    return build.get_concrete_function()()


def shuffled(whole: Any, batch_size: int | None, *, seed: int, repeat: bool) -> tf.data.Dataset:
    """Batches that pass through the bags in a new order each time."""
    counts, orders = [int(part.responses.count) for part in batches_by_target(whole)], []
    if len(counts) > 1 and not repeat and (batch_size or sum(counts)) < sum(counts):
        raise InputError("Minibatches of several targets have no common end. Use repeat=True.")
    for t, (count, size) in enumerate(zip(counts, batch_sizes(counts, batch_size), strict=True)):
        order = random_order(count, seed + t)
        orders.append(order.repeat().batch(size, True) if repeat else order.batch(size))

    def take(*bags: tf.Tensor) -> Any:
        pairs = zip(batches_by_target(whole), bags, strict=True)
        return joint([part.take(some) for part, some in pairs])

    return tf.data.Dataset.zip(tuple(orders)).map(take).prefetch(2)
