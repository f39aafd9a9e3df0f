"""Observation models for bags. Any GPflow likelihood serves too.

For a count, F is the logarithm of the bag's expected count, exposure included; for a proportion
it is the logit, or the probit if that is the likelihood's link. X is the bag's mean input, unless
the class names something else in `reads`.
"""

from gpflow.likelihoods import Poisson

from .counts import NegativeBinomial
from .known_error import KnownErrorGaussian
from .proportions import BetaBinomial, Binomial, DirichletMultinomial, LabelProportion
from .targets import ByTarget

__all__ = [
    "BetaBinomial",
    "Binomial",
    "ByTarget",
    "DirichletMultinomial",
    "KnownErrorGaussian",
    "LabelProportion",
    "NegativeBinomial",
    "Poisson",
]
