"""Fitting models."""

from ..covariances.inducing import inducing_points
from .fitting import fit
from .history import History
from .strategies import grow_gpu_memory

__all__ = ["History", "fit", "grow_gpu_memory", "inducing_points"]
