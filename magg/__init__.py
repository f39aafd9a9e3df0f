"""Aggregated Gaussian processes on GPflow: regional values and rasters in, pixel maps out."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import kernels, likelihoods
    from .app.defaults import default_kernel, default_model, layer_kernel
    from .bags import BagData, Scaling
    from .bags.resolution import centroids, data_agg, data_rep, subsample
    from .covariances import Detail, register_path
    from .errors import InputError, InputWarning
    from .io import Covariate, read_bags
    from .maps import disaggregate, estimate_zones, predict_pixels, sample_maps, sample_zones
    from .models import (
        AggregatedGPR,
        DistributionGPR,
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
    "app.defaults": ["default_kernel", "default_model", "layer_kernel"],
    "bags": ["BagData", "Scaling"],
    "bags.resolution": ["centroids", "data_agg", "data_rep", "subsample"],
    "covariances": ["Detail", "register_path"],
    "errors": ["InputError", "InputWarning"],
    "io": ["Covariate", "read_bags"],
    "maps": ["disaggregate", "estimate_zones", "predict_pixels", "sample_maps", "sample_zones"],
    "models": [
        "AggregatedGPR",
        "DistributionGPR",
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
    "History",
    "InputError",
    "InputWarning",
    "MVBAgg",
    "MVBAggPosterior",
    "MaxAndSmooth",
    "Scaling",
    "VBAgg",
    "VBAggPosterior",
    "centroids",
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
    "predict_pixels",
    "read_bags",
    "register_path",
    "sample_maps",
    "sample_zones",
    "subsample",
]


def __getattr__(name: str) -> Any:
    if name in ("kernels", "likelihoods"):
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module 'magg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
