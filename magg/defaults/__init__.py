"""The model for those who name none."""

from .kernel import default_kernel, layer_kernel
from .model import default_model

__all__ = ["default_kernel", "default_model", "layer_kernel"]
