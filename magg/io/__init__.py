"""Polygons, rasters and tables to bags, and maps to files. Nothing here imports TensorFlow."""

from .bags import read_bags
from .covariate import Covariate
from .points import read_points

__all__ = ["Covariate", "read_bags", "read_points"]
