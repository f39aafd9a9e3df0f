"""Each draw's amounts in regions whose values have standard errors, or are known only as ranges.

The surface has been conditioned on them already. Here its scatter is, atom by atom.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..bags.data import BagData
from ..bags.scaling import bounded_kind
from ..geometry.polygons import disjoint_rounds
from ..kinds.ranges import chances_within, moments_of, quantile_of
from ..tabular.rows import Array

_ROUNDS = 6  # of a calibration
_PRIOR = 10  # weighted counts that speak for none, so that a few zones do not set it
_JITTER = 1e-9  # of a region's variance, since exact ones may repeat what others say
_LEAST_KEPT = 1e-3  # of an amount's way from a bound, so that it can still be scaled


class InexactRegions:
    """Redraws amounts [A, 2, S], of the surface and of the real values, given the observations.

    `ends` [2, B] are the least and the most of each region: equal if it is exact, NaN if noisy.
    """

    def __init__(
        self,
        bags: BagData,
        members: sparse.csr_array,
        ends: Array,
        weight: Array,
        amounts: Array,
        rng: np.random.Generator,
    ) -> None:
        self.kind, self.weight, self.rng = bounded_kind(bags), weight, rng
        size = members @ weight
        known, hidden = bags.is_observed & (size > 0), bags.is_suppressed
        self.touched = (members[known].sum(axis=0) > 0) & (weight > 0)
        self.ranged, self.ranges = members[known & hidden], ends[:, known & hidden]
        rows = known & ~hidden
        unit = np.ones(rows.sum()) if self.kind.extensive else size[rows]
        errors = np.where(np.isnan(ends[0]), bags.standard_error, 0)  # type: ignore[arg-type]
        self.members, self.y, self.errors = members[rows], bags.y[rows] * unit, errors[rows] * unit
        self.usual = amounts[:, 0].mean(axis=1)
        self.scatter = np.mean((amounts[:, 1, 1:] - amounts[:, 0, 1:]) ** 2, axis=1)
        # A model with no scatter still needs some, to meet the exact values by.
        self.scatter += 1e-10 * (weight * (np.std(self.kind.levels(bags)[known]) or 1)) ** 2
        self.calibration = (
            _calibration(bags[known], members[known] @ self.usual, members[known] @ self.scatter)
            if (known & hidden).any()
            else 1.0
        )
        limited = members[~np.isnan(ends[0])]
        holders = [limited[some].T @ (1 + some) for some in disjoint_rounds(limited)]
        self.nested_order = np.lexsort([*holders[::-1], ~self.touched])[: self.touched.sum()]

    def redrawn(self, amounts: Array) -> Array:
        """Condition some of the draws by Matheron's rule, with the atoms' scatter independent."""
        smooth, real = amounts[:, 0].copy(), amounts[:, 1].copy()
        variance = self.scatter + self.kind.sampling_variance(self.usual)
        drawn = self._within_ranges(smooth, real, variance)
        free = self.touched & ~drawn
        real[free] = self.kind.sample(real[free], False, self.rng)
        if len(self.y):
            pull = sparse.diags_array(variance) @ self.members.T
            prior = self.members @ pull
            own = sparse.diags_array(self.errors**2 + _JITTER * prior.diagonal())
            solve = splu(sparse.csc_array(prior + own)).solve
            noise = self.errors[:, None] * self.rng.standard_normal((len(self.y), real.shape[1]))
            smooth += pull @ solve(self.y[:, None] - self.members @ smooth)
            real += pull @ solve(self.y[:, None] + noise - self.members @ real)
        redrawn = np.stack([smooth, real], axis=1).clip(*map(self._near, self.kind.level_range))
        return np.where(self.touched[:, None, None], redrawn, amounts)

    def _near(self, bound: float) -> Array | float:
        """Return the amounts that lie just inside a bound on the levels."""
        if np.isinf(bound):
            return bound
        return (bound * self.weight * (1 - _LEAST_KEPT) + _LEAST_KEPT * self.usual)[:, None, None]

    def _within_ranges(self, smooth: Array, real: Array, variance: Array) -> Array:
        """Draw each suppressed count in its range, in place. Returns the atoms that this sets."""
        for some in disjoint_rounds(self.ranged) if self.ranged.shape[0] else ():
            members = self.ranged[some]
            expected, usual = members @ smooth, (members @ self.usual).clip(min=1e-100)
            cv2 = (members @ self.scatter / usual**2)[:, None]
            rate = self.calibration * expected
            counts = chances_within(rate, rate + cv2 * rate**2, *self.ranges[:, some, None])
            mean, spread = moments_of(*counts)
            count = quantile_of(*counts, self.rng.random(mean.shape))
            region, atom = members.nonzero()
            smooth[atom] *= (mean / expected.clip(min=1e-300))[region]
            real[atom] *= (count / (members @ real).clip(min=1e-300))[region]
            variance[atom] = (spread.mean(axis=1) / usual + 1e-12)[region] * self.usual[atom]
        return self.ranged.sum(axis=0) > 0


def _calibration(bags: BagData, expected: Array, scatter: Array) -> float:
    """Find the factor on a surface under which it accounts for the counts as small as those hidden.

    A surface that was conditioned on the logs of small counts lies somewhat above them. An exact
    value puts that right, and a range would not.
    """
    assert bags.ranges is not None
    hidden, counts, factor = bags.is_suppressed, bags.y.copy(), 1.0
    cv2 = (scatter / expected.clip(min=1e-100) ** 2)[hidden]
    relative = expected / np.median(counts[hidden]).clip(min=1)
    weights = (relative / (1 + relative**2)) ** 2
    for _ in range(_ROUNDS):
        rate = factor * expected[hidden]
        counts[hidden] = moments_of(
            *chances_within(rate, rate + cv2 * rate**2, *bags.ranges[hidden].T)
        )[0]
        factor = float(np.clip((weights @ counts + _PRIOR) / (weights @ expected + _PRIOR), 0.5, 1))
    return factor
