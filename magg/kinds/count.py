"""A count in a region, such as of people or of cases. It need not be whole."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from .. import priors
from ..errors import InputError, refuse
from ..tabular.rows import Array, Values
from .base import Kind, Observed, tail_probability
from .links import Link, Log

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood

_MOST_UNTABLED = 1000  # gamma quantiles; a map's many more are interpolated
_TABLED, _MOST_CV2 = 2**15, 1e12


class Count(Kind):
    """A number of people, cases or things: `kind="count"`.

        y ~ NegativeBinomial(W sum_j s_j exp f(x_j))

    W is the bag's weight, and s_j pixel j's share of it. Real cells are Poisson about their rate.

    Examples:
        >>> Count().limits(np.array([3.0]), np.array([2.0]), 0.95, real=True)
        (array([0.]), array([8.]))
    """

    name = "count"
    extensive = discrete = clumped = True
    links = (Log(),)
    likelihoods = ("NegativeBinomial", "Poisson")

    def check(self, bags: Observed) -> None:
        remedy = 'A count is 0 or more; use kind = "total" for amounts that can be negative.'
        refuse(bags.ids, bags.y < 0, f"{bags.response!r} is negative in", remedy)

    def check_informative(self, bags: Observed) -> None:
        if not bags.y.any():
            raise InputError(f"Every count of {bags.response!r} is 0, so there is nothing to map.")

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        return float(np.log(max(bags.y.sum(), 0.5) / bags.exposure.sum())), 1.0, 1.0

    def link_fault(self, link: Link, shift: float) -> str | None:
        return f"it cannot describe a {self.name}" if link.bounded else None

    def default_likelihood(self, bags: Observed) -> Likelihood:
        from ..likelihoods import NegativeBinomial

        likelihood = NegativeBinomial(
            outliers=priors.COUNT_OUTLIER_SHARE, surges=priors.COUNT_SURGE_SHARE
        )
        priors.COUNT_DISPERSION.set_on(likelihood.dispersion)
        return likelihood

    def precisions(self, bags: Observed) -> dict[str, Array]:
        """Return the factor by which any standard error widens a count's Poisson variance."""
        if bags.standard_error is None:
            return {}
        error = np.nan_to_num(bags.standard_error)
        return {"design_effect": 1 + error**2 / np.fmax(bags.y, error).clip(min=1e-300)}

    def noisy_levels(self, bags: Observed) -> tuple[Array, Array]:
        """Return the rates and their variances.

        Each is raised by what its noise takes from its log. What a range is expected to hold has
        no noise, and is not.
        """
        effect = self.precisions(bags).get("design_effect", 1)
        counts = np.where(bags.is_suppressed, np.maximum(bags.y, 0.05), bags.y + 0.5 * effect)
        levels = counts / bags.exposure
        return levels, effect * levels / bags.exposure

    def variance_function(self, levels: Array) -> Array:
        return levels**2

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        from ..likelihoods.dispersion import dispersion_of

        if (dispersion := dispersion_of(likelihood)) is None:
            return super().overdispersion(likelihood, X)
        return dispersion

    def latent_noise(self, likelihood: Likelihood, link: Link, X: Array, shift: float) -> Values:
        return np.log1p(self.overdispersion(likelihood, X))

    def sampling_variance(self, amount: Array) -> Array:
        return amount

    def sample(self, amounts: Array, conserved: bool, rng: np.random.Generator) -> Array:
        """A total that is conserved is dealt out. One that is not whole keeps its value."""
        if not conserved:
            return rng.poisson(amounts)
        total = amounts.sum(axis=0)
        whole = np.ceil(total - 1e-6 * total.clip(max=1)).astype(np.int64)
        chances = (amounts / total.clip(min=1e-300)).T
        return rng.multinomial(whole, chances).T * (total / whole.clip(min=1))

    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        cv2 = ((sd / mean.clip(min=1e-100)) ** 2).clip(1 / _MOST_CV2, _MOST_CV2)
        return np.array([_gamma_quantile(cv2, p) for p in probabilities[:, 0]]) * mean

    def surface_limits(self, mean: Array, sd: Array, level: float) -> tuple[Array, Array]:
        """Return log-normal limits, since f is normal."""
        spread = np.sqrt(np.log1p(sd**2 / (mean**2).clip(min=1e-300)))
        z = special.ndtri([[tail_probability(level)], [1 - tail_probability(level)]])
        lower, upper = mean * np.exp(z * spread - spread**2 / 2)
        return lower, upper

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        """A factor. Only a region with nothing to scale is filled evenly."""
        factor = wanted / levels.clip(min=1e-300)
        return np.where(levels > 0, factor, 1), np.where(levels > 0, 0, wanted)

    def to_baseline(self, bags: Observed) -> Array:
        return np.log(np.maximum(bags.y, 0.5) / bags.exposure)

    def from_baseline(self, guess: Array) -> Array:
        return np.exp(guess)

    def latent_name(self, link: str, response: str) -> str:
        return "the log rate"

    def factor_name(self, link: str) -> str | None:
        return "factor on the rate" if link == Log.name else None


def _gamma_quantile(cv2: Array, probability: float) -> Array:
    """Return a quantile of a gamma distribution with a mean of 1 and a variance of `cv2`."""
    if cv2.size <= _MOST_UNTABLED:
        return special.gammaincinv(1 / cv2, probability) * cv2
    table, steps = _gamma_table(probability), _TABLED - 1
    place = (np.log(cv2) / np.log(_MOST_CV2) + 1) * (steps / 2)
    left = np.fmin(place, steps - 1).astype(np.int64)  # its steps are even, so it needs no search
    return table[left] + (place - left) * np.diff(table)[left]


@lru_cache(8)
def _gamma_table(probability: float) -> Array:
    cv2 = np.geomspace(1 / _MOST_CV2, _MOST_CV2, _TABLED)
    return special.gammaincinv(1 / cv2, probability) * cv2
