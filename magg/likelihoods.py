"""Observation models for bags. Any GPflow likelihood serves too.

For a count, F is the logarithm of the bag's expected count, exposure included; for a proportion
it is the logit, or the probit if that is the likelihood's link. X is the bag's mean input, unless
the class names something else in `reads`.
"""

from collections.abc import Mapping
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import Gaussian, Likelihood, Poisson, ScalarLikelihood, SwitchedLikelihood

from .errors import InputError, listed

__all__ = [
    "BetaBinomial",
    "Binomial",
    "ByTarget",
    "KnownErrorGaussian",
    "NegativeBinomial",
    "Poisson",
]
_WIDER = 10  # the outliers' dispersion, over the usual one
_SURGES = 8, 64  # times the rate


class NegativeBinomial(ScalarLikelihood):
    """Counts that vary more than Poisson ones do. It is the default for counts.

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

    surges = 0.0  # as in format 1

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


def _log_beta(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.math.lgamma(a) + tf.math.lgamma(b) - tf.math.lgamma(a + b)


def _log_ways(yes: tf.Tensor, no: tf.Tensor) -> tf.Tensor:
    return -_log_beta(yes + 1, no + 1) - tf.math.log(yes + no + 1)


class KnownErrorGaussian(Gaussian):
    """Survey estimates, each with a known standard error X. It is the default where bags have one.

        y ~ Normal(F, X^2 + variance)

    Args:
        variance: where that of the residual starts, in standard units. It is trained.

    Examples:
        >>> error, F = np.array([[3.0]]), np.zeros((1, 1))
        >>> KnownErrorGaussian(1.0).conditional_variance(error, F).numpy()
        array([[10.]])
    """

    reads = "standard_error"

    def __init__(self, variance: TensorType = 0.01) -> None:
        super().__init__(variance)

    def _variance(self, X: TensorType) -> tf.Tensor:
        return tf.square(X) + self.variance


class ByTarget(SwitchedLikelihood):
    """A likelihood for each target. A model makes one of a dict, so you need not.

        y_b ~ likelihoods[the target of bag b]

    Args:
        likelihoods: by the targets' names.

    Examples:
        >>> both = ByTarget({"cases": Poisson(), "income": Gaussian()})
        >>> type(both["cases"]).__name__
        'Poisson'
    """

    def __init__(self, likelihoods: Mapping[str, Likelihood]) -> None:
        super().__init__(list(likelihoods.values()))
        self.targets = tuple(likelihoods)

    def __getitem__(self, target: str) -> Likelihood:
        if target not in self.targets:
            raise InputError(f"{target!r} has no likelihood. These have: {listed(self.targets)}.")
        return self.likelihoods[self.targets.index(target)]


def as_likelihood(given: Any) -> Likelihood:
    return ByTarget(given) if isinstance(given, Mapping) else given


def of_target(likelihood: Likelihood, target: str) -> Likelihood:
    return likelihood[target] if isinstance(likelihood, ByTarget) else likelihood


def dispersion_of(likelihood: Likelihood) -> float | None:
    """Its residual beyond sampling noise. None if it has no sampling noise, and is all residual."""
    families = gpflow.likelihoods
    if isinstance(likelihood, families.Beta | families.Exponential | families.Gamma):
        return None
    return float(np.array(getattr(likelihood, "dispersion", 0)))


def all_are(likelihood: Likelihood, family: type) -> bool:
    parts = likelihood.likelihoods if isinstance(likelihood, ByTarget) else [likelihood]
    return all(isinstance(part, family) for part in parts)
