"""When the responses' covariance is a Kronecker product, plus noise for each target."""

from typing import Any

import gpflow

from ..arrays import Array
from ..bags.data import BagData
from ..covariances import Term, terms_of
from ..kernels import Targets
from ..likelihoods import of_target
from ..methods import common_places


def by_targets(kernel: gpflow.kernels.Kernel, bags: BagData) -> tuple[Any, Any]:
    """A product's factors on the places, and those on the targets."""
    width = len(bags.columns)
    return Term.of(kernel, width).split([width - 1])


def complete_rows(
    bags: BagData, kernel: gpflow.kernels.Kernel, likelihood: gpflow.likelihoods.Likelihood
) -> Array | None:
    """The bags as [targets, places], if it is one."""
    inner, outer = by_targets(kernel, bags)
    if not outer or (rows := common_places(bags)) is None:
        return None
    plain = all(
        type(noise) is gpflow.likelihoods.Gaussian and isinstance(noise.variance, gpflow.Parameter)
        for noise in (of_target(likelihood, name) for name in bags.targets)
    )
    # Noise on a pixel is not shared between its targets, so it is no factor of the product.
    noisy = any(term.is_noise() for term in terms_of(inner.kernel, inner.width))
    apart = isinstance(outer.kernel, Targets) and outer.dims[0] not in inner.dims
    return rows if plain and apart and not noisy else None
