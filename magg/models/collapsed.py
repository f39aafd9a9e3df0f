"""The bound with q(u) maximised out, which a Gaussian likelihood allows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian

from ..errors import InputError
from .bound import LinearProjection, Projection


def covariance_root(precision: tf.Tensor) -> tf.Tensor:
    """The lower Cholesky factor of a matrix's inverse, without forming the inverse."""
    flipped = tf.linalg.cholesky(precision[::-1, ::-1])
    inverse = tf.linalg.triangular_solve(flipped, tf.eye(tf.shape(flipped)[0], dtype=flipped.dtype))
    return tf.transpose(inverse)[::-1, ::-1]


class Collapsed(NamedTuple):
    precision: tf.Tensor  # [M, M], of the best q
    pull: tf.Tensor  # [M, 1]: its precision times its mean
    at_zero: tf.Tensor  # [], the expected log likelihood given v = 0

    @classmethod
    def of(cls, projection: Projection) -> Collapsed:
        precision, pull, at_zero = map(
            tf.add_n, zip(*map(cls._of, projection.targets), strict=True)
        )
        return cls(tf.eye(tf.shape(pull)[0], dtype=pull.dtype) + precision, pull, at_zero)

    @classmethod
    def _of(cls, projection: Any) -> Collapsed:
        likelihood = projection.likelihood
        if not (isinstance(projection, LinearProjection) and isinstance(likelihood, Gaussian)):
            name = type(likelihood).__name__
            raise InputError(
                f"The collapsed bound needs a Gaussian likelihood, not {name}. Use elbo."
            )
        A, noise = projection.A, likelihood.variance_at(projection.observed.X)
        error = projection.observed.Y - projection.mean
        misfit = (error**2 + projection.residual) / noise + tf.math.log(2 * np.pi * noise)
        return cls(A @ (tf.transpose(A) / noise), A @ (error / noise), -0.5 * tf.reduce_sum(misfit))

    def bound(self) -> tf.Tensor:
        L = tf.linalg.cholesky(self.precision)
        gain = 0.5 * tf.reduce_sum(tf.linalg.triangular_solve(L, self.pull) ** 2)
        return self.at_zero + gain - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(L)))

    def q(self) -> tuple[tf.Tensor, tf.Tensor]:
        q_sqrt = covariance_root(self.precision)
        return q_sqrt @ tf.matmul(q_sqrt, self.pull, transpose_a=True), q_sqrt
