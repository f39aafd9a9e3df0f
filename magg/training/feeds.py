"""The minibatches of a fit. A feed depends on its seed alone, so it can start again at any step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..bags.batches import JointBatch, batch_sizes, batches_by_target, random_order
from ..bags.data import BagData
from ..protocols.fitting import Variational
from .strategies import Replicas


class Feed(NamedTuple):
    draws: tf.data.Dataset  # for each step, what stands for some bags of each target
    batches: Sequence[Callable[[tf.Tensor], Any]]  # for each target, those bags as a batch
    sizes: list[int]

    @classmethod
    def from_bags(
        cls,
        model: Variational,
        bags: BagData,
        size: int,
        seed: int,
        least: int = 1,
        jit: bool = False,
    ) -> Feed:
        parts = batches_by_target(model.summarise(bags.observed()))
        counts = [int(part.responses.count) for part in parts]
        sizes = [max(n, least) for n in batch_sizes(counts, size)]
        draws, takes = [], []
        for t, (part, count, batch_size) in enumerate(zip(parts, counts, sizes, strict=True)):
            is_whole = batch_size == count
            order = tf.data.Dataset.range(count) if is_whole else random_order(count, seed + t)
            take = part.padded_take(-(-batch_size // least)) if jit else part.take
            draws.append(order)
            if is_whole and least == 1:  # every step has the same batch
                take = partial(_same_batch, take(tf.range(count, dtype=tf.int64)))
            takes.append(take)
        batched = (draw.repeat().batch(n, True) for draw, n in zip(draws, sizes, strict=True))
        return cls(tf.data.Dataset.zip(tuple(batched)), takes, sizes)

    def spans(self, replica: int, replicas: int) -> list[slice]:
        """A replica's part of each target's draw."""
        edges = [-(-np.array([replica, replica + 1]) * size // replicas) for size in self.sizes]
        return [slice(int(start), int(stop)) for start, stop in edges]

    def dataset(self, cluster: Replicas, start: int) -> tf.data.Dataset:
        """Return a batch for each of this process's replicas at each step, from `start` on."""

        def shards(*draws: tf.Tensor) -> tuple[JointBatch, ...]:
            return tuple(
                JointBatch(
                    tuple(
                        batch(draw[span])
                        for batch, draw, span in zip(
                            self.batches, draws, self.spans(r, cluster.size), strict=True
                        )
                    )
                )
                for r in cluster.local
            )

        options = tf.data.Options()
        options.autotune.enabled = False  # the tuner's thread is slow to end
        return self.draws.skip(start).map(shards).prefetch(2).with_options(options)


def _same_batch(batch: Any, _: tf.Tensor) -> Any:
    return batch
