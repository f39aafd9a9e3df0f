"""Noticing a map that falls below 0, of a quantity that seems never to."""

import warnings

import numpy as np

from ..bags.data import BagData
from ..errors import Caution, InputWarning
from ..kinds import KINDS
from ..tabular.rows import Array


def below_zero(bags: BagData, estimates: Array) -> list[str]:
    """A caution if it applies, for the bags of one target. Under a link it never does."""
    seen = bags.y[bags.is_observed]
    if KINDS[bags.kind].level_range[0] >= 0 or not len(seen) or seen.min() < 0 or not seen.any():
        return []
    if (bags.bounds and bags.bounds[0] > -np.inf) or not (estimates < -1e-9 * seen.max()).any():
        return []
    finding = f"No observation of {bags.response} is below 0, and some estimates are."
    return [Caution(finding, "If it cannot be negative, say so with minimum = 0.")]


def warn_below_zero(bags: BagData, estimates: Array) -> None:
    for caution in below_zero(bags, estimates):
        warnings.warn(caution, InputWarning, stacklevel=3)
