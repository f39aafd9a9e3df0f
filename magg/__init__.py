"""Aggregated Gaussian processes on GPflow: regional values and rasters in, pixel maps out."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import kernels, likelihoods, plots, simulate
    from .app.saving import load, save
    from .bags import BagData, Scaling
    from .bags.resolution import centroids, data_agg, data_rep, subsample
    from .covariances import Detail, register_path
    from .defaults import default_kernel, default_model, layer_kernel
    from .errors import InputError, InputWarning
    from .evaluation import (
        Validation,
        cautions,
        cross_validate,
        effect,
        linear_coefficients,
        relevance,
        sobol_indices,
        target_correlations,
        validate_split,
    )
    from .io import BagStore, Covariate, read_bags, read_points, stack
    from .maps import (
        coefficient_maps,
        coefficients,
        component_maps,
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
    from .training import History, fit, grow_gpu_memory, inducing_points

__version__ = version("magg")

# TensorFlow takes many seconds to import, so each name is loaded when it is first used.
_HOMES = {
    "app.saving": ["load", "save"],
    "bags": ["BagData", "Scaling"],
    "bags.resolution": ["centroids", "data_agg", "data_rep", "subsample"],
    "covariances": ["Detail", "register_path"],
    "defaults": ["default_kernel", "default_model", "layer_kernel"],
    "errors": ["InputError", "InputWarning"],
    "evaluation": [
        "Validation",
        "cautions",
        "cross_validate",
        "effect",
        "linear_coefficients",
        "relevance",
        "sobol_indices",
        "target_correlations",
        "validate_split",
    ],
    "io": ["BagStore", "Covariate", "read_bags", "read_points", "stack"],
    "maps": [
        "coefficient_maps",
        "coefficients",
        "component_maps",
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
    "training": ["History", "fit", "grow_gpu_memory", "inducing_points"],
}

__all__ = [
    "AggregatedGPR",
    "BagData",
    "BagStore",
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
    "Validation",
    "cautions",
    "centroids",
    "coefficient_maps",
    "coefficients",
    "component_maps",
    "cross_validate",
    "data_agg",
    "data_rep",
    "default_kernel",
    "default_model",
    "disaggregate",
    "effect",
    "estimate_zones",
    "fit",
    "grow_gpu_memory",
    "inducing_points",
    "kernels",
    "layer_kernel",
    "likelihoods",
    "linear_coefficients",
    "load",
    "plots",
    "predict_pixels",
    "read_bags",
    "read_points",
    "register_path",
    "relevance",
    "sample_maps",
    "sample_zones",
    "save",
    "simulate",
    "sobol_indices",
    "stack",
    "subsample",
    "target_correlations",
    "validate_split",
]


def __getattr__(name: str) -> Any:
    if name in ("kernels", "likelihoods", "plots", "simulate"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'magg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
