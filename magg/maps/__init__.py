"""The disaggregation head: from a fitted model to pixels, joint samples and new zones."""

from .coefficients import coefficient_maps, coefficients
from .components import component_maps
from .disaggregation import disaggregate
from .pixels import predict_pixels
from .samples import sample_maps
from .zones import estimate_zones, sample_zones

__all__ = [
    "coefficient_maps",
    "coefficients",
    "component_maps",
    "disaggregate",
    "estimate_zones",
    "predict_pixels",
    "sample_maps",
    "sample_zones",
]
