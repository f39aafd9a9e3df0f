"""The models, and their posteriors."""

from .exact.distribution import DistributionGPR
from .exact.gpr import AggregatedGPR
from .exact.local import LocalGPR
from .exact.sampled import SampledGPR
from .smoothing import MaxAndSmooth
from .variational.composition import CompositionGP
from .variational.posterior import MVBAggPosterior, VBAggPosterior
from .variational.vbagg import MVBAgg, VBAgg

__all__ = [
    "AggregatedGPR",
    "CompositionGP",
    "DistributionGPR",
    "LocalGPR",
    "MVBAgg",
    "MVBAggPosterior",
    "MaxAndSmooth",
    "SampledGPR",
    "VBAgg",
    "VBAggPosterior",
]
