"""When the responses' covariance is a Kronecker product, plus noise for each target."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np

from ..bags.data import BagData
from ..bags.ragged import Array
from ..covariances import Term, terms_of
from ..kernels import Targets


def by_targets(kernel: gpflow.kernels.Kernel, bags: BagData) -> tuple[Any, Any]:
    """A product's factors on the places, and those on the targets."""
    width = len(bags.columns)
    return Term.of(kernel, width).split([width - 1])


def complete_rows(
    bags: BagData, kernel: gpflow.kernels.Kernel, likelihood_of: Callable[[str], Any]
) -> Array | None:
    """The bags as [targets, places], if it is one."""
    inner, outer = by_targets(kernel, bags)
    if not (bags.targets and bags.are_points and outer and set(bags.kinds) == {"mean"}):
        return None
    X = bags.means()[:, :-1]
    rows = [own[np.lexsort(X[own].T)] for own in bags.by_target().values()]
    alike = all(np.array_equal(X[own], X[rows[0]]) for own in rows)
    plain = all(
        type(noise) is gpflow.likelihoods.Gaussian and isinstance(noise.variance, gpflow.Parameter)
        for noise in map(likelihood_of, bags.targets)
    )
    # Noise on a pixel is not shared between its targets, so it is no factor of the product.
    noisy = any(term.is_noise() for term in terms_of(inner.kernel, inner.width))
    apart = isinstance(outer.kernel, Targets) and outer.dims[0] not in inner.dims
    return np.array(rows) if alike and plain and apart and not noisy else None
