"""The models, and their posteriors."""

from .exact import AggregatedGPR, DistributionGPR
from .posteriors import MVBAggPosterior, VBAggPosterior
from .smoothing import MaxAndSmooth
from .vbagg import MVBAgg, VBAgg

__all__ = [
    "AggregatedGPR",
    "DistributionGPR",
    "MVBAgg",
    "MVBAggPosterior",
    "MaxAndSmooth",
    "VBAgg",
    "VBAggPosterior",
]
