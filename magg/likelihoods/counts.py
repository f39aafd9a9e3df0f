"""Counts, which need not be whole."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import Poisson, ScalarLikelihood

from ..errors import InputError

__all__ = ["NegativeBinomial", "Poisson"]
_WIDER = 10


class NegativeBinomial(ScalarLikelihood):
    """Poisson about exp(F) times a gamma residual: Var y = mean + dispersion * mean^2.

    Without a residual, a count of 100,000 would pin its bag's rate to 0.3%. A share `outliers`
    of the bags has ten times the dispersion, so that a few odd ones do not bend the fit.
    """

    def __init__(self, dispersion: TensorType = 0.1, *, outliers: float = 0.0) -> None:
        super().__init__()
        if not 0 <= outliers < 1:
            raise InputError(f"outliers is {outliers}. Give a share from 0 to below 1.")
        self.outliers = outliers
        self.dispersion = gpflow.Parameter(dispersion, transform=gpflow.utilities.positive(1e-6))

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        shape = 1 / self.dispersion
        usual = _log_prob(F, Y, shape) + np.log1p(-self.outliers)
        if not self.outliers:
            return usual
        odd = _log_prob(F, Y, shape / _WIDER) + np.log(self.outliers)
        return tf.reduce_logsumexp([usual, odd], axis=0)

    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F)

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F) + self.dispersion * (1 + (_WIDER - 1) * self.outliers) * tf.exp(2 * F)


def _log_prob(F: tf.Tensor, Y: tf.Tensor, r: tf.Tensor) -> tf.Tensor:
    odds = F - tf.math.log(r)
    ways = tf.math.lgamma(Y + r) - tf.math.lgamma(r) - tf.math.lgamma(Y + 1)
    return ways - Y * tf.nn.softplus(-odds) - r * tf.nn.softplus(odds)
