"""Each bag as a histogram H on knots that all bags share, so that Kff = H k(knots, knots) H'."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from scipy import sparse

from ..bags.layer import Layer
from ..tabular.rows import Array


class Histogram(NamedTuple):
    knots: tf.Tensor  # [G, D]
    shares: tf.Tensor  # [B, G]

    def take(self, bags: tf.Tensor) -> Histogram:
        return Histogram(self.knots, tf.gather(self.shares, bags))

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        return tf.matmul(kernel(Z, self.knots), self.shares, transpose_b=True)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        return tf.reduce_sum(self.shares @ kernel(self.knots) * self.shares, axis=1)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        return tf.matmul(self.shares @ kernel(self.knots), self.shares, transpose_b=True)


def knots_for(values: Array, count: int) -> Array:
    """Knots over the values' range: half spread evenly, half where the values crowd."""
    crowd, edges = np.histogram(values, bins=32)
    below = np.concatenate([[0], np.cumsum(crowd / crowd.sum() + 1 / 32)])
    return np.interp(np.linspace(0, below[-1], count), below, edges)


def cubic_weights(values: Array, knots: Array) -> sparse.csr_array:
    """The matrix [N, G] that interpolates from the four nearest knots to each value."""
    first = np.clip(np.searchsorted(knots, values) - 2, 0, len(knots) - 4)
    near = first[:, None] + np.arange(4)
    at, weights = knots[near], np.ones(near.shape)
    for i in range(4):
        for j in {0, 1, 2, 3} - {i}:
            weights[:, i] *= (values - at[:, j]) / (at[:, i] - at[:, j])
    starts = 4 * np.arange(len(values) + 1)
    return sparse.csr_array((weights.ravel(), near.ravel(), starts), (len(values), len(knots)))


def averaging(layer: Layer) -> sparse.csr_array:
    """The matrix [B, N] that averages a layer's rows over each bag."""
    rows = np.arange(len(layer.shares))
    return sparse.csr_array((layer.shares, rows, layer.offsets), (len(layer), len(rows)))
