"""What a surface misses of the observations: a smooth field, and the fine scatter of real cells."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from gpflow import kernels as gpk
from scipy import linalg, special

from .. import priors
from ..arrays import Array
from ..bags.compression import thin
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import Scaling
from ..covariances import Term
from ..covariances.bases import Field, over_bags
from ..covariances.distances import binned
from ..covariances.lattice import Lattice
from ..kinds import KINDS, Link
from ..protocols import Surface

_MOST_SMOOTHED, _MOST_WEIGHED = 5000, 500  # regions: that are kriged; that are tested for agreement
_SAMPLED_BAGS, _SAMPLED_ROWS = 256, 256  # from which the strength of the scatter is set
_DRAWS_AT_ONCE = 32
_STEADYING = 1e-3  # regions that the lattice cannot tell apart would make the field swing
Offsets = Callable[[Array], Array]  # to f's mean and draws, at pixels


@dataclass(frozen=True, eq=False)
class Kriging:
    """A field about a region wide, which is known by its averages over the observed regions."""

    field: Field
    H: Any  # [B, G]: the regions' averages of the lattice's nodes
    middles: Array  # [B, 2]
    radius: float  # of the median region
    units: Scaling

    @classmethod
    def of(cls, surface: Surface, bags: BagData) -> Kriging | None:
        """A smooth one. None for regions that have no places, or are too many."""
        known, units = np.flatnonzero(bags.is_observed), surface.units or Scaling()
        if not (bags.spatial and bags.overlay is not None and 0 < len(known) <= _MOST_SMOOTHED):
            return None
        everywhere = bags.marginal(dims := sorted(bags.space_dims))
        everywhere = replace(everywhere, values=units.inputs(everywhere.values, dims))
        places = everywhere.take(known)
        lattice = Lattice.over(everywhere.values, max(128, int(8 * len(known) ** 0.5)))
        radius = np.sqrt(np.median(np.bincount(places.bag, _squared_offsets(places))))
        field = _field(gpk.Matern32, 2 * radius, bags, lattice)
        return cls(field, binned(field.term, places, lattice), places.means(), radius, units)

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

    def through(self, averages: Array, noise: Array | float = 0.0) -> Array:
        """Its values on the lattice [G, S], from averages [B, S] with some variances of noise."""
        nugget = np.diag(_STEADYING * np.diag(self.K) + noise)
        alpha = linalg.solve(self.K + nugget, averages, assume_a="pos")
        nodes = np.empty((self.H.shape[1], alpha.shape[1]))
        for start in range(0, alpha.shape[1], _DRAWS_AT_ONCE):
            some = slice(start, start + _DRAWS_AT_ONCE)
            sources = self.H.T @ alpha[:, some]
            nodes[:, some] = self.field.lattice.convolve(self.field.profile, sources)
        return nodes

    def errors(self, noise: Array, draws: int, rng: np.random.Generator) -> Array:
        """Draws [G, S] of what `through` misses of the field."""
        prior = self.field.prior(draws, rng)
        scatter = np.sqrt(noise)[:, None] * rng.standard_normal((len(noise), draws))
        prior -= self.through(self.H @ prior + scatter, noise)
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

    def offsets(self, nodes: Array, dtype: Any) -> Offsets:
        nodes = nodes.astype(dtype, copy=False)
        return lambda X: self.field.at(self.units.inputs(X))[0].astype(dtype) @ nodes


def _field(family: Any, reach: float, bags: BagData, lattice: Lattice) -> Field:
    dims = sorted(bags.space_dims)
    kernel = family(lengthscales=max(reach, lattice.step), active_dims=dims)
    return Field(Term.of(kernel, len(bags.columns)), lattice, noisy=False)


def _squared_offsets(layer: Layer) -> Array:
    return layer.shares * ((layer.values - layer.means()[layer.bag]) ** 2).sum(axis=1)


def kriged_residuals(surface: Surface, bags: BagData, link: Link, dtype: Any) -> Offsets | None:
    """For a continuous field: the kriging of what each draw misses of the observations.

    A shift for each region would do as much, and would leave steps at the borders.
    """
    if not (kriging := Kriging.of(surface, bags)):
        return None
    seen = bags.observed()
    wanted, reached = KINDS[bags.kind].levels(seen)[:, None], _levels(surface, seen, link)
    return kriging.offsets(kriging.through(link.forward(wanted) - link.forward(reached)), dtype)


def _levels(surface: Surface, bags: BagData, link: Link) -> Array:
    """Each bag's, in the mean of f and in each draw, [B, 1 + S]."""

    def at(X: Array) -> tuple[Array, Array]:
        f, leftover = surface.at(X)
        return link.mean(f), leftover

    return over_bags(bags.matched("A map"), at, lambda X: X)[0].astype(float)


