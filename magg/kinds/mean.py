"""A mean over a region, such as a yield or a temperature; or a value at a point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from .. import priors
from ..tabular.rows import Array, Values
from .base import Kind, Observed
from .links import Link

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood


class Mean(Kind):
    """An average over a region, such as a yield or a temperature: `kind="mean"`.

        y = sum_j s_j f(x_j) + Gaussian noise

    s_j is pixel j's share of the weight. Real cells are normal about the surface.

    Examples:
        >>> Mean().interval(np.array([10.0]), np.array([1.0]), 0.95).round(2).ravel()
        array([ 8.04, 11.96])
    """

    name = "mean"
    likelihoods = ("Gaussian", "StudentT")
    precision_column = "standard_error"

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        levels = self.levels(bags)
        centre, spread = levels.mean(), levels.std()
        if not spread > 1e-12 * abs(centre):  # they are all the same, but for rounding
            spread = abs(centre) or 1.0
        return float(centre), float(spread), 1.0

    def link_fault(self, link: Link, shift: float) -> str | None:
        if link.positive and shift:
            return f"it cannot describe a {self.name}, which is centred on 0 for the fit"
        return None

    def default_likelihood(self, bags: Observed) -> Likelihood:
        from gpflow.likelihoods import Gaussian

        from ..likelihoods import KnownErrorGaussian

        likelihood = Gaussian() if bags.standard_error is None else KnownErrorGaussian()
        noise = priors.POINT_NOISE_VARIANCE if bags.is_point_data else priors.REGION_NOISE_VARIANCE
        noise.set_on(likelihood.variance)
        return likelihood

    def overdispersion(self, likelihood: Likelihood, X: Array) -> float:
        """Return the likelihood's variance beyond any known standard errors."""
        variance: Any = getattr(likelihood, "variance", None)  # it may also be a function of X
        return float(np.mean(variance.numpy())) if hasattr(variance, "numpy") else 0.0

    def latent_noise(self, likelihood: Likelihood, link: Link, X: Array, shift: float) -> Values:
        return self.overdispersion(likelihood, X)

    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        return mean + special.ndtri(probabilities) * sd

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        return np.ones(levels.shape), wanted - levels
