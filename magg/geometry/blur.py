"""Undoing a sensor's blur: each cell's own mean, from the covariates and the cells about it."""

from functools import lru_cache

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

from ..tabular.rows import Array

_REACH = 3  # cells on each side, from which one is kriged
_STEPS = 8  # across a cell, in which its ground is summed
_POWERS = np.linspace(0.2, 1.8, 9)  # of the variogram
_LEAST_NOISE = 1e-3  # of the variogram at one cell. No sensor's blur is known exactly
_AT_ONCE = 4096  # cells
_SIDES = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0.0]])


def unblurred(
    seen: Array, errors: Array, blur: float, own_covariates: Array, seen_covariates: Array
) -> tuple[Array, Array]:
    """Return an observation of each cell's own mean, and its standard error. NaN stays in the gaps.

    A cell has `seen` [H, W] the mean over itself of the ground smoothed by a Gaussian, whose sd is
    `blur` cells, with these `errors`. The covariates [H, W, D] show much of what that hid, since
    both their own means are known and those that the sensor would see. The rest is kriged.
    """
    slopes = _local_slopes(seen, seen_covariates)
    rest: Array = seen - seen_covariates @ slopes
    hidden, doubt, variance = _hidden_by_blur(rest, errors, blur)
    rest += hidden
    # A kriged value has been drawn towards its neighbours. The model would draw it in again, to a
    # map that is too smooth and too sure, so their part is divided out.
    held = np.isfinite(rest)
    bands = np.nan_to_num(rest), 1.0 * held
    sums, counts = (ndimage.convolve(band, _SIDES, mode="constant") for band in bands)
    away = np.where(held & (counts > 0), rest - sums / counts.clip(min=1), 0)
    gain = doubt / (np.sum(away**2) / max(held.sum(), 1) or np.inf)
    return own_covariates @ slopes + rest + gain * away, np.sqrt(variance * (1 + gain))


def _local_slopes(values: Array, covariates: Array) -> Array:
    """Regress the steps between neighbouring cells on the covariates' steps, with a ridge."""
    bands = np.dstack([values, covariates])
    steps = np.vstack([np.diff(bands, axis=k).reshape(-1, bands.shape[-1]) for k in (0, 1)])
    steps = steps[np.isfinite(steps).all(axis=1)]
    y, X, sizes = steps[:, 0], steps[:, 1:], np.linalg.norm(steps[:, 1:], axis=0)
    varies = sizes > 1e-6 * np.sqrt(np.nansum(covariates**2, axis=(0, 1)))
    if not (y.any() and varies.any()):
        return 0 * sizes
    sizes, unexplained = np.where(varies, sizes, np.inf), 1.0
    X = X / sizes
    for _ in range(3):  # a priori the covariates share the steps' variance evenly
        ridge = (unexplained + 1e-9) * varies.sum() / len(y) * np.eye(len(sizes))
        slopes = np.linalg.solve(X.T @ X + ridge, X.T @ y)
        unexplained = np.sum((y - X @ slopes) ** 2) / (y @ y)
    return slopes / sizes


def _hidden_by_blur(seen: Array, errors: Array, blur: float) -> tuple[Array, Array, Array]:
    """Krige each cell's own mean less its blurred one, under a power law that fits what was seen.

    Returns that, its variance, and the variance that is left once it is added to what was seen.
    """
    power, scale = _fitted_variogram(seen, errors, blur)
    if not scale > 0:
        return 0 * seen, 0 * seen, errors**2
    down, across = np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - _REACH
    lags = np.abs(down[:, None] - down), np.abs(across[:, None] - across)
    between = _variogram(power, 2**0.5 * blur)[lags]
    towards = _variogram(power, blur)[np.abs(down), np.abs(across)]
    own = len(down) // 2
    with_hidden = between[own] - towards  # the covariance of what each cell saw with it
    prior = 2 * towards[own] - between[own, own] - _variogram(power, 0)[0, 0]
    noise = errors**2 / scale + _LEAST_NOISE * (between[0, 1] - between[0, 0])
    windows = [
        sliding_window_view(np.pad(band, _REACH, constant_values=np.nan), (2 * _REACH + 1,) * 2)
        for band in (seen, noise)
    ]
    hidden, doubt, own_weight = np.zeros((3, *seen.shape))
    cells = np.argwhere(np.isfinite(seen + errors))
    for some in np.array_split(cells, len(cells) // _AT_ONCE + 1):
        place = tuple(some.T)
        values, noises = (window[place].reshape(len(some), -1) for window in windows)
        held, count = np.isfinite(values + noises), len(down)
        # The weights add up to 0. A neighbour with no data has an equation that gives it none.
        system = np.zeros((len(some), count + 1, count + 1))
        system[:, :-1, :-1] = -between * (held[:, :, None] & held[:, None])
        system[:, range(count), range(count)] += np.where(held, noises, 1)
        system[:, -1, :-1] = system[:, :-1, -1] = held
        wanted = np.column_stack([with_hidden * held, np.zeros(len(some))])
        weights = np.linalg.solve(system, wanted[..., None])[..., 0]
        hidden[place] = (weights[:, :-1] * np.nan_to_num(values)).sum(axis=1)
        doubt[place] = scale * (prior - (weights * wanted).sum(axis=1)).clip(min=0)
        own_weight[place] = weights[:, own]
    return hidden, doubt, doubt + errors**2 * (1 + 2 * own_weight.clip(min=0))


def _fitted_variogram(seen: Array, errors: Array, blur: float) -> tuple[float, float]:
    """Return the power and the factor under which cells would differ as those seen do."""
    halves = {}
    for lag in range(1, _REACH + 1):
        pairs = [
            ((a[lag:] - a[:-lag]) ** 2, e[lag:] ** 2 + e[:-lag] ** 2)
            for a, e in ((seen, errors), (seen.T, errors.T))
        ]
        squares, noise = (
            np.concatenate([p.ravel() for p in part]) for part in zip(*pairs, strict=True)
        )
        if (held := np.isfinite(squares + noise)).any() and squares[held].any():
            halves[lag] = max(np.mean((squares - noise)[held]), squares[held].mean() / 10) / 2
    if not halves:
        return 1.0, 0.0
    tables = [_variogram(power, 2**0.5 * blur)[0] for power in _POWERS]
    misses = np.log(
        [[half / (table[lag] - table[0]) for lag, half in halves.items()] for table in tables]
    )
    best = np.argmin(misses.var(axis=1) + 1e-4 * (_POWERS - 1) ** 2)
    return _POWERS[best], float(np.exp(misses[best, 0]))


@lru_cache(64)
def _variogram(power: float, blur: float) -> Array:
    """The mean of distance ** power between two cells' ground, by their rows and columns apart.

    The offset between two places is spread further by a Gaussian whose sd is `blur` cells.
    """
    spread = np.convolve(*np.ones((2, _STEPS)))
    if blur:
        reach = np.ceil(4 * blur * _STEPS)
        edges = np.arange(-reach - 0.5, reach + 1) / (blur * _STEPS)
        spread = np.convolve(spread, np.diff(special.ndtr(edges)))
    half = len(spread) // 2
    offsets = np.arange(-half, half + 2 * _REACH * _STEPS + 1) / _STEPS
    distances = np.hypot(offsets[:, None], offsets) ** power
    kernel = np.outer(spread, spread) / spread.sum() ** 2
    return scipy.signal.fftconvolve(distances, kernel, "valid")[::_STEPS, ::_STEPS]