@dataclass(frozen=True)
class PixelNoise:
    """How far real cells scatter about the smooth surface, under a link.

    The mean over a weight w has the variance strength * kind.pixel_variance / w, on any grid. The
    regions' residuals are taken to be the sum of independent scatter inside them. That is the most
    scatter that they allow, so the default model puts a part of them in a smooth field instead.
    """

    strength: float = 0.0
    smooth: Offsets | None = None

    @classmethod
    def of(cls, surface: Surface, bags: BagData, link: Link) -> PixelNoise:
        """The strength at which the regions scatter, on average, as the model has learnt."""
        known = np.flatnonzero(bags.is_observed if bags.is_observed.any() else bags.exposure > 0)
        if not KINDS[bags.kind].linked or not len(known):
            return cls()
        some = bags[known[:: len(known) // _SAMPLED_BAGS + 1]]
        if not (residual := surface.overdispersion(some)):
            return cls()
        return cls(residual / float(np.mean(_fine_variances(surface, some, link))))

    def split(
        self, surface: Surface, bags: BagData, link: Link, rng: np.random.Generator
    ) -> PixelNoise:
        """Less fine scatter, and a field that is conditioned on the regions' residuals.

        Its mean is a smooth field's, which is the safer, and its spread is a rough one's.
        """
        if not (self.strength and (kriging := Kriging.of(surface, bags)) and kriging.radius):
            return self
        seen, kind = bags.observed(), KINDS[bags.kind]
        reached, wanted = _levels(surface, seen, link), kind.levels(seen)[:, None]
        missed = (wanted - reached) / _slope(link, (wanted + reached) / 2)  # in units of f
        level = reached[:, 1:].mean(axis=1)
        unit = kind.variance_function(level) / (slope := _slope(link, level)) ** 2
        sampling = kind.sampling_variance(level * seen.exposure) / (seen.exposure * slope) ** 2
        sampling += 0 if seen.trials is None else unit / seen.trials
        residual = surface.overdispersion(seen) * np.median(unit)
        share = kind.most_fine_variance / (kind.most_fine_variance + residual)
        wide, fine = (1 - share) * residual, share * residual + sampling

        noise, rough = fine / wide * kriging.variance, kriging.roughened(bags)
        if kind.steps_at_borders:
            missed = kriging.agreement(missed[:, 1:].mean(axis=1), noise) * missed
        errors = rough.errors(fine / wide * rough.variance, missed.shape[1] - 1, rng)
        errors *= np.sqrt(wide / rough.variance)
        nodes = kriging.through(missed, noise)
        nodes[:, 1:] += errors
        return PixelNoise(share * self.strength, kriging.offsets(nodes, np.float32))


def _slope(link: Link, level: Array) -> Array:
    f = link.forward(
        ((level - link.floor) / link.factor).clip(1e-30, 1 - 1e-9 if link.bounded else None)
    )
    return link.factor * link.slope(f)


def _fine_variances(surface: Surface, bags: BagData, link: Link) -> Array:
    """Of each bag's level at a strength of 1, over its kind's `variance_function`."""
    kind, layer = KINDS[bags.kind], thin(bags.matched("A map"), _SAMPLED_ROWS)

    def at(X: Array) -> tuple[Array, Array]:
        values = link.mean(surface.at(X)[0][:, 1:]).mean(axis=1)
        return np.column_stack([values, kind.pixel_variance(values)]), np.zeros(len(X))

    mean, inside = over_bags(layer, at, lambda X: X)[0].T
    return inside / bags.exposure / kind.variance_function(mean)


@dataclass(frozen=True)
class Patches:
    """How far real cells scatter about a continuous field, beyond any noise on its pixels.

    A region's residual is taken to be the average of some patches in it, which are independent.
    So a cell has the patches' variance, or less if it holds several.
    """

    usual: float  # the variance of one, at the usual level
    zonal: float  # that of a zone, which no size averages out
    factor: Callable[[Array], Array]  # on both, at some values of f
    pixels: float  # in one

    def variance(self, f: Array, pixels: Array) -> Array:
        """Of cells or zones of so many pixels."""
        return (self.usual / (pixels / self.pixels).clip(min=1) + self.zonal) * self.factor(f)

    @classmethod
    def of(cls, surface: Surface, bags: BagData) -> Patches | None:
        prior, units = surface.scatter, surface.units or Scaling()
        if prior is None or KINDS[bags.kind].linked or bags.overlay is None:
            return None
        sizes = np.bincount(bags.overlay.bag, bags.overlay.pixels)
        pixels = float(np.median(sizes[sizes > 1])) if (sizes > 1).any() else 1.0
        count = (pixels**-2 + prior.patches**-2) ** -0.5  # the lesser of the two, smoothly
        usual = units.scale**2 * (count * surface.overdispersion(bags) + prior.unseen)

        def factor(f: Array) -> Array:
            return prior.factor((f - units.shift) / units.scale)

        return cls(usual, units.scale**2 * prior.zonal, factor, pixels / count)
