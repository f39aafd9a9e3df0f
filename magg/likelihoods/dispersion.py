"""The residual variance that a likelihood has beyond its sampling noise."""

import gpflow
import numpy as np
from gpflow.likelihoods import Likelihood


def dispersion_of(likelihood: Likelihood) -> float | None:
    """Its residual beyond sampling noise. None if it has no sampling noise, and is all residual."""
    families = gpflow.likelihoods
    if isinstance(likelihood, families.Beta | families.Exponential | families.Gamma):
        return None
    return float(np.array(getattr(likelihood, "dispersion", 0)))
