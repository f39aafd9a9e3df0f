"""The likelihood of counts."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import ScalarLikelihood

from ..errors import InputError

_WIDER = 10  # the outliers' dispersion, over the usual one
_SURGES = 8, 64  # times the rate


class NegativeBinomial(ScalarLikelihood):
    """The default likelihood of counts, which vary more than Poisson ones do.

        y ~ Poisson(exp(F) * gamma residual),    Var y = mean + dispersion * mean^2

    With no residual, a count of 100,000 would pin its bag's rate to 0.3%. Counts need not be whole.

    Args:
        dispersion: where the residual's variance starts. It is trained.
        outliers: the share of the bags that have ten times the dispersion, so that a few odd ones
            do not bend the fit.
        surges: the share that have 8 or 64 times the rate, for a cause that no covariate shows,
            such as a city among rural districts. The moments leave those out.

    Examples:
        >>> X, F = np.zeros((1, 1)), np.log([[100.0]])
        >>> NegativeBinomial(0.1).conditional_variance(X, F).numpy().round()
        array([[1100.]])
    """

    def __init__(
        self, dispersion: TensorType = 0.1, *, outliers: float = 0.0, surges: float = 0.0
    ) -> None:
        super().__init__()
        for name, share in ("outliers", outliers), ("surges", surges):
            if not 0 <= share < 1:
                raise InputError(f"{name} is {share}. Give a share from 0 to below 1.")
        self.outliers, self.surges = outliers, surges
        self.dispersion = gpflow.Parameter(dispersion, transform=gpflow.utilities.positive(1e-6))

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        rest = 1 - self.surges
        parts = [(rest * (1 - self.outliers), 1, 1, 0), (rest * self.outliers, 1, 1 / _WIDER, 0)]
        parts += [(self.surges / len(_SURGES), k, 0, 1) for k in _SURGES]
        # Along a last axis: each part's share, its factors on the rate and the shape, or its shape.
        share, rate, relative, outright = np.array([part for part in parts if part[0]], float).T
        F, Y = tf.expand_dims(F, -1) + np.log(rate), tf.expand_dims(Y, -1)
        logs = _negative_binomial_log_prob(F, Y, 1 / self.dispersion * relative + outright)
        return tf.reduce_logsumexp(logs + np.log(share), axis=-1)

    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F)

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F) + self.dispersion * (1 + (_WIDER - 1) * self.outliers) * tf.exp(2 * F)


def _negative_binomial_log_prob(F: tf.Tensor, Y: tf.Tensor, r: tf.Tensor) -> tf.Tensor:
    odds = F - tf.math.log(r)
    ways = tf.math.lgamma(Y + r) - tf.math.lgamma(r) - tf.math.lgamma(Y + 1)
    return ways - Y * tf.nn.softplus(-odds) - r * tf.nn.softplus(odds)
