"""The models, and their posteriors."""

from ..mean_functions import ElasticNet
from .distribution import DistributionGPR
from .exact import AggregatedGPR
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
