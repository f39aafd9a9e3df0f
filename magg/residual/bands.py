"""The residual process across targets and times. Each target at each time is one band.

A cell that holds more people than its covariates say does so again next year. Were its residual
drawn afresh for each year, a change's interval would be as wide as those of two unknown values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
import shapely

from ..bags.data import BagData
from ..bags.variation import class_shares, mean_of_neighbours
from ..kinds import KINDS
from ..tabular.rows import Array, distinct, hashed
from .regions import observations

_FEWEST_SHARED = 10  # regions, from which a correlation is taken
_OVERLAP = 1.3  # on its standard error, since the contrasts of neighbours share their regions


@dataclass(frozen=True, eq=False)
class Band:
    """The place of one target at one time in a joint draw."""

    among: BagData
    number: int
    loadings: Array  # [R]: of its residual, on independent sources that all the bands share


@dataclass(frozen=True, eq=False)
class Normals:
    """Standard normal draws [., 1 + S], with the mean, 0, in the first column."""

    seed: int
    draws: int
    band: Band | None = None
    mirrored: bool = False  # whether the second half of the draws is minus the first
    for_moments: bool = False  # whether only their means and variances are wanted

    @property
    def count(self) -> int:
        """The number of draws that are independent."""
        return (self.draws + 1) // 2 if self.mirrored else self.draws

    def alike(self, values: Array) -> Array:
        """Spread one value for each independent draw over all the draws."""
        return np.resize(values, self.draws)

    def shared(self, source: int, rows: int, *, scaled: bool = False) -> Array:
        """Draw normals that are correlated with those of the same `source` in the other bands.

        For moments, each `scaled` row has a variance of just 1, which spares an sd some noise.
        """
        loadings = self.band.loadings if self.band else np.ones(1)
        each = (w * self._half(rows, 0, source, r) for r, w in enumerate(loadings) if w)
        drawn = self._whole(reduce(np.add, each))
        if scaled and self.for_moments:
            drawn /= np.sqrt(np.sum(drawn**2, axis=1, keepdims=True) / self.draws)
        return drawn

    def independent(self, rows: int) -> Array:
        """Draw normals that are independent of all other bands'."""
        return self._whole(self._half(rows, 1, self.band.number if self.band else 0))

    def of_target(self, code: float) -> Callable[[int], Array]:
        """Return a source of normals that are the same at all of one target's times."""
        return lambda rows: self._whole(self._half(rows, 2, int(code)))

    def _half(self, rows: int, *stream: int) -> Array:
        return np.random.default_rng(hashed(self.seed, *stream)).standard_normal((rows, self.count))

    def _whole(self, half: Array) -> Array:
        return np.hstack([np.zeros((len(half), 1)), half, -half[:, : self.draws - self.count]])


def bands_of(bags: BagData, each: list[BagData]) -> list[Band]:
    """Make the bands of some bags, given those of `each` of their targets and times."""
    root = np.linalg.cholesky(residual_correlations(each) + 1e-9 * np.eye(len(each)))
    return [Band(bags, number, loadings) for number, loadings in enumerate(root)]


def residual_correlations(each: list[BagData]) -> Array:
    """Correlate the bands, by the contrasts between neighbouring regions that lines leave.

    That is the finest scale that is seen, and it is taken to hold inside the regions too. Two bands
    that do not share their regions are taken to be independent. Each correlation is brought one
    standard error nearer to 0, since a chance one would narrow the interval of a change. For the
    parts of a whole, what takes the place of 0 is their correlation in a multinomial.
    """
    columns = []
    for band in each:
        contrasts = pd.Series(dtype=float)
        if band.is_observed.sum() >= _FEWEST_SHARED:
            seen = band.observed()
            contrasts = (
                pd.Series(_unexplained_contrasts(seen), _shapes(seen)).groupby(level=0).mean()
            )
        columns.append(contrasts)
    table = pd.concat(columns, axis=1)
    expected = _expected_correlations(each)
    correlations = table.corr(min_periods=_FEWEST_SHARED).to_numpy()
    correlations = np.where(np.isnan(correlations), expected, correlations)
    held = 1.0 * table.notna()
    error = _OVERLAP * (1 - correlations**2) / np.sqrt((held.T @ held).to_numpy().clip(min=1))
    correlations += (expected - correlations).clip(-error, error)
    np.fill_diagonal(correlations, 1)
    sizes, axes = np.linalg.eigh(correlations)  # pairs with different regions need not agree
    correlations = axes * sizes.clip(min=0) @ axes.T
    return correlations / np.sqrt(np.outer(np.diag(correlations), np.diag(correlations)))


def _expected_correlations(each: list[BagData]) -> Array:
    """Return those of the parts of a whole at one time, and 0 for any other bands."""
    if not KINDS[each[0].kind].composed:
        return np.zeros((len(each), len(each)))
    time = distinct(np.array([b.means()[0, b.dims(*b.labels[:-1])].sum() for b in each]))[0]
    counts = np.array([np.nansum(band.y) + 0.5 for band in each])
    odds = counts / (np.bincount(time, counts)[time] - counts)
    return -np.sqrt(np.outer(odds, odds)).clip(max=1) * (time[:, None] == time)


def _unexplained_contrasts(bags: BagData) -> Array:
    """Each region less its neighbours and the covariates' lines."""
    classes = (class_shares(bags.marginal([d]))[1] for d in bags.column_dims(bags.categorical))
    kind, features = KINDS[bags.kind], bags.column_dims(bags.features)
    levels = observations(bags, kind.links[0])[0] if kind.composed else kind.to_baseline(bags)
    means = np.column_stack([levels, bags.means()[:, features], *classes])
    means -= mean_of_neighbours(bags, means)
    contrasts, X = means[:, 0], means[:, 1:] / np.abs(means[:, 1:]).max(axis=0).clip(min=1e-9)
    if not 0 < X.shape[1] < len(X) - 2:
        return contrasts
    return contrasts - X @ np.linalg.lstsq(X, contrasts, rcond=1e-6)[0]


def _shapes(bags: BagData) -> Array:
    if bags.landscape is None:
        return pd.util.hash_array(bags.ids)
    shapes = shapely.to_wkb(bags.landscape.regions.loc[bags.ids].to_numpy())
    return hashed(pd.util.hash_array(shapes))
