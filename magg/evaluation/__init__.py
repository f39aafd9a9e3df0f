"""How good a model is, and what drives it."""

from .cautions import cautions
from .sensitivity import effect, linear_coefficients, relevance, sobol_indices, target_correlations
from .validation import Validation, cross_validate, validate_split

__all__ = [
    "Validation",
    "cautions",
    "cross_validate",
    "effect",
    "linear_coefficients",
    "relevance",
    "sobol_indices",
    "target_correlations",
    "validate_split",
]
