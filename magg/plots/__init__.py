"""Pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from .charts import (
    calibration,
    coefficients,
    correlations,
    effect,
    history,
    observed_against_fitted,
    relevance,
    semivariogram,
    sobol,
    trace,
)
from .maps import colour_scale, points, raster, regions, zones
from .parts import parts, shares

__all__ = [
    "calibration",
    "coefficients",
    "colour_scale",
    "correlations",
    "effect",
    "history",
    "observed_against_fitted",
    "parts",
    "points",
    "raster",
    "regions",
    "relevance",
    "semivariogram",
    "shares",
    "sobol",
    "trace",
    "zones",
]
