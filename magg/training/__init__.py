"""Fitting models."""

from .fitting import fit
from .strategies import grow_gpu_memory

__all__ = ["fit", "grow_gpu_memory"]
