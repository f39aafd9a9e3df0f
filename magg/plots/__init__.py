"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .checks import observed_against_fitted
from .drivers import coefficients, correlations, relevance
from .maps import colour_scale, points, raster, regions

__all__ = [
    "coefficients",
    "colour_scale",
    "correlations",
    "observed_against_fitted",
    "points",
    "raster",
    "regions",
    "relevance",
]
