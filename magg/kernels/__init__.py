"""Plain GPflow kernels, usable in any GPflow model."""

from .additive import Additive
from .categorical import Categorical

__all__ = ["Additive", "Categorical"]
