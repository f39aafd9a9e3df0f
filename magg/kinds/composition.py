"""One of several counts that exclude each other, and add up to a whole."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .. import priors
from ..tabular.rows import Array, Values
from .base import Kind, Observed
from .count import Count
from .links import Link, Logit

if TYPE_CHECKING:
    from gpflow.likelihoods import Likelihood


class Composition(Count):
    """Parts of a whole, such as people by age or votes by party: `kind="composition"`.

        y ~ DirichletMultinomial(n, sum_j s_j softmax f(x_j))

    Each part is a target, with an f of its own. A bag's `trials` are its whole, n, and s_j is pixel
    j's share of that. A part's level is its share of the whole.

    Examples:
        >>> import magg
        >>> pixels, votes = [[0.0, 1.0], [1.0, 2.0]], [[30, 10], [5, 15]]
        >>> bags = magg.BagData.from_arrays(pixels, votes, kind="composition", response=["a", "b"])
        >>> Composition().levels(bags.select(target="a"))
        array([0.75, 0.25])
    """

    name = "composition"
    composed, clumped = True, False
    links = (Logit(),)  # type: ignore[assignment]  # of a part against the rest
    likelihoods = ("Binomial",)  # type: ignore[assignment]
    precision_column = "trials"

    @property
    def level_range(self) -> tuple[float, float]:
        """The range of a part for each unit of weight, which need not be its whole."""
        return 0.0, np.inf

    def check_informative(self, bags: Observed) -> None:
        """Refuse nothing, since a part may be empty everywhere."""

    def levels(self, bags: Observed) -> Array:
        return bags.y / _wholes(bags).clip(min=1e-300)

    def standard_units(self, bags: Observed) -> tuple[float, float, float]:
        return float(np.log(max(bags.y.sum(), 0.5) / _wholes(bags).sum())), 1.0, 1.0

    def default_likelihood(self, bags: Observed) -> Likelihood:
        from ..likelihoods import DirichletMultinomial

        likelihood = DirichletMultinomial()
        priors.PROPORTION_DISPERSION.set_on(likelihood.dispersion)
        return likelihood

    def precisions(self, bags: Observed) -> dict[str, Array]:
        return {"trials": _wholes(bags)}

    def noisy_levels(self, bags: Observed) -> tuple[Array, Array]:
        """Return the shares, off 0 and 1, and their variances by sampling and by suppression."""
        size = _wholes(bags) + 1
        levels = (bags.y + 0.5) / size
        errors = 0 if bags.standard_error is None else np.nan_to_num(bags.standard_error)
        return levels, levels * (1 - levels) / size + (errors / size) ** 2

    def variance_function(self, levels: Array) -> Array:
        return levels * (1 - levels)

    def latent_noise(self, likelihood: Likelihood, link: Link, X: Array, shift: float) -> Values:
        return Kind.latent_noise(self, likelihood, link, X, shift)

    def latent_name(self, link: str, response: str) -> str:
        return "the log odds"

    def factor_name(self, link: str) -> str | None:
        return "factor on the odds"


def _wholes(bags: Observed) -> Array:
    return np.zeros(len(bags.y)) if bags.trials is None else np.nan_to_num(bags.trials)
