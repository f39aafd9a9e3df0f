"""The residual variance that a likelihood has beyond its sampling noise."""

import gpflow
import numpy as np
from gpflow.likelihoods import Likelihood


def dispersion_of(likelihood: Likelihood) -> float | None:
    """Return a likelihood's residual beyond sampling noise, or None if it is all residual."""
    families = gpflow.likelihoods
    if isinstance(likelihood, families.Beta | families.Exponential | families.Gamma):
        return None
    return float(np.array(getattr(likelihood, "dispersion", 0)))
