"""Aggregated Gaussian processes on GPflow: regional values and rasters in, pixel maps out."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import kernels, likelihoods, plots
    from .app.default_kernels import default_kernel, layer_kernel
    from .app.defaults import default_model
    from .bags import BagData, Scaling
    from .bags.resolution import centroids, data_agg, data_rep, subsample
    from .covariances import Detail, register_path
    from .errors import InputError, InputWarning
    from .evaluation import linear_coefficients, relevance, target_correlations
    from .io import Covariate, read_bags, read_points, stack
    from .maps import (
        coefficient_maps,
        coefficients,
        disaggregate,
        estimate_zones,
        predict_pixels,
        sample_maps,
        sample_zones,
    )
    from .models import (
        AggregatedGPR,
        DistributionGPR,
        ElasticNet,
        LocalGPR,
        MaxAndSmooth,
        MVBAgg,
        MVBAggPosterior,
        VBAgg,
        VBAggPosterior,
    )
    from .training import History, fit, inducing_points

__version__ = version("magg")

# TensorFlow takes many seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "app.default_kernels": ["default_kernel", "layer_kernel"],
    "app.defaults": ["default_model"],
    "bags": ["BagData", "Scaling"],
    "bags.resolution": ["centroids", "data_agg", "data_rep", "subsample"],
    "covariances": ["Detail", "register_path"],
    "errors": ["InputError", "InputWarning"],
    "evaluation": ["linear_coefficients", "relevance", "target_correlations"],
    "io": ["Covariate", "read_bags", "read_points", "stack"],
    "maps": [
        "coefficient_maps",
        "coefficients",
        "disaggregate",
        "estimate_zones",
        "predict_pixels",
        "sample_maps",
        "sample_zones",
    ],
    "models": [
        "AggregatedGPR",
        "DistributionGPR",
        "ElasticNet",
        "LocalGPR",
        "MVBAgg",
        "MVBAggPosterior",
        "MaxAndSmooth",
        "VBAgg",
        "VBAggPosterior",
    ],
    "training": ["History", "fit", "inducing_points"],
}

__all__ = [
    "AggregatedGPR",
    "BagData",
    "Covariate",
    "Detail",
    "DistributionGPR",
    "ElasticNet",
    "History",
    "InputError",
    "InputWarning",
    "LocalGPR",
    "MVBAgg",
    "MVBAggPosterior",
    "MaxAndSmooth",
    "Scaling",
    "VBAgg",
    "VBAggPosterior",
    "centroids",
    "coefficient_maps",
    "coefficients",
    "data_agg",
    "data_rep",
    "default_kernel",
    "default_model",
    "disaggregate",
    "estimate_zones",
    "fit",
    "inducing_points",
    "kernels",
    "layer_kernel",
    "likelihoods",
    "linear_coefficients",
    "plots",
    "predict_pixels",
    "read_bags",
    "read_points",
    "register_path",
    "relevance",
    "sample_maps",
    "sample_zones",
    "stack",
    "subsample",
    "target_correlations",
]


def __getattr__(name: str) -> Any:
    if name in ("kernels", "likelihoods", "plots"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'magg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
