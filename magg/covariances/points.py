"""Bags as weighted points, over every pair of which a kernel is summed.

`Pixels` is the dense sum. It suits any kernel, and is the test of every other summary.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import Kernel

from ..backend.matmul import product
from ..backend.tracing import with_gradient
from ..bags.batches import PixelRows
from .precision import kernel_in_precision

_ENTRIES = 2**21  # of a kernel matrix that is formed at once
_ROWS = 256


class Pixels(NamedTuple):
    """A summary that holds every weighted pixel, in ragged rows.

    No matrix outlives its chunk, even for the gradient.
    """

    rows: PixelRows

    def take(self, bags: tf.Tensor) -> Pixels:
        return Pixels(self.rows.take(bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        X, shares, *_ = self.rows
        return self._by_bag(shares * function(X)[:, 0], self.rows.bag())  # [B]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        (X, shares, *_), bag = self.rows, self.rows.bag()

        def part(rows: tf.Tensor, Z: tf.Tensor) -> tf.Tensor:
            weighted = kernel(tf.gather(X, rows), Z) * tf.gather(shares, rows)[:, None]
            return self._by_bag(weighted, tf.gather(bag, rows))

        Z = tf.convert_to_tensor(Z)
        return tf.transpose(
            self._sum(kernel, part, Z, _ENTRIES // tf.shape(Z)[0] + 1, tf.shape(Z)[:1])
        )

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        bag = self.rows.bag()

        def part(rows: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
            owners = tf.gather(bag, rows)
            near = slice(
                offsets[owners[0]], offsets[owners[-1] + 1]
            )  # the bags that the rows are in
            same = tf.cast(owners[:, None] == bag[near], X.dtype)
            sums = tf.linalg.matvec(kernel(tf.gather(X, rows), X[near]) * same, shares[near])
            return self._by_bag(sums * tf.gather(shares, rows) + self._nugget(kernel, rows), owners)

        return self._sum(kernel, part, X, _ROWS, tf.zeros([0], tf.int32))  # [B]

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        X, shares, _, offsets = self.rows
        bag, count = self.rows.bag(), tf.size(offsets) - 1

        def part(rows: tf.Tensor, X: tf.Tensor) -> tf.Tensor:
            owners = tf.gather(bag, rows)
            to_bags = self._by_bag(kernel(X, tf.gather(X, rows)) * shares[:, None], bag)  # [B, n]
            sums = self._by_bag(tf.transpose(to_bags * tf.gather(shares, rows)), owners)
            return sums + tf.linalg.diag(self._by_bag(self._nugget(kernel, rows), owners))

        size = tf.clip_by_value(_ENTRIES // tf.shape(X)[0], 16, 4 * _ROWS)
        return self._sum(kernel, part, X, size, count[None])  # [B, B]

    def _nugget(self, kernel: Kernel, rows: tf.Tensor) -> tf.Tensor:
        """What a White kernel adds to each pixel. It vanishes from kernel(X, X2)."""
        X, shares, pixels = (tf.gather(part, rows) for part in self.rows[:3])
        return (kernel(X, full_cov=False) - tf.linalg.diag_part(kernel(X, X))) * shares**2 / pixels

    def _by_bag(self, values: tf.Tensor, bag: tf.Tensor) -> tf.Tensor:
        return tf.math.unsorted_segment_sum(values, bag, tf.size(self.rows.offsets) - 1)

    def _sum(
        self,
        kernel: Kernel,
        part: Callable[..., tf.Tensor],
        inputs: tf.Tensor,
        size: tf.Tensor,
        shape: tf.Tensor,
    ) -> tf.Tensor:
        zero = tf.zeros(tf.concat([[tf.size(self.rows.offsets) - 1], shape], 0), inputs.dtype)
        return _chunked_sum(
            part, inputs, kernel.trainable_variables, tf.shape(self.rows.values)[0], size, zero
        )


def _chunked_sum(
    part: Callable[..., tf.Tensor],
    inputs: tf.Tensor,
    variables: Sequence[tf.Variable],
    count: tf.Tensor,
    size: tf.Tensor,
    zero: tf.Tensor,
) -> tf.Tensor:
    """The sum of `part(rows, inputs)` over chunks of rows. Its gradient is summed the same way."""

    def accumulate(
        each: Callable[[tf.Tensor], list[tf.Tensor]], zeros: list[tf.Tensor]
    ) -> list[tf.Tensor]:
        def add(start: tf.Tensor, totals: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
            parts = zip(
                totals,
                each(tf.range(start, tf.minimum(start + size, count), dtype=tf.int64)),
                strict=True,
            )
            return start + size, [
                tf.ensure_shape(t + tf.convert_to_tensor(p), t.shape) for t, p in parts
            ]

        return tf.while_loop(
            lambda start, _: start < count, add, (0, zeros), parallel_iterations=1
        )[1]

    def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
        def each(rows: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                tape.watch(inputs)
                value = part(rows, inputs)
            return tape.gradient(value, sources, upstream, unconnected_gradients="zero")

        upstream = tf.convert_to_tensor(upstream)
        return accumulate(each, [tf.zeros_like(source) for source in sources])

    def total(inputs: tf.Tensor) -> tf.Tensor:
        return accumulate(lambda rows: [part(rows, inputs)], [zero])[0]

    # recompute_grad is here only to keep eager chunks off any tape that is recording.
    forward = tf.recompute_grad(total) if tf.executing_eagerly() else total
    sources = [inputs, *variables]
    return with_gradient(forward(inputs), sources, gradient)


class Points(NamedTuple):
    """Each bag as the same small number of weighted points."""

    X: tf.Tensor  # [B, n, D]; the kernel is evaluated in its precision
    shares: tf.Tensor  # [B, n]

    def take(self, bags: tf.Tensor) -> Points:
        return Points(tf.gather(self.X, bags), tf.gather(self.shares, bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        values = tf.reshape(function(tf.cast(self._flat(), tf.float64)), tf.shape(self.shares))
        return tf.reduce_sum(values * self.shares, axis=1)  # [B]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        K = tf.reshape(
            kernel_in_precision(kernel, self._flat(), Z), [-1, self.X.shape[1], tf.shape(Z)[0]]
        )
        sums = product(tf.cast(self.shares[:, None, :], K.dtype), K)  # [B, 1, M]
        return tf.cast(tf.transpose(sums[:, 0]), tf.float64)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        if self.X.shape[1] == 1:
            return tf.cast(kernel_in_precision(kernel, self._flat(), full_cov=False), tf.float64)
        K = tf.cast(kernel_in_precision(kernel, self.X), tf.float64)
        return tf.reduce_sum(tf.linalg.matvec(K, self.shares) * self.shares, axis=1)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        if self.X.shape[1] == 1:
            return kernel(self._flat())
        shares = tf.reshape(self.shares, [-1])
        offsets = tf.range(tf.shape(self.X, tf.int64)[0] + 1) * self.X.shape[1]
        return Pixels(PixelRows(self._flat(), shares, tf.ones_like(shares), offsets)).Kff(kernel)

    def _flat(self) -> tf.Tensor:
        return tf.reshape(self.X, [-1, self.X.shape[2]])


class Projected(NamedTuple):
    """Points whose bags covary only through some landmarks, at a cost that is linear in them.

    Each bag keeps its own variance, as in FITC (Snelson and Ghahramani 2006). It serves a default
    term that names its number of `landmarks`.
    """

    points: Points
    landmarks: tf.Tensor  # [M, D]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        across, bags = self._whitened(kernel, kernel(self.landmarks, Z), self._to_bags(kernel))
        return tf.matmul(across, bags, transpose_a=True)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        return self.points.Kdiag(kernel)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        (bags,) = self._whitened(kernel, self._to_bags(kernel))
        return tf.linalg.set_diag(tf.matmul(bags, bags, transpose_a=True), self.Kdiag(kernel))

    def _to_bags(self, kernel: Kernel) -> tf.Tensor:
        return self.points.Kuf(kernel, self.landmarks)

    def _whitened(self, kernel: Kernel, *covariances: tf.Tensor) -> list[tf.Tensor]:
        K = kernel(self.landmarks)
        L = tf.linalg.cholesky(tf.linalg.set_diag(K, (1 + 1e-7) * tf.linalg.diag_part(K)))
        return [tf.linalg.triangular_solve(L, part) for part in covariances]


class PaddedPixels(NamedTuple):
    """A summary like `Points` that suits any kernel, since its bags are visited one by one."""

    points: Points
    pixels: tf.Tensor  # [B, n]

    @classmethod
    def from_rows(cls, rows: PixelRows) -> PaddedPixels:
        starts, ends = rows.offsets[:-1, None], rows.offsets[1:, None]
        slot = tf.range(tf.reduce_max(ends - starts), dtype=tf.int64)
        X, shares, pixels = (
            tf.gather(part, tf.minimum(starts + slot, ends - 1)) for part in rows[:3]
        )
        return cls(Points(X, shares * tf.cast(starts + slot < ends, shares.dtype)), pixels)

    def take(self, bags: tf.Tensor) -> PaddedPixels:
        return PaddedPixels(self.points.take(bags), tf.gather(self.pixels, bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        return self.points.average(function)

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        return self.points.Kuf(kernel, Z)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        def one(bag: tuple[tf.Tensor, ...]) -> tf.Tensor:
            X, shares, pixels = bag
            K = kernel(X, X)
            nugget = (kernel(X, full_cov=False) - tf.linalg.diag_part(K)) * shares / pixels
            return tf.reduce_sum((tf.linalg.matvec(K, shares) + nugget) * shares)

        return tf.map_fn(one, (*self.points, self.pixels), fn_output_signature=tf.float64)
