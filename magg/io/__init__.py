"""Polygons, rasters and tables to bags, and maps to files. Nothing here imports TensorFlow."""

from .bagging import read_bags, stack
from .points import read_points
from .rasters import Covariate
from .store import BagStore

__all__ = ["BagStore", "Covariate", "read_bags", "read_points", "stack"]
