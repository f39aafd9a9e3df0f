"""Predictions for bags, common to all models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood
from scipy import special

from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.ragged import Array
from ..bags.scaling import Scaling
from ..errors import InputError
from ..likelihoods import ByTarget
from .observations import LINKED, Observations

_TABLED = 1000


class BagPredictions:
    likelihood: Likelihood
    mean_function: Any
    scaling: Scaling | None

    @abstractmethod
    def _latents(self, bags: BagData) -> MeanAndVariance:
        """The likelihood's F for each bag, as an even mixture of S normals: each [B, S].

        The bags are of one target.
        """

    @property
    def units(self) -> Scaling:
        """The scaling in force."""
        return self.scaling or Scaling()

    def predict_y(self, bags: BagData) -> MeanAndVariance:
        """The mean and variance [B, 1] of a new observation of each bag."""
        mean, variance = _by_target(bags, lambda own: tf.concat(self._moments(own, True), 1))
        return mean[:, None], variance[:, None]

    def predict_log_density(self, bags: BagData) -> tf.Tensor:
        """The log density of each bag's response, in the response's own units, [B]."""
        return _by_target(bags, lambda own: self._log_density(own)[:, None])[0]

    def _log_density(self, bags: BagData) -> tf.Tensor:
        observed, (mean, variance) = self.observations(Responses.of(bags)), self._latents(bags)
        X, F, Y = observed.repeated(mean)
        each = self.likelihood_of(bags.response).predict_log_density(
            X, F, tf.reshape(variance, [-1, 1]), Y
        )
        mixed = tf.reduce_logsumexp(tf.reshape(each, mean.shape), axis=1)
        return mixed - np.log(mean.shape[1] * observed.unit)

    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """`observed`, `mean`, `sd`, `lower` and `upper` for each bag, indexed by `bags.index`.

        Without `noise` they describe the bag's expected value, not a new observation of it.
        """
        mean, variance = np.array(
            _by_target(bags, lambda own: tf.concat(self._moments(own, noise), 1))
        )
        return interval_table(bags, mean, np.sqrt(variance.clip(min=0)), level, whole=noise)

    def _moments(self, bags: BagData, noise: bool) -> MeanAndVariance:
        observed, (mean, variance) = self.observations(Responses.of(bags)), self._latents(bags)
        (X, F, _), Fvar = observed.repeated(mean), tf.reshape(variance, [-1, 1])
        likelihood = self.likelihood_of(bags.response)
        if noise:
            moments = likelihood.predict_mean_and_var(X, F, Fvar)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(20)
            means = tf.concat([likelihood.conditional_mean(X, F + z * Fvar**0.5) for z in nodes], 1)
            moments = tf.nn.weighted_moments(means, [1], weights[None], keepdims=True)
        means, variances = (tf.reshape(part, mean.shape) for part in moments)
        centre, between = tf.nn.moments(means, [1], keepdims=True)
        within = tf.reduce_mean(variances, axis=1, keepdims=True)
        return observed.zero + observed.unit * centre, observed.unit**2 * (within + between)

    def observations(self, responses: Responses) -> Observations:
        name = responses.name
        return Observations.of(responses, self.units.for_target(name), self.likelihood_of(name))

    def likelihood_of(self, target: str) -> Likelihood:
        return self.likelihood[target] if isinstance(self.likelihood, ByTarget) else self.likelihood

    def _prior_mean(self, responses: Responses) -> Any:
        """The mean function, with the shift that a link must see. Other kinds shift y instead."""
        shift = self.units.for_target(responses.name).shift if responses.kind in LINKED else 0.0
        return lambda X: self.mean_function(X) + shift


def _by_target(bags: BagData, columns: Callable[[BagData], tf.Tensor]) -> list[tf.Tensor]:
    """The columns [B] that a function gives for the bags of each target, in the bags' order."""
    rows = list(bags.by_target().values())
    found = tf.concat([columns(bags[own] if len(rows) > 1 else bags) for own in rows], 0)
    return tf.unstack(tf.gather(found, np.argsort(np.concatenate(rows))), axis=1)


def tail_of(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return (1 - level) / 2


def limits(kind: str, mean: Array, sd: Array, level: float, whole: bool) -> tuple[Array, Array]:
    """From the normal, gamma or beta distribution that has this mean and sd.

    The limits of a `whole` count are rounded outwards. They always hold the mean.
    """
    tails = np.array([[tail_of(level)], [1 - tail_of(level)]])
    if kind not in LINKED:
        lower, upper = mean + special.ndtri(tails) * sd
        return lower, upper
    inner = mean.clip(1e-100, 1 - 1e-15 if kind == "proportion" else None)
    cv2 = ((sd / inner) ** 2).clip(1e-12, 1e12)
    if kind == "count":
        lower, upper = np.array([_gamma_quantile(cv2, tail) for tail in tails[:, 0]]) * mean
        if whole:
            lower, upper = np.where(sd > 0, [np.floor(lower), np.ceil(upper)], mean)
    else:
        size = ((1 - inner) / (inner * cv2) - 1).clip(1e-3, 1e12)
        lower, upper = special.betaincinv(inner * size, (1 - inner) * size, tails)
    return np.fmin(lower, mean), np.fmax(upper, mean)


def _gamma_quantile(cv2: Array, tail: float) -> Array:
    """Of a gamma distribution with a mean of 1. For a map's many cells it is interpolated."""
    if cv2.size <= _TABLED:
        return special.gammaincinv(1 / cv2, tail) * cv2
    return np.interp(np.log(cv2), *_gamma_table(tail))


@lru_cache(8)
def _gamma_table(tail: float) -> tuple[Array, Array]:
    cv2 = np.geomspace(1e-12, 1e12, 2**15)
    return np.log(cv2), special.gammaincinv(1 / cv2, tail) * cv2


def interval_table(
    bags: BagData, mean: Array, sd: Array, level: float, whole: bool
) -> pd.DataFrame:
    lower, upper = np.empty((2, len(bags)))
    for name, rows in bags.by_target().items():
        kind = bags.targets[name].kind if bags.targets else bags.kind
        lower[rows], upper[rows] = limits(kind, mean[rows], sd[rows], level, whole)
    columns = {"observed": bags.y, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=bags.index)
