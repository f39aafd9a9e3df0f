from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType


class Categorical(gpflow.kernels.Kernel):
    """k(x, x') = variance if x and x' are the same class, else 0.

    Each class has its own effect, and one that was never observed takes its prior. `weights`
    multiplies the variance of some classes of the first column, by their codes.
    """

    def __init__(
        self,
        variance: TensorType = 1.0,
        active_dims: Any = None,
        name: str | None = None,
        *,
        weights: Mapping[float, float] | None = None,
    ) -> None:
        super().__init__(active_dims, name)
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())
        self._codes, self._weights = np.array(list((weights or {}).items()), float).reshape(-1, 2).T

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        difference = gpflow.utilities.ops.difference_matrix(X, X2)  # [..., N, N2, D]
        same = tf.cast(tf.reduce_all(tf.abs(difference) < 0.5, axis=-1), difference.dtype)
        own = self.K_diag(X)
        return own[(..., *[None] * (same.shape.rank - own.shape.rank))] * same

    def K_diag(self, X: TensorType) -> tf.Tensor:
        named = tf.cast(tf.abs(X[..., :1] - self._codes) < 0.5, self.variance.dtype)
        return self.variance * (1 + tf.reduce_sum(named * (self._weights - 1), axis=-1))
