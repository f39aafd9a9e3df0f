"""How good a model is, and what drives it."""

from .parameters import linear_coefficients, relevance, target_correlations

__all__ = ["linear_coefficients", "relevance", "target_correlations"]
