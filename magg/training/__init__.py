"""Fitting models."""

from .fitting import fit
from .history import History
from .placement import inducing_points

__all__ = ["History", "fit", "inducing_points"]
