"""The likelihoods of proportions whose trials are known, and of compositions."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import ScalarLikelihood
from tensorflow_probability import bijectors

_MOST_PRECISION, _NEAR = 8, 16  # the second: counts on each side of the mean


class Binomial(ScalarLikelihood):
    """A proportion y out of a known number of trials, X, with no residual.

        X y ~ Binomial(X, p),    p = sigmoid(F),    Var y = p (1 - p) / X

    Examples:
        >>> Binomial().conditional_variance(np.array([[25.0]]), np.zeros((1, 1))).numpy()
        array([[0.01]])
    """

    reads = "trials"

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        yes, no = X * Y, X * (1 - Y)
        return _log_ways(yes, no) - yes * tf.nn.softplus(-F) - no * tf.nn.softplus(F)

    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.sigmoid(F)

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.sigmoid(F) * tf.sigmoid(-F) / X


class BetaBinomial(Binomial):
    """A proportion y out of X trials, with a residual. It is the default where trials are known.

        X y ~ Binomial(X, q),    q ~ Beta(p / d, (1 - p) / d),    p = sigmoid(F)
        Var y = p (1 - p) / X * (1 + X d) / (1 + d)

    Args:
        dispersion: where d starts. It is trained.

    Examples:
        >>> trials, F = np.array([[1e9]]), np.zeros((1, 1))  # so many leave only the residual
        >>> BetaBinomial(0.25).conditional_variance(trials, F).numpy().round(3)
        array([[0.05]])
    """

    def __init__(self, dispersion: TensorType = 0.02) -> None:
        super().__init__()
        self.dispersion = gpflow.Parameter(dispersion, transform=gpflow.utilities.positive(1e-6))

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        yes, no = X * Y, X * (1 - Y)
        a, b = tf.sigmoid(F) / self.dispersion, tf.sigmoid(-F) / self.dispersion
        return _log_ways(yes, no) + _log_beta(a + yes, b + no) - _log_beta(a, b)

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        inflation = (1 + X * self.dispersion) / (1 + self.dispersion)
        return super()._conditional_variance(X, F) * inflation


class LabelProportion(Binomial):
    """The share y of a bag's X instances that have a label. It is the default for such bags.

        P(y) ~ Binomial(X y; X, p)^c Binomial(X y; X, y)^(1 - c),    Var y ~ p (1 - p) / (c X)

    p is the mean of the instances' chances. Where those differ, their labels vary less than a
    binomial does, and so tell more. This is Efron's (1986) double binomial.

    Args:
        precision: where c starts. It is trained, and stays below 8.
        reads: "trials"; or "exposure", for bags that have none, and whose pixels each weigh 1.

    Examples:
        >>> trials, F = np.array([[25.0]]), np.zeros((1, 1))
        >>> LabelProportion(4.0).conditional_variance(trials, F).numpy().round(4)
        array([[0.0025]])
    """

    def __init__(self, precision: TensorType = 1.0, reads: str = "trials") -> None:
        super().__init__()
        bounded = bijectors.Sigmoid(np.float64(0), np.float64(_MOST_PRECISION))
        self.precision, self.reads = gpflow.Parameter(precision, transform=bounded), reads

    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        c, F = tf.convert_to_tensor(self.precision), tf.expand_dims(F, -1)
        n = tf.stop_gradient(tf.expand_dims(X, -1) + 0 * F)

        def unnormalised(yes: tf.Tensor) -> tf.Tensor:
            at_p = -yes * tf.nn.softplus(-F) - (n - yes) * tf.nn.softplus(F)
            at_y = tf.math.xlogy(yes, yes / n) + tf.math.xlogy(n - yes, 1 - yes / n)
            return _log_ways(yes, n - yes) + c * at_p + (1 - c) * at_y + tf.math.log(c) / 2

        # It sums to nearly 1, unless few counts are likely. Those are then summed.
        mean = tf.stop_gradient(n * tf.sigmoid(F))
        near = tf.round(mean) + np.arange(-_NEAR, _NEAR + 1.0)
        possible = tf.clip_by_value(near, 0, n)
        each = unnormalised(possible) - 1e3 * tf.abs(near - possible)
        is_narrow = mean * tf.sigmoid(-F) / c < (_NEAR / 4) ** 2
        total = tf.reduce_logsumexp(each, -1, keepdims=True) * tf.cast(is_narrow, each.dtype)
        return (unnormalised(n * tf.expand_dims(Y, -1)) - total)[..., 0]

    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return super()._conditional_variance(X, F) / self.precision


class DirichletMultinomial(BetaBinomial):
    """Counts Y of the parts of a whole n, with a residual. It is the likelihood of a composition.

        Y ~ Multinomial(n, q),    q ~ Dirichlet(p / d)

    p are a bag's expected shares. One part against the rest is a `BetaBinomial`.

    Args:
        dispersion: where d starts. It is trained.

    Examples:
        >>> shares, counts = np.array([0.5, 0.5]), np.array([1.0, 1.0])
        >>> np.exp(DirichletMultinomial(0.5).joint_log_prob(shares, counts)).round(3)
        0.333
    """

    def joint_log_prob(self, shares: TensorType, counts: TensorType) -> tf.Tensor:
        """Return the log probability [...] of `counts` [..., K], for their expected `shares`."""
        lgamma, size = tf.math.lgamma, 1 / self.dispersion
        whole, a = tf.reduce_sum(counts, -1), shares * size
        each = tf.reduce_sum(lgamma(a + counts) - lgamma(a) - lgamma(counts + 1), -1)
        return each + lgamma(whole + 1) + lgamma(size) - lgamma(size + whole)

    def effective_trials(self, trials: TensorType) -> tf.Tensor:
        """Return the number of independent trials that would vary as much as these `trials`."""
        return trials * (1 + self.dispersion) / (1 + trials * self.dispersion)


def _log_beta(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.math.lgamma(a) + tf.math.lgamma(b) - tf.math.lgamma(a + b)


def _log_ways(yes: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    return -_log_beta(yes + 1, no + 1) - tf.math.log(yes + no + 1)
