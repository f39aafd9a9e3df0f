"""Plain GPflow kernels, usable in any GPflow model."""

from .additive import Additive
from .categorical import Categorical
from .graphs import GraphLaplacian, Hierarchy
from .targets import Targets, multi_target
from .varying import TaskProduct, VaryingCoefficients

__all__ = [
    "Additive",
    "Categorical",
    "GraphLaplacian",
    "Hierarchy",
    "Targets",
    "TaskProduct",
    "VaryingCoefficients",
    "multi_target",
]
