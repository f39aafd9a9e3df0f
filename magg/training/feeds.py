"""The minibatches of a fit. A feed depends on its seed alone, so it can start again at any step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ..bags.batches import (
    JointBatch,
    PixelBatch,
    PixelRows,
    Responses,
    batch_sizes,
    batches_by_target,
    running_ahead,
)
from ..bags.data import BagData
from ..protocols.fitting import Variational
from ..storage.store import BagStore
from .strategies import Cluster

_BUFFER = 4096  # streamed bags that are shuffled together


class Feed(NamedTuple):
    draws: tf.data.Dataset  # for each step, what stands for some bags of each target
    batches: Sequence[Callable[[tf.Tensor], Any]]  # for each target, those bags as a batch
    sizes: list[int]

    @classmethod
    def of_bags(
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
        for t, (part, count, own) in enumerate(zip(parts, counts, sizes, strict=True)):
            order = tf.data.Dataset.range(count)
            take = part.padded_take(-(-own // least)) if jit else part.take
            draws.append(order if own == count else order.shuffle(count, seed + t))
            if own == count and least == 1:  # every step has the same batch
                take = partial(_always, take(tf.range(count, dtype=tf.int64)))
            takes.append(take)
        return cls(_zipped(draws, sizes), takes, sizes)

    @classmethod
    def of_store(
        cls,
        model: Variational,
        store: BagStore,
        like: BagData,
        size: int,
        seed: int,
        least: int = 1,
        jit: bool = False,
    ) -> Feed:
        counts, draws, batches, width = store.observed(), [], [], len(like.columns)
        for name, count in counts.items():
            files = [str(path) for path in store.files(name)]
            length = 8 * (3 + width + store.pixels * (width + 2))
            read = partial(tf.data.FixedLengthRecordDataset, record_bytes=length)
            shuffled = tf.data.Dataset.from_tensor_slices(files).shuffle(len(files), seed)
            draws.append(shuffled.interleave(read, min(len(files), 256)).shuffle(_BUFFER, seed))
            own = Responses.of(like.select(target=name)[:1])
            batches.append(
                partial(
                    _decoded,
                    model,
                    store.pixels,
                    jit,
                    own._replace(count=tf.constant(count, tf.float64)),
                )
            )
        sizes = [max(n, least) for n in batch_sizes(list(counts.values()), size)]
        return cls(_zipped(draws, sizes), batches, sizes)

    def spans(self, replica: int, replicas: int) -> list[slice]:
        """A replica's part of each target's draw."""
        edges = [-(-np.array([replica, replica + 1]) * size // replicas) for size in self.sizes]
        return [slice(int(start), int(stop)) for start, stop in edges]

    def dataset(self, cluster: Cluster, start: int) -> tf.data.Dataset:
        """From step `start` on, a batch for each of this process's replicas."""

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
                for r in cluster.own
            )

        return running_ahead(self.draws.skip(start).map(shards), 2)


def _always(batch: Any, _: tf.Tensor) -> Any:
    return batch


def _zipped(draws: list[tf.data.Dataset], sizes: list[int]) -> tf.data.Dataset:
    pairs = zip(draws, sizes, strict=True)
    return tf.data.Dataset.zip(tuple(draw.repeat().batch(size, True) for draw, size in pairs))


@tf.autograph.experimental.do_not_convert
def _decoded(model: Variational, size: int, jit: bool, like: Responses, records: tf.Tensor) -> Any:
    """The inverse of `records_of`."""
    count, width = records.shape[0], like.means.shape[1]
    numbers = tf.io.decode_raw(records, tf.float64)
    y, exposure, known, means, body = tf.split(numbers, [1, 1, 1, width, -1], axis=1)
    rows = tf.reshape(body, [-1, width + 2])
    offsets = tf.range(count + 1, dtype=tf.int64) * size
    pixels = PixelRows(rows[:, :width], rows[:, width], rows[:, width + 1], offsets)
    keyed, given = {like.name: {like.kind: y}}, dict.fromkeys(like.known, known)
    responses = Responses(keyed, exposure, given, means, like.count)
    return model.as_pieces(PixelBatch((pixels,), (pixels,), responses), size, jit)
