"""Each bag as the same small number of weighted points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import Kernel

from ..bags.batches import PixelRows
from .dense import Pixels
from .rounding import evaluate


class Points(NamedTuple):
    X: tf.Tensor  # [B, n, D]; the kernel is evaluated in its precision
    shares: tf.Tensor  # [B, n]

    def take(self, bags: tf.Tensor) -> Points:
        return Points(tf.gather(self.X, bags), tf.gather(self.shares, bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        values = tf.reshape(function(tf.cast(self._flat(), tf.float64)), tf.shape(self.shares))
        return tf.reduce_sum(values * self.shares, axis=1)  # [B]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        K = tf.reshape(evaluate(kernel, self._flat(), Z), [-1, self.X.shape[1], tf.shape(Z)[0]])
        sums = tf.cast(self.shares[:, None, :], K.dtype) @ K  # [B, 1, M]
        return tf.cast(tf.transpose(sums[:, 0]), tf.float64)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        if self.X.shape[1] == 1:
            return tf.cast(evaluate(kernel, self._flat(), full_cov=False), tf.float64)
        K = tf.cast(evaluate(kernel, self.X), tf.float64)
        return tf.reduce_sum(tf.linalg.matvec(K, self.shares) * self.shares, axis=1)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        if self.X.shape[1] == 1:
            return kernel(self._flat())
        shares = tf.reshape(self.shares, [-1])
        offsets = tf.range(tf.shape(self.X, tf.int64)[0] + 1) * self.X.shape[1]
        return Pixels(PixelRows(self._flat(), shares, tf.ones_like(shares), offsets)).Kff(kernel)

    def _flat(self) -> tf.Tensor:
        return tf.reshape(self.X, [-1, self.X.shape[2]])


class Padded(NamedTuple):
    """`Points` for any kernel at all, whose bags are visited one by one."""

    points: Points
    pixels: tf.Tensor  # [B, n]

    @classmethod
    def of(cls, rows: PixelRows) -> Padded:
        slot, (starts, ends) = (
            tf.range(tf.reduce_max(rows.offsets[1:] - rows.offsets[:-1])),
            (rows.offsets[:-1, None], rows.offsets[1:, None]),
        )
        X, shares, pixels = (
            tf.gather(part, tf.minimum(starts + slot, ends - 1)) for part in rows[:3]
        )
        return cls(Points(X, shares * tf.cast(starts + slot < ends, shares.dtype)), pixels)

    def take(self, bags: tf.Tensor) -> Padded:
        return Padded(self.points.take(bags), tf.gather(self.pixels, bags))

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
