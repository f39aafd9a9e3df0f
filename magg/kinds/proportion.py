"""A share of a region, from 0 to 1, such as a prevalence; or a 0 or a 1 at a point."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import priors
from ..arrays import Array
from ..errors import InputWarning, refuse
from .base import Kind, Observed
from .links import Logit, Probit

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood

_PERCENT = 100


class Proportion(Kind):
    """A share from 0 to 1, such as a turnout or a prevalence: `kind="proportion"`.

        E y = sum_j s_j sigmoid f(x_j)

    s_j is pixel j's share of the weight. Real cells are beta about the surface.

    Examples:
        >>> Proportion().interval(np.array([0.05]), np.array([0.05]), 0.95).round(2).ravel()
        array([0.  , 0.18])
    """

    name = "proportion"
    links = (Logit(), Probit())
    likelihoods = ("Binomial",)
    precision_column = "trials"
    most_fine_variance = priors.MOST_FINE_VARIANCE_OF_PROPORTIONS
    steps_at_borders = False

    def responses(self, bags: Observed) -> Array:
        """Shares. With trials, whole numbers of which some pass 1 are successes."""
        y, trials, name = bags.y, bags.trials, repr(bags.response)
        if trials is None or trials.shape != y.shape:
            return y
        known = np.isfinite(y) & (trials > 0)
        if not known.any() or (y[known] % 1).any() or y[known].min() < 0:
            return y
        if y[known].max() <= 1:
            if (trials[y == 1] > 1).any():
                _say(name, "0s and 1s, which are taken for shares", "successes", "their trials")
            return y
        remedy = "Give successes, or shares from 0 to 1: divide percentages by 100."
        refuse(bags.ids, known & (y > trials), f"{name} has more successes than trials in", remedy)
        if y[known].max() <= _PERCENT < trials[known].max():
            _say(
                name, "whole numbers up to 100, which are taken for successes", "percentages", "100"
            )
        return y / np.where(known, trials, np.maximum(y, 1))  # no trials: refused by name later

    def check(self, bags: Observed) -> None:
        outside = (bags.y < 0) | (bags.y > 1)
        remedy = "Divide percentages by 100. Successes must be whole, and need their trials."
        refuse(bags.ids, outside, f"{bags.response!r} lies outside 0 to 1 in", remedy)

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        overall = np.clip(np.average(bags.y, weights=bags.trials), 1e-6, 1 - 1e-6)
        return float(self.links[0].forward(overall)), 1.0, 1.0

    def default_likelihood(self, bags: Observed) -> Likelihood:
        import tensorflow as tf
        from gpflow.likelihoods import Bernoulli, Beta

        from ..likelihoods import BetaBinomial

        if bags.trials is not None:
            likelihood = BetaBinomial()
            priors.PROPORTION_DISPERSION.set_on(likelihood.dispersion)
            return likelihood
        if np.isin(bags.y[bags.is_observed], (0, 1)).all():
            return Bernoulli(tf.sigmoid)
        return Beta(tf.sigmoid, scale=priors.BETA_SCALE)

    def variance_function(self, levels: Any) -> Any:
        return levels * (1 - levels)

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        from ..likelihoods import dispersion_of

        if (dispersion := dispersion_of(likelihood)) is None:
            return super().overdispersion(likelihood, X)
        return dispersion / (1 + dispersion)

    def cell_scatter(self, levels: Array, smooth: Array, scatter: Array) -> Array:
        """That of the beta draws of `scatter`, which cannot pass 0 or 1."""
        return (levels * (1 - levels) - smooth).clip(min=0) * _share_of_most(levels, scatter)

    def scatter(self, levels: Array, variance: Array, rng: np.random.Generator) -> Array:
        mean = levels.mean(axis=1, keepdims=True)
        size = 1 / _share_of_most(mean, variance).clip(min=1e-12) - 1
        return rng.beta((levels * size).clip(min=1e-12), ((1 - levels) * size).clip(min=1e-12))

    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        inner = mean.clip(1e-100, 1 - 1e-15)
        cv2 = ((sd / inner) ** 2).clip(1e-12, 1e12)
        size = ((1 - inner) / (inner * cv2) - 1).clip(1e-3, 1e12)
        return special.betaincinv(inner * size, (1 - inner) * size, probabilities)

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        """Pixels shrink towards 0 or towards 1, so they stay between them."""
        down, up = wanted / levels.clip(min=1e-300), (1 - wanted) / (1 - levels).clip(min=1e-300)
        return np.where(wanted <= levels, down, up), np.where(wanted <= levels, 0, 1 - up)

    def latent_name(self, link: str, response: str) -> str:
        return "the probit" if link == Probit.name else "the log odds"

    def factor_name(self, link: str) -> str | None:
        return "factor on the odds" if link == Logit.name else None


def _say(name: str, assumed: str, other: str, divisor: str) -> None:
    message = f"{name} holds only {assumed}. If they are {other}, divide them by {divisor}."
    warnings.warn(message, InputWarning, stacklevel=4)


def _share_of_most(mean: Array, variance: Array) -> Array:
    """A variance over p (1 - p), which no distribution between 0 and 1 can pass."""
    return (variance / (mean * (1 - mean)).clip(min=1e-300)).clip(max=0.99)
