"""Polygons, rasters and tables to bags, and maps to files. Nothing here imports TensorFlow."""

from .bags import read_bags
from .covariate import Covariate
from .observations import Observations
from .points import read_points

__all__ = ["Covariate", "Observations", "read_bags", "read_points"]
