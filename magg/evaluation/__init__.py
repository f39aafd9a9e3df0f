"""How good a model is, and what drives it."""

from .accuracy import score
from .cautions import cautions
from .design import rank_samples
from .parameters import parameter_summary, relevance
from .sensitivity import effect, linear_coefficients, sobol_indices, target_correlations
from .validation import Validation, cross_validate, validate_split

__all__ = [
    "Validation",
    "cautions",
    "cross_validate",
    "effect",
    "linear_coefficients",
    "parameter_summary",
    "rank_samples",
    "relevance",
    "score",
    "sobol_indices",
    "target_correlations",
    "validate_split",
]
