"""A count of some of the people who are its weights, such as the poor among all."""

import numpy as np

from ..tabular.rows import Array
from .base import Observed
from .count import Count
from .proportion import Proportion

TOLERANCE = 1e-3  # of a region's weight: what borders that were drawn apart may cost it
_NEAR = 0.1  # of a weight. Below it, a gamma is as good as a beta, and quicker


class Subgroup(Count):
    """A count as a map's last adjustment sees it, where no rate can be above 1."""

    @property
    def level_range(self) -> tuple[float, float]:
        return 0.0, 1.0 + TOLERANCE

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        return Proportion().adjustment(levels.clip(max=1 - 1e-9), wanted)

    def limits_within(self, mean: Array, sd: Array, weight: Array, level: float) -> Array:
        """Return the limits [2, N] of real counts out of their weights.

        They are a beta's where the weight is near enough to matter, and else a count's.
        """
        limits = np.array(self.cell_limits(mean, sd, level))
        near = (mean + 2 * sd > _NEAR * weight) & (sd > 1e-6 * mean) & (weight > 0)
        shares = Proportion().interval(mean[near] / weight[near], sd[near] / weight[near], level)
        limits[:, near] = np.floor(shares[0] * weight[near]), np.round(shares[1] * weight[near])
        most = np.floor(weight + 1e-6).clip(max=weight)
        return np.array([np.fmin(limits[0], mean), np.fmax(np.minimum(limits[1], most), mean)])


def least_counts(bags: Observed) -> Array:
    """Return the least that each count can be, [B]. One with a standard error can be 0."""
    errors = np.zeros(len(bags.y)) if bags.standard_error is None else bags.standard_error
    least = np.where(errors > 0, 0, np.nan_to_num(bags.y))
    return least if bags.ranges is None else np.where(bags.is_suppressed, bags.ranges[:, 0], least)


def exceeds_weights(bags: Observed) -> Array:
    """Whether each count is surely more than its bag's weight, [B]."""
    return least_counts(bags) > (1 + TOLERANCE) * bags.exposure
