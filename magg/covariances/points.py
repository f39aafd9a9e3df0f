"""Each bag as the same small number of weighted points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf
from gpflow.kernels import Kernel

from ..bags.batches import PixelRows
from .dense import Pixels


class Points(NamedTuple):
    X: tf.Tensor  # [B, n, D]
    shares: tf.Tensor  # [B, n]

    def take(self, bags: tf.Tensor) -> Points:
        return Points(tf.gather(self.X, bags), tf.gather(self.shares, bags))

    def average(self, function: Callable[[tf.Tensor], tf.Tensor]) -> tf.Tensor:
        values = tf.reshape(function(self._flat()), tf.shape(self.shares))
        return tf.reduce_sum(values * self.shares, axis=1)  # [B]

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        K = tf.reshape(kernel(self._flat(), Z), [-1, self.X.shape[1], tf.shape(Z)[0]])  # [B, n, M]
        return tf.transpose((self.shares[:, None, :] @ K)[:, 0])  # [M, B]

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        return tf.reduce_sum(tf.linalg.matvec(kernel(self.X), self.shares) * self.shares, axis=1)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        if self.X.shape[1] == 1:
            return kernel(self._flat())
        shares = tf.reshape(self.shares, [-1])
        offsets = tf.range(tf.shape(self.X, tf.int64)[0] + 1) * self.X.shape[1]
        return Pixels(PixelRows(self._flat(), shares, tf.ones_like(shares), offsets)).Kff(kernel)

    def _flat(self) -> tf.Tensor:
        return tf.reshape(self.X, [-1, self.X.shape[2]])
