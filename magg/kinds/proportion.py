"""A share of a region, from 0 to 1, such as a prevalence; or a 0 or a 1 at a point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .. import priors
from ..errors import InputError, refuse
from ..tabular.rows import Array
from .base import Kind, Observed
from .links import Logit, Probit

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood

SHARES, PERCENTAGES, SUCCESSES = "shares", "percentages", "successes"
# The trials that stand for an exact share's, beside others that have some. No real ones are these.
EXACT_TRIALS = 1e5 + 0.5
_PERCENT = 100
_IF_PERCENTAGES = f'Divide percentages by 100, or add given_as = "{PERCENTAGES}".'


class Proportion(Kind):
    """A share from 0 to 1, such as a turnout or a prevalence: `kind="proportion"`.

        E y = sum_j s_j sigmoid f(x_j)

    s_j is pixel j's share of the weight. The limits of real cells are a beta's.

    Examples:
        >>> Proportion().interval(np.array([0.05]), np.array([0.05]), 0.95).round(2).ravel()
        array([0.  , 0.18])
    """

    name = "proportion"
    links = (Logit(), Probit())
    likelihoods = ("Binomial",)
    precision_column = "trials"

    def responses(self, bags: Observed) -> Array:
        """Return the responses as shares.

        With trials, whole numbers are successes, unless they may be something else.
        """
        y, trials, name = bags.y, bags.trials, repr(bags.response)
        if trials is None or trials.shape != y.shape:
            return y
        known = np.isfinite(y) & (trials > 0)
        y, trials = y[known], trials[known]
        if not known.any() or (y % 1).any() or y.min() < 0:
            return bags.y
        if y.max() <= 1:
            other, size, doubtful = SHARES, 1, (trials[y == 1] > 1).any()
        else:
            other, size = PERCENTAGES, _PERCENT
            # Of few trials, only some percentages can come about.
            rounded = np.abs(np.round(y * trials / size) * size / trials - y) <= 0.5 + 1e-9
            doubtful = y.max() <= size and (rounded.all() or trials.max() > size)
        if doubtful and (y <= trials).all() and (trials[y > 0] != size).any():
            raise InputError(
                f"{name} may be successes, which make {y.sum() / trials.sum():.3g} of the trials, "
                f"or {other}, which make {np.average(y / size, weights=trials):.3g}. Say which, "
                f'with given_as = "{SUCCESSES}" or given_as = "{other}".'
            )
        return bags.y if other == SHARES else as_shares(bags, SUCCESSES)

    def check(self, bags: Observed) -> None:
        outside = (bags.y < 0) | (bags.y > 1)
        remedy = f"{_IF_PERCENTAGES} Successes must be whole, and need their trials."
        refuse(bags.ids, outside, f"{bags.response!r} lies outside 0 to 1 in", remedy)

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        overall = np.clip(np.average(bags.y, weights=bags.trials), 1e-6, 1 - 1e-6)
        return float(self.links[0].forward(overall)), 1.0, 1.0

    def default_likelihood(self, bags: Observed) -> Likelihood:
        import tensorflow as tf
        from gpflow.likelihoods import Bernoulli, Beta

        from ..likelihoods import BetaBinomial

        if self.precisions(bags):
            likelihood = BetaBinomial()
            priors.PROPORTION_DISPERSION.set_on(likelihood.dispersion)
            return likelihood
        if np.isin(bags.y[bags.is_observed], (0, 1)).all():
            return Bernoulli(tf.sigmoid)
        return Beta(tf.sigmoid, scale=priors.BETA_SCALE)

    def precisions(self, bags: Observed) -> dict[str, Array]:
        """Return the trials. A share with a standard error has no more than would give it that."""
        if bags.standard_error is None:
            return super().precisions(bags)
        trials = EXACT_TRIALS if bags.trials is None else np.nan_to_num(bags.trials, nan=1)
        error = np.nan_to_num(bags.standard_error).clip(1e-12, 0.5)
        share = np.nan_to_num(bags.y, nan=0.5).clip(error, 1 - error)  # or a 0 would seem exact
        return {"trials": np.minimum(trials, share * (1 - share) / error**2)}

    def noisy_levels(self, bags: Observed) -> tuple[Array, Array]:
        """Return the shares, off 0 and 1, and their variances.

        Outcomes of 0 and 1 are single trials. Other shares with no trials or errors are exact.
        """
        known, gaps = self.precisions(bags), np.minimum(bags.y, 1 - bags.y)
        nearest = gaps[gaps > 0].min(initial=1) / 2
        exact = bags.y.clip(nearest, 1 - nearest), np.zeros(len(gaps))
        if not known and not np.isin(bags.y[bags.is_observed], (0, 1)).all():
            return exact
        trials = known.get("trials", 1)
        levels = (bags.y * trials + 0.5) / (trials + 1)
        levels = np.where(trials == EXACT_TRIALS, exact[0], levels)
        return levels, levels * (1 - levels) / (trials + 1)

    def variance_function(self, levels: Array) -> Array:
        return levels * (1 - levels)

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        from ..likelihoods.dispersion import dispersion_of

        if (dispersion := dispersion_of(likelihood)) is None:
            return super().overdispersion(likelihood, X)
        return dispersion / (1 + dispersion)

    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        inner = mean.clip(1e-100, 1 - 1e-15)
        cv2 = ((sd / inner) ** 2).clip(1e-12, 1e12)
        size = ((1 - inner) / (inner * cv2) - 1).clip(1e-3, 1e12)
        return special.betaincinv(inner * size, (1 - inner) * size, probabilities)

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        """Shrink pixels towards 0 or towards 1, so that they stay between them."""
        down, up = wanted / levels.clip(min=1e-300), (1 - wanted) / (1 - levels).clip(min=1e-300)
        return np.where(wanted <= levels, down, up), np.where(wanted <= levels, 0, 1 - up)

    def latent_name(self, link: str, response: str) -> str:
        return "the probit" if link == Probit.name else "the log odds"

    def factor_name(self, link: str) -> str | None:
        return "factor on the odds" if link == Logit.name else None


def as_shares(bags: Observed, given_as: str) -> Array:
    """Convert responses that are given in one of three ways to shares from 0 to 1."""
    y, trials, name = bags.y, bags.trials, repr(bags.response)
    if given_as == SHARES:
        return y
    if given_as == PERCENTAGES:
        refuse(bags.ids, y > _PERCENT, f"{name} is above 100% in", "Check those values.")
        return y / _PERCENT
    if given_as != SUCCESSES:
        known = f'"{SHARES}", "{PERCENTAGES}" or "{SUCCESSES}"'
        raise InputError(f"given_as is {given_as!r}. Use {known}.")
    if trials is None or trials.shape != y.shape:
        raise InputError(f"The successes in {name} need their trials, one for each. Give trials.")
    fault = f"{name} has more successes than trials in"
    refuse(bags.ids, (y > trials) & (trials > 0), fault, _IF_PERCENTAGES)
    return y / np.where(trials > 0, trials, np.maximum(y, 1))  # no trials: refused by name later
