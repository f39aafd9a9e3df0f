"""The sum over every pair of pixels, in chunks. It suits any kernel, and the others answer to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import Kernel

from ..bags.batches import PixelRows, bag_of_rows

_ENTRIES = 2**21  # of a kernel matrix that is formed at once
_ROWS = 128


class Pixels(NamedTuple):
    """Ragged weighted points. No matrix outlives its chunk, even for the gradient."""

    rows: PixelRows

    def take(self, bags: tf.Tensor) -> Pixels:
        return Pixels(self.rows.take(bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        return self._by_bag(shares * function(X)[:, 0], bag_of_rows(offsets))  # [B]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        bag = bag_of_rows(offsets)

        def part(rows: tf.Tensor, Z: tf.Tensor) -> tf.Tensor:
            weighted = kernel(tf.gather(X, rows), Z) * tf.gather(shares, rows)[:, None]
            return self._by_bag(weighted, tf.gather(bag, rows))

        Z = tf.convert_to_tensor(Z)
        return tf.transpose(self._sum(part, Z, _ENTRIES // tf.shape(Z)[0] + 1, tf.shape(Z)[:1]))

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        bag = bag_of_rows(offsets)

        def part(rows: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
            own = tf.gather(bag, rows)
            near = slice(offsets[own[0]], offsets[own[-1] + 1])  # the bags that the rows are in
            same = tf.cast(own[:, None] == bag[near], X.dtype)
            sums = tf.linalg.matvec(kernel(tf.gather(X, rows), X[near]) * same, shares[near])
            return self._by_bag(sums * tf.gather(shares, rows) + self._nugget(kernel, rows), own)

        return self._sum(part, X, _ROWS, tf.zeros([0], tf.int32))  # [B]

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        bag, count = bag_of_rows(offsets), tf.size(offsets) - 1

        def part(rows: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
            own = tf.gather(bag, rows)
            to_bags = self._by_bag(kernel(X, tf.gather(X, rows)) * shares[:, None], bag)  # [B, n]
            sums = self._by_bag(tf.transpose(to_bags * tf.gather(shares, rows)), own)
            return sums + tf.linalg.diag(self._by_bag(self._nugget(kernel, rows), own))

        size = tf.clip_by_value(_ENTRIES // tf.shape(X)[0], 16, 4 * _ROWS)
        return self._sum(part, X, size, count[None])  # [B, B]

    def _nugget(self, kernel: Kernel, rows: tf.Tensor) -> tf.Tensor:
        """What a White kernel adds to each pixel. It vanishes from kernel(X, X2)."""
        X, shares, pixels = (tf.gather(part, rows) for part in self.rows[:3])
        return (kernel(X, full_cov=False) - tf.linalg.diag_part(kernel(X, X))) * shares**2 / pixels

    def _by_bag(self, values: tf.Tensor, bag: tf.Tensor) -> tf.Tensor:
        return tf.math.unsorted_segment_sum(values, bag, tf.size(self.rows.offsets) - 1)

    def _sum(
        self, part: Callable[..., tf.Tensor], inputs: tf.Tensor, size: tf.Tensor, shape: tf.Tensor
    ) -> tf.Tensor:
        count, rank = tf.shape(self.rows.values)[0], 1 + shape.shape[0]
        zero = tf.zeros(tf.concat([[tf.size(self.rows.offsets) - 1], shape], 0), inputs.dtype)

        def add(start: tf.Tensor, total: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            rows = tf.range(start, tf.minimum(start + size, count))
            return start + size, total + tf.recompute_grad(lambda x: part(rows, x))(inputs)

        return tf.while_loop(
            lambda start, _: start < count,
            add,
            (tf.constant(0), zero),
            shape_invariants=(tf.TensorShape([]), tf.TensorShape([None] * rank)),
            parallel_iterations=1,
        )[1]
