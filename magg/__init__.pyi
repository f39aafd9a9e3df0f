# The public names, and where each is defined. `__init__.py` loads them from this list.
from . import kernels, kinds, likelihoods, plots, protocols, simulate
from .app.cli import main
from .bags import BagData, Scaling
from .bags.resolution import centroids, data_agg, data_rep, subsample
from .bags.targets import stack
from .compute import Compute
from .covariances import Detail, register_path
from .covariances.inducing import inducing_points
from .defaults import default_kernel, default_model, layer_kernel
from .errors import InputError, InputWarning
from .evaluation import (
    Validation,
    cautions,
    cross_validate,
    effect,
    linear_coefficients,
    parameter_summary,
    rank_samples,
    relevance,
    score,
    sobol_indices,
    target_correlations,
    validate_split,
)
from .interpolation import interpolate
from .io import Covariate, Observations, read_bags, read_points
from .io.cubes import write_maps
from .kernels.marks import in_standard_units
from .kinds import register_kind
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
from .mean_functions import ElasticNet
from .models import (
    AggregatedGPR,
    CompositionGP,
    DistributionGPR,
    LocalGPR,
    MaxAndSmooth,
    MVBAgg,
    MVBAggPosterior,
    SampledGPR,
    VBAgg,
    VBAggPosterior,
)
from .models.saving import load, save
from .protocols import History
from .protocols.methods import register_model
from .storage.store import BagStore
from .training import fit, grow_gpu_memory

__version__: str

__all__ = [
    "AggregatedGPR",
    "BagData",
    "BagStore",
    "CompositionGP",
    "Compute",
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
    "Observations",
    "SampledGPR",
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
    "in_standard_units",
    "inducing_points",
    "interpolate",
    "kernels",
    "kinds",
    "layer_kernel",
    "likelihoods",
    "linear_coefficients",
    "load",
    "main",
    "parameter_summary",
    "plots",
    "predict_pixels",
    "protocols",
    "rank_samples",
    "read_bags",
    "read_points",
    "register_kind",
    "register_model",
    "register_path",
    "relevance",
    "sample_maps",
    "sample_zones",
    "save",
    "score",
    "simulate",
    "sobol_indices",
    "stack",
    "subsample",
    "target_correlations",
    "validate_split",
    "write_maps",
]
