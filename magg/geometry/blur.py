"""Undoing a sensor's blur: each coarse cell's own mean, kriged from what the cells about it saw."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal, special

from ..tabular.rows import Array

_REACH = 3  # cells on each side, from which one is kriged
_STEPS = 8  # across a cell, in which its ground is summed
_POWERS = np.linspace(0.2, 1.8, 9)  # of the variogram
_LEAST_NOISE = 1e-3  # of the variogram at one cell. No sensor's blur is known exactly
_AT_ONCE = 4096  # cells


def unblurred(seen: Array, errors: Array, blur: float) -> tuple[Array, Array]:
    """Return each cell's own mean and its standard error, both [H, W], with NaN in the gaps.

    A cell has `seen` the mean over itself of the ground smoothed by a Gaussian, whose sd is `blur`
    cells, with these `errors`. The ground's variogram is a power law, fitted to what was seen.
    """
    power, scale = _fitted_variogram(seen, errors, blur)
    if not scale > 0:
        return seen, errors
    down, across = np.indices((2 * _REACH + 1,) * 2).reshape(2, -1) - _REACH
    lags = np.abs(down[:, None] - down), np.abs(across[:, None] - across)
    between = _variogram(power, 2**0.5 * blur)[lags]
    towards = _variogram(power, blur)[np.abs(down), np.abs(across)]
    noise = errors**2 / scale + _LEAST_NOISE * (between[0, 1] - between[0, 0])
    windows = [
        sliding_window_view(np.pad(band, _REACH, constant_values=np.nan), (2 * _REACH + 1,) * 2)
        for band in (seen, noise)
    ]
    mean, variance = np.full((2, *seen.shape), np.nan)
    cells = np.argwhere(np.isfinite(seen + errors))
    for some in np.array_split(cells, len(cells) // _AT_ONCE + 1):
        place = tuple(some.T)
        values, noises = (window[place].reshape(len(some), -1) for window in windows)
        held, count = np.isfinite(values + noises), len(down)
        # Ordinary kriging, in which a neighbour with no data has an equation that gives it 0.
        system = np.zeros((len(some), count + 1, count + 1))
        system[:, :-1, :-1] = -between * (held[:, :, None] & held[:, None])
        system[:, range(count), range(count)] += np.where(held, noises, 1)
        system[:, -1, :-1] = system[:, :-1, -1] = held
        wanted = np.column_stack([-towards * held, np.ones(len(some))])
        weights = np.linalg.solve(system, wanted[..., None])[..., 0]
        mean[place] = (weights[:, :-1] * np.nan_to_num(values)).sum(axis=1)
        variance[place] = -_variogram(power, 0)[0, 0] - (weights * wanted).sum(axis=1)
    return np.where(np.isnan(mean), seen, mean), np.sqrt(scale * variance.clip(min=0))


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
    return signal.fftconvolve(distances, kernel, "valid")[::_STEPS, ::_STEPS]
