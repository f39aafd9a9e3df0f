"""A count of some of the people who are its weights, such as the poor among all."""

import numpy as np

from ..tabular.rows import Array
from .base import Observed
from .count import Count
from .proportion import Proportion

TOLERANCE = 1e-3  # of a region's weight: what borders that were drawn apart may cost it


class Subgroup(Count):
    """A count as a map's last adjustment sees it, where no rate can be above 1."""

    @property
    def level_range(self) -> tuple[float, float]:
        return 0.0, 1.0 + TOLERANCE

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        return Proportion().adjustment(levels.clip(max=1 - 1e-9), wanted)


def least_counts(bags: Observed) -> Array:
    """Return the least that each count can be, [B]. One with a standard error can be 0."""
    errors = np.zeros(len(bags.y)) if bags.standard_error is None else bags.standard_error
    least = np.where(errors > 0, 0, np.nan_to_num(bags.y))
    return least if bags.ranges is None else np.where(bags.is_suppressed, bags.ranges[:, 0], least)


def exceeds_weights(bags: Observed) -> Array:
    """Whether each count is surely more than its bag's weight, [B]."""
    return least_counts(bags) > (1 + TOLERANCE) * bags.exposure
