"""Bags: weighted sets of pixels, with one layer for each resolution."""

from .data import BagData
from .layer import Layer
from .scaling import Scaling

__all__ = ["BagData", "Layer", "Scaling"]
