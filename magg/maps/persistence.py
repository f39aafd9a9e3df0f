"""How far what a model leaves unexplained is shared between targets and times.

A cell that holds more people than its covariates say does so again next year. Were its scatter
drawn afresh for each year, a change's interval would be as wide as those of two unknown values.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse, special

from ..arrays import Array, hashed
from ..bags.data import BagData
from ..bags.scatter import unexplained_contrasts
from ..errors import InputError
from ..geometry.output_grid import NO_RASTERS
from ..kinds import KINDS, Kind

_FEWEST_SHARED = 10  # regions, from which a correlation is taken
_OVERLAP = 1.3  # on its standard error, since the contrasts of neighbours share their regions
_FEWEST_RANKED = 64  # draws


@dataclass(frozen=True, eq=False)
class Band:
    """One target at one time, as a part of a joint draw."""

    among: BagData
    number: int
    loadings: Array  # [R]: of its scatter, on independent sources that all the bands share
    regions: Array  # [B]: a number for each of its shapes, which is the same in any band

    def seed(self, seed: int) -> int:
        """For what is the band's own."""
        return int(hashed(seed, self.number)[0])

    def normals(self, seed: int) -> _Normals:
        return _Normals(self.loadings, seed)

    def scatter(
        self, kind: Kind, levels: Array, variance: Array, keys: Array, rng: np.random.Generator
    ) -> Array:
        """`kind.scatter`, in step with that of the other bands in the rows that have the same keys.

        Each row's draws are put in the order of some correlated normals: a Gaussian copula.
        """
        (count, draws), mean = levels.shape, levels.mean(axis=1, keepdims=True)
        columns, normal = np.arange(max(draws, _FEWEST_RANKED)), np.zeros(())
        for r in np.flatnonzero(self.loadings):
            uniform = (hashed(hashed(keys, r)[:, None], columns) + 0.5) / 2**63
            normal = normal + self.loadings[r] * special.ndtri(uniform)
        drawn = np.empty((count, len(columns)))
        ordered = np.sort(
            kind.scatter(np.repeat(mean, len(columns), axis=1), variance, rng), axis=1
        )
        np.put_along_axis(drawn, normal.argsort(axis=1), ordered, axis=1)
        gain, shift = kind.adjustment(np.repeat(mean, draws, axis=1), drawn[:, :draws])
        return gain * levels + shift

    def keys(self, members: sparse.csr_array, cell: Array, atom: Array, *more: int) -> Array:
        """For some intersections. An atom is known by the regions that hold it."""
        atoms = members.T.astype(np.int64) @ (self.regions >> 16)
        return hashed(cell, atoms[atom], *more)


class _Normals:
    """Stands in for a generator. Bands that ask for the same shapes get correlated numbers."""

    def __init__(self, loadings: Array, seed: int) -> None:
        self._sources = [
            (w, np.random.default_rng([seed, 2, r])) for r, w in enumerate(loadings) if w
        ]

    def standard_normal(self, shape: Any, dtype: Any = np.float64) -> Any:
        return sum(float(w) * rng.standard_normal(shape, dtype) for w, rng in self._sources)


def bands_of(bags: BagData, each: list[BagData]) -> list[Band]:
    """From some bags, and from those of `each` of their targets and times."""
    regions = [_shapes(own) for own in each]
    root = np.linalg.cholesky(residual_correlations(each) + 1e-9 * np.eye(len(each)))
    return [Band(bags, number, root[number], shapes) for number, shapes in enumerate(regions)]


def residual_correlations(each: list[BagData]) -> Array:
    """Of the contrasts between neighbouring regions that the covariates' lines leave.

    That is the finest scale that is seen, and it is taken to hold inside the regions too. Two bands
    that do not share their regions are taken to be independent. Each correlation is brought one
    standard error nearer to 0, since a chance one would narrow the interval of a change.
    """
    columns = []
    for own in each:
        contrasts = pd.Series(dtype=float)
        if own.is_observed.sum() >= _FEWEST_SHARED:
            seen = own.observed()
            found = unexplained_contrasts(seen, KINDS[seen.kind].to_baseline(seen))[0]
            contrasts = pd.Series(found, _shapes(seen)).groupby(level=0).mean()
        columns.append(contrasts)
    table = pd.concat(columns, axis=1)
    found, held = table.corr(min_periods=_FEWEST_SHARED).fillna(0).to_numpy(), 1.0 * table.notna()
    error = _OVERLAP * (1 - found**2) / np.sqrt((held.T @ held).to_numpy().clip(min=1))
    found = np.sign(found) * (np.abs(found) - error).clip(min=0)
    np.fill_diagonal(found, 1)
    sizes, axes = np.linalg.eigh(found)  # pairs with different regions need not agree
    found = axes * sizes.clip(min=0) @ axes.T
    return found / np.sqrt(np.outer(np.diag(found), np.diag(found)))


def _shapes(bags: BagData) -> Array:
    if bags.landscape is None:
        raise InputError(NO_RASTERS)
    shapes = shapely.to_wkb(bags.landscape.regions.loc[bags.ids].to_numpy())
    return hashed(pd.util.hash_array(shapes))
