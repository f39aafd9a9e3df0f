"""Counts, which need not be whole."""

import gpflow
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import Poisson, ScalarLikelihood

__all__ = ["NegativeBinomial", "Poisson"]


class NegativeBinomial(ScalarLikelihood):
    """Poisson about exp(F) times a gamma residual: Var y = mean + dispersion * mean^2.

    Without a residual, a count of 100,000 would pin its bag's rate to 0.3%.
    """

    def __init__(self, dispersion: TensorType = 0.1) -> None:
        super().__init__()
        self.dispersion = gpflow.Parameter(dispersion, transform=gpflow.utilities.positive(1e-6))

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        r = 1 / self.dispersion
        odds = F - tf.math.log(r)
        ways = tf.math.lgamma(Y + r) - tf.math.lgamma(r) - tf.math.lgamma(Y + 1)
        return ways - Y * tf.nn.softplus(-odds) - r * tf.nn.softplus(odds)

    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F)

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F) + self.dispersion * tf.exp(2 * F)
