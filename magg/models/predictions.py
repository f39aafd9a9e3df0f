"""Predictions for bags, common to all models."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from ..arrays import Array
from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.layout import Layout, on_plane
from ..bags.scaling import Scaling
from ..errors import InputError
from ..kinds.base import KINDS
from ..likelihoods import of_target
from .observations import Observations


class BagPredictions:
    likelihood: Likelihood
    mean_function: Any
    scaling: Scaling | None
    layout: Layout | None = None  # of the bags that were fitted
    plane: str | None = None  # on which its x and y are measured: that of the first bags it met

    @abstractmethod
    def _latents(self, bags: BagData) -> MeanAndVariance:
        """The likelihood's F for each bag, as an even mixture of S normals: each [B, S].

        The bags are of one target.
        """

    @property
    def units(self) -> Scaling:
        """The scaling in force."""
        return self.scaling or Scaling()

    def check(self, bags: BagData) -> None:
        """Refuse bags that are not laid out as those that were fitted."""
        if not isinstance(bags, BagData):
            raise InputError(f"These are a {type(bags).__name__}. Give bags, or use predict_f.")
        for rows in bags.by_target().values() if self.layout else ():
            self.layout.check(bags[rows] if len(rows) < len(bags) else bags)  # type: ignore[union-attr]

    def aligned(self, bags: BagData) -> BagData:
        """The bags, checked, with their x and y measured on the model's plane."""
        if isinstance(bags, BagData):
            bags = on_plane(bags, self.plane)
        self.check(bags)
        return bags

    def predict_y(self, bags: BagData) -> MeanAndVariance:
        """The mean and variance [B, 1] of a new observation of each bag."""
        mean, variance = self._by_target(bags, lambda own: tf.concat(self._moments(own, True), 1))
        return mean[:, None], variance[:, None]

    def predict_log_density(self, bags: BagData) -> tf.Tensor:
        """The log density of each bag's response, in the response's own units, [B]."""
        return self._by_target(bags, lambda own: self._log_density(own)[:, None])[0]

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
            self._by_target(bags, lambda own: tf.concat(self._moments(own, noise), 1))
        )
        return interval_table(bags, mean, np.sqrt(variance.clip(min=0)), level, whole=noise)

    def _by_target(self, bags: BagData, columns: Callable[[BagData], tf.Tensor]) -> list[tf.Tensor]:
        """The columns [B] that a function gives for the bags of each target, in the bags' order."""
        bags = self.aligned(bags)
        rows, parts = list(bags.by_target().values()), []
        for own in (bags[some] if len(rows) > 1 else bags for some in rows):
            nothing = (own.exposure == 0) & (KINDS[own.kind].extensive)  # is certainly 0
            parts.append(tf.where(nothing[:, None], np.float64(0), columns(own)))
        found = tf.concat(parts, 0)
        return tf.unstack(tf.gather(found, np.argsort(np.concatenate(rows))), axis=1)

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
        return of_target(self.likelihood, target)

    def _prior_mean(self, responses: Responses) -> Any:
        """The mean function, with the shift that a link must see. Other kinds shift y instead."""
        shift = self.units.for_target(responses.name).shift if KINDS[responses.kind].linked else 0.0
        return lambda X: self.mean_function(X) + shift


def interval_table(
    bags: BagData, mean: Array, sd: Array, level: float, whole: bool
) -> pd.DataFrame:
    lower, upper = np.empty((2, len(bags)))
    for name, rows in bags.by_target().items():
        kind = KINDS[bags.kind_of(name)]
        lower[rows], upper[rows] = kind.limits(mean[rows], sd[rows], level, real=whole)
    columns = {"observed": bags.y, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, index=bags.index)
