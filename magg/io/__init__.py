"""Polygons, rasters and tables to bags, and maps to files. Nothing here imports TensorFlow."""

from .bags import read_bags, stack
from .points import read_points
from .rasters import Covariate

__all__ = ["Covariate", "read_bags", "read_points", "stack"]
