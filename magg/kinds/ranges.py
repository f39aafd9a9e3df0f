"""Counts that are known only to lie in a range, as those that a table suppresses are."""

import numpy as np
from scipy import optimize, special

from ..tabular.rows import Array

_MOST_STEPS = 48  # of a wide range. A narrower one has a step for each whole number
_REACH = 8  # sds, beyond which a count has no chance worth a step
_HALVINGS = 50
_LEAST_EXCESS = 1e-6  # of a variance over the mean, which makes a negative binomial a Poisson


def chances_within(mean: Array, variance: Array, least: Array, most: Array) -> tuple[Array, Array]:
    """Truncate negative binomials to some ranges. Returns values and their chances, [..., K].

    The arguments are broadcast together. `most` may be infinite.

    >>> values, chances = chances_within(np.ones(1), np.ones(1), np.ones(1), np.full(1, 3))
    >>> values, chances.round(2)  # as 1 : 1/2 : 1/6
    (array([[1., 2., 3.]]), array([[0.6, 0.3, 0.1]]))
    """
    mean, sd = mean.clip(min=1e-12), np.sqrt(np.maximum(variance, mean))
    nearest, reach = mean.clip(least, most), _REACH * np.maximum(sd, sd**2 / mean.clip(min=1e-12))
    first = np.maximum(np.floor(nearest - reach), least)[..., None]
    last = np.minimum(np.ceil(nearest + reach), most)[..., None]
    steps = int(min((last - first).max(initial=0) + 1, _MOST_STEPS))
    # The steps of a wide range are closer together at its start, where a skewed count gathers.
    spare, along = (last + 1 - first - steps).clip(min=0), np.arange(steps + 1)
    edges = np.minimum(first + along + np.round(spare * (along / steps) ** 2), last + 1)
    values = np.minimum((edges[..., :-1] + edges[..., 1:] - 1) / 2, last).round()
    chances = _chances_between(mean[..., None], sd[..., None] ** 2, edges)
    # Far in a tail they all underflow, and the nearest end has all of the chance.
    away = np.abs(values - nearest[..., None])
    chances += 1e-300 * (away == away.min(axis=-1, keepdims=True))
    return values, chances / chances.sum(axis=-1, keepdims=True)


def moments_of(values: Array, chances: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of what `chances_within` gives."""
    mean = (values * chances).sum(axis=-1)
    return mean, ((values - mean[..., None]) ** 2 * chances).sum(axis=-1)


def quantile_of(values: Array, chances: Array, probability: Array | float) -> Array:
    """Return a quantile of what `chances_within` gives."""
    below = (chances.cumsum(axis=-1)[..., :-1] < np.expand_dims(probability, -1)).sum(axis=-1)
    return np.take_along_axis(values, below[..., None], -1)[..., 0]


def expected_in_ranges(y: Array, exposure: Array, ranges: Array) -> tuple[Array, Array]:
    """Return the mean and variance of each count that has a range [B, 2], given its exposure.

    They are those of a negative binomial regression on the exposure, fitted to the published
    counts `y` and to the ranges together.
    """
    hidden = ~np.isnan(ranges[:, 0])
    least, most = np.where(hidden, ranges.T, np.round(y))
    used = ~np.isnan(least) & (exposure > 0)
    if not used.any():
        return least[hidden], np.zeros(hidden.sum())
    size = np.log(np.where(exposure > 0, exposure, np.inf) / np.median(exposure[used]))
    start = np.array([np.log(np.median(least[used]) + 1), 1, 0])  # level, power, log dispersion

    def moments(parameters: Array, rows: Array) -> tuple[Array, Array]:
        mean = np.exp((parameters[0] + parameters[1] * size[rows].clip(-30, 30)).clip(-30, 30))
        return mean, mean + np.exp(parameters[2]) * mean**2

    def loss(parameters: Array) -> float:
        mean, variance = moments(parameters, used)
        edges = np.column_stack([least[used], np.minimum(most[used] + 1, 1e15)])
        chances = _chances_between(mean[:, None], variance[:, None], edges)
        vague_prior = np.sum(((parameters - start) / [3, 0.5, 2]) ** 2) / 2
        return float(vague_prior - np.log(chances + 1e-300).sum())

    best = optimize.minimize(loss, start, method="Nelder-Mead", options={"fatol": 0.01}).x
    mean, variance = moments_of(*chances_within(*moments(best, hidden), *ranges[hidden].T))
    weighs = exposure[hidden] > 0
    return np.where(weighs, mean, least[hidden]), variance * weighs


def scaled_to_total(values: Array, least: Array, most: Array, totals: Array) -> Array:
    """Scale values [B, K, ...] within their ends, so that they add up to totals [B, ...].

    >>> least, most = np.array([[7, 1, 1], [7, 4, 4]])
    >>> scaled_to_total(np.array([[7.0, 1, 3]]), least, most, 13).round(6)
    array([[7., 2., 4.]])
    """
    values = values.clip(min=1e-9)
    low, high = np.full((2, *values.sum(axis=1, keepdims=True).shape), 50.0)
    low = -low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        scaled = (values * np.exp(middle)).clip(least, most)
        is_over = (scaled.sum(axis=1) > totals)[:, None]
        low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
    return scaled


def range_text(least: float, most: float) -> str:
    """Put a range into words.

    >>> range_text(1, 4), range_text(101, np.inf)
    ('1 to 4', '101 or more')
    """
    return f"{least:,.0f} to {most:,.0f}" if np.isfinite(most) else f"{least:,.0f} or more"


def _chances_between(mean: Array, variance: Array, edges: Array) -> Array:
    """The chance that a negative binomial reaches each of some whole edges, and not the next."""
    excess = np.maximum(variance / mean - 1, _LEAST_EXCESS)
    shape, upper_tail = mean / excess, edges[..., :1] > mean  # the smaller tail keeps its digits
    a, b = np.where(upper_tail, edges, shape), np.where(upper_tail, shape, edges)
    tail = special.betainc(a, b.clip(min=1e-300), np.where(upper_tail, excess, 1) / (1 + excess))
    return np.abs(np.diff(np.where(edges > 0, tail, 0), axis=-1))
