"""Raking: making a table of pieces by parts meet each piece's whole and each region's parts.

A part's shares in a region are multiplied by one factor, and each piece's are normalised again.
That adds a constant for the region to each f within the softmax.
"""

import numpy as np

from ...kinds.ranges import scaled_to_total
from ...tabular.rows import Array, sum_matrix

_MOST_SWEEPS, _OVERSHOOT = 2000, 0.5
_AT_ONCE = 2**19  # values


def raking_factors(
    shares: Array, whole: Array, region: Array, ends: Array, tolerance: float
) -> Array:
    """Find the factors [B, K, S] under which shares [n, K, S] of wholes [n, S] meet the regions.

    `ends` [2, B, K] are the least and the most of each part; NaN where a region is left free.
    Suppressed parts share what the others leave of the whole, as far as their ranges allow.

    >>> shares, ends = np.full((2, 2, 1), 0.5), np.array([[[15.0, 5.0]]] * 2)
    >>> factors = raking_factors(shares, np.full((2, 1), 10.0), np.zeros(2, int), ends, 1e-9)
    >>> raked(shares, factors[[0, 0]])[..., 0]
    array([[0.75, 0.25],
           [0.75, 0.25]])
    """
    step = max(_AT_ONCE // shares[..., 0].size, 1)
    runs = (np.s_[..., start : start + step] for start in range(0, shares.shape[-1], step))
    return np.dstack([_factors(shares[s], whole[s], region, ends, tolerance) for s in runs])


def raked(shares: Array, factors: Array) -> Array:
    """Return shares [n, K, ...] times their factors, normalised."""
    shares = shares * factors
    return shares / shares.sum(axis=1, keepdims=True).clip(min=1e-300)


def _factors(shares: Array, whole: Array, region: Array, ends: Array, tolerance: float) -> Array:
    shares, count = shares.astype(float), ends.shape[1]
    factors = np.ones((count, *shares.shape[1:]))
    by_region = sum_matrix(region, np.ones(len(region)), count).tocsr()

    def sums(own: Array) -> Array:
        scale = whole / np.einsum("nks,nks->ns", shares, own[region]).clip(min=1e-300)
        flat = (shares * scale[:, None]).reshape(len(shares), -1)
        return own * (by_region @ flat).reshape(own.shape)

    reached = sums(factors)
    totals, known = reached.sum(axis=1), ~np.isnan(ends[0, :, 0])
    least, most = (end[..., None] for end in ends)
    wanted = np.where(known[:, None, None], least, reached)
    if (hidden := (ends[0] < ends[1]).any(axis=1)).any():
        wanted[hidden] = scaled_to_total(
            reached[hidden], least[hidden], most[hidden], totals[hidden]
        )
    wanted *= (totals / wanted.sum(axis=1).clip(min=1e-300))[:, None]

    result, open_regions, before = factors.copy(), np.arange(count), np.zeros(count)
    for _ in range(_MOST_SWEEPS):
        misses = (np.abs(reached - wanted) / (wanted + 1) ** 0.5).max(axis=(1, 2))
        is_open = misses > tolerance
        # A longer step saves most sweeps, and is taken only while the misses fall slowly.
        power = 1 + _OVERSHOOT * ((misses < before) & (misses > 0.5 * before))
        factors *= (
            np.where(reached > 0, wanted / reached.clip(min=1e-300), 1) ** power[:, None, None]
        )
        factors /= factors.max(axis=1, keepdims=True).clip(min=1e-300)
        result[open_regions], before = factors, misses
        if not is_open.any():
            break
        if is_open.mean() < 0.7:  # the regions that are met are set aside
            rows, number = is_open[region], is_open.cumsum() - 1
            shares, whole, region = shares[rows], whole[rows], number[region[rows]]
            factors, wanted, before = factors[is_open], wanted[is_open], before[is_open]
            open_regions = open_regions[is_open]
            by_region = sum_matrix(region, np.ones(len(region)), len(factors)).tocsr()
        reached = sums(factors)
    return result
