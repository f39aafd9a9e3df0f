"""A field about a region wide, which is known by its averages over the observed regions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gpflow import kernels as gpk
from gpflow.utilities import freeze
from scipy import linalg, special

from .. import priors
from ..arrays import Array
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import Scaling
from ..covariances import Term
from ..covariances.bases import Field
from ..covariances.distances import binned
from ..covariances.lattice import Lattice

_MOST_SMOOTHED, _MOST_WEIGHED = 5000, 500  # regions: that are kriged; that are tested for agreement
_STEADYING = 1e-3  # regions that the lattice cannot tell apart would make the field swing


@dataclass(frozen=True, eq=False)
class Kriging:
    field: Field
    H: Any  # [B, G]: the regions' averages of the lattice's nodes
    middles: Array  # [B, 2]
    radius: float  # of the median region

    @classmethod
    def of(cls, bags: BagData, units: Scaling) -> Kriging | None:
        """A smooth one. None for regions that have no places, or are too many."""
        known = np.flatnonzero(bags.is_observed)
        if not (bags.spatial and bags.overlay is not None and 0 < len(known) <= _MOST_SMOOTHED):
            return None
        everywhere = bags.marginal(dims := sorted(bags.space_dims))
        everywhere = replace(everywhere, values=units.inputs(everywhere.values, dims))
        places = everywhere.take(known)
        lattice = Lattice.over(everywhere.values, max(128, int(8 * len(known) ** 0.5)))
        radius = np.sqrt(np.median(np.bincount(places.bag, _squared_offsets(places))))
        field = _field(gpk.Matern32, 2 * radius, bags, lattice)
        return cls(field, binned(field.term, places, lattice), places.means(), radius)

    def roughened(self, bags: BagData) -> Kriging:
        """Real residuals vary at every scale, so the parts of a region differ more."""
        reach = priors.ROUGH_RESIDUAL_REACH * self.radius
        return replace(self, field=_field(gpk.Matern12, reach, bags, self.field.lattice))

    @cached_property
    def K(self) -> Any:
        """The covariance of the averages, [B, B]."""
        return self.field.lattice.covariance(self.H, self.field.profile)

    @property
    def variance(self) -> float:
        """Of a usual region's average."""
        return float(np.diag(self.K).mean())

    def through(self, averages: Array, noise: Array | float = 0.0, dtype: Any = float) -> Array:
        """Its values on the lattice [G, S], from averages [B, S] with some variances of noise."""
        nugget = np.diag(_STEADYING * np.diag(self.K) + noise)
        alpha = linalg.solve(self.K + nugget, averages, assume_a="pos").astype(dtype)
        lattice, H = self.field.lattice, self.H.T.astype(dtype)
        if len(alpha) < alpha.shape[1]:  # the fewer fields to blur
            return lattice.convolve(self.field.profile, H) @ alpha
        return lattice.convolve(self.field.profile, H @ alpha)

    def errors(self, noise: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draws [G, S] of what `through` misses of the field."""
        prior = self.field.prior(draws, rng)
        scatter = np.sqrt(noise)[:, None] * rng.standard_normal((len(noise), draws))
        prior -= self.through(self.H @ prior + scatter, noise, np.float32)
        return prior

    def agreement(self, averages: Array, noise: Array) -> float:
        """The probability that these [B] are of such a field, and not steps at the borders."""
        away = np.linalg.norm(self.middles - np.median(self.middles, axis=0), axis=1)
        some, evidence = np.argsort(away, kind="stable")[:_MOST_WEIGHED], []
        K = self.K[np.ix_(some, some)] + np.diag(noise[some])
        for L in linalg.cholesky(K, lower=True), np.diag(np.diag(K) ** 0.5):
            size = np.sum(linalg.solve_triangular(L, averages[some], lower=True) ** 2) + 1e-300
            evidence.append(-np.log(np.diag(L)).sum() - len(some) / 2 * np.log(size))  # any scale
        return float(special.expit(evidence[0] - evidence[1]))


def _field(family: Any, reach: float, bags: BagData, lattice: Lattice) -> Field:
    dims = sorted(bags.space_dims)
    kernel = freeze(family(lengthscales=max(reach, lattice.step), active_dims=dims))
    return Field(Term.of(kernel, len(bags.columns)), lattice, noisy=False)


def _squared_offsets(layer: Layer) -> Array:
    return layer.shares * ((layer.values - layer.means()[layer.bag]) ** 2).sum(axis=1)
