"""The models, and their posteriors."""

from .exact import AggregatedGPR, DistributionGPR
from .linear import ElasticNet
from .local import LocalGPR
from .posteriors import MVBAggPosterior, VBAggPosterior
from .smoothing import MaxAndSmooth
from .vbagg import MVBAgg, VBAgg

__all__ = [
    "AggregatedGPR",
    "DistributionGPR",
    "ElasticNet",
    "LocalGPR",
    "MVBAgg",
    "MVBAggPosterior",
    "MaxAndSmooth",
    "VBAgg",
    "VBAggPosterior",
]
