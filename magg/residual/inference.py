"""Sampling the law of the residual process, given the regions and the covariates' effects.

Once the link is linearised, the regions are normal, with a covariance that is a weighted sum of
fixed matrices. Many regions are taken in compact blocks, whose likelihoods are multiplied.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import linalg, optimize

from .. import priors
from ..arrays import Array, distinct
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import Scaling
from ..bags.variation import within_variance
from ..covariances import terms_of
from ..kinds import KINDS, Link
from ..protocols import Mappable, Model, Surface, WithResidual, require, supports
from . import terms
from .law import Corrections, Law, Prior, Scales, Spread
from .regions import Regions, observations, sample_of

_BLOCK, _MOST_BLOCKS = 200, 6  # regions in one; and those that are used
_ROUNDS, _DRAWS, _BURN_IN = 4, 200, 20
_MOST_UNSEEN = 3  # covariates


def fit_residual(model: Model, bags: BagData, seed: int) -> None:
    """Give a fitted GP the law of each target's residual, unless its kernel is to be all of f.

    That is so at points; and with no link, if the user has built it with noise on its pixels, or on
    bags that have no x and y.
    """
    if not (gp := supports(model, WithResidual)) or bags.overlay is None or bags.are_points:
        return
    if gp.residual is None and not any(KINDS[kind].linked for kind in bags.kinds):
        noisy = any(term.is_noise() for term in terms_of(gp.kernel, len(bags.columns)))
        if noisy or not bags.spatial:
            return
    scales = Scales.of(bags, gp.units)
    mappable = [own for own in bags.each_target() if KINDS[own.kind].follows(gp.link_for(own))]
    gp.residual = {own.response: _inferred(gp, own, scales, seed) for own in mappable}


def law_for(model: Model, bags: BagData, seed: int) -> Law:
    """That of the bags' target. A model that `fit` has given none gets it from these bags."""
    laws = getattr(model, "residual", None) or {}
    if len(laws) == 1 and not bags.targets:  # a lone target may be renamed
        return next(iter(laws.values()))
    return laws.get(bags.response) or _inferred(require(model, Mappable), bags, None, seed)


def _inferred(model: Mappable, bags: BagData, scales: Scales | None, seed: int) -> Law:
    """The law of one target. Only a fit, which has its `scales`, corrects the effects."""
    rng, corrected = np.random.default_rng(seed), scales is not None

    def surface_of(some: BagData) -> Surface:
        return model.posterior_surface(some, terms.FEW_DRAWS, rng)

    times = [bags[rows] for rows in bags.by_target_and_time()]
    chosen = [(own, rows) for own in times if own.is_observed.any() for rows in _blocks(own)]
    chosen = [chosen[i] for i in _evenly(len(chosen), _MOST_BLOCKS)]
    surfaces = {id(own): surface_of(own) for own in dict.fromkeys(own for own, _ in chosen)}
    surface = next(iter(surfaces.values()), None) or surface_of(times[0])
    units, link = surface.units or Scaling(), surface.link_for(bags)
    scales, sample = scales or Scales.of(bags, units), sample_of(bags, units)
    variance = _variance_between(times, link, units)
    width, zone_sizes = _width(sample, scales), _zone_sizes(sample)
    blocks = [_Block(own[rows], surfaces[id(own)], scales) for own, rows in chosen]
    kind = KINDS[bags.kind]
    unit = 1.0 if kind.linked else variance**0.5
    tilts = np.array([kind.clumped * priors.CLUMPS.tilt, 0.0])
    spread = Spread(
        width, _levels(blocks, kind.linked, unit), unit, tilts, kind.clumped, zone_sizes
    )
    for block in blocks:
        block.start(spread, variance, corrected)
    prior = Prior.of(scales, width, variance, _contrast(blocks) if kind.clumped else None)
    posterior = _Posterior(blocks, prior, spread.tilts, kind.linked)
    for _ in range(_ROUNDS):
        posterior.find_mode()
    variances = np.array([prior.variances(z) for z in posterior.sample(rng)])
    corrections = Corrections(
        tuple(blocks[0].effects) if blocks else (),
        posterior.centres,
        *posterior.corrections(variances.mean(axis=0)),
    )
    spread = blocks[0].regions.spread if blocks else spread
    return Law(scales, variances, spread, corrections, _unseen(bags, sample, variance))


def _evenly(count: int, most: int) -> Array:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _blocks(bags: BagData) -> list[Array]:
    """The observed bags, halved along their longer side until each part is small."""
    places = bags.means()[:, bags.space_dims] if bags.spatial else np.zeros((len(bags), 1))

    def halved(rows: Array) -> list[Array]:
        if (count := -(-len(rows) // _BLOCK)) == 1:
            return [np.sort(rows)]
        along = places[rows, places[rows].std(axis=0).argmax()]
        parts = np.split(
            rows[np.argsort(along, kind="stable")], [len(rows) * (count // 2) // count]
        )
        return [block for part in parts for block in halved(part)]

    return halved(np.flatnonzero(bags.is_observed))


def _variance_between(times: list[BagData], link: Link, units: Scaling) -> float:
    """Of f between the regions at one time, less what sampling explains."""
    each = [observations(own.observed(), link) for own in times if own.is_observed.any()]
    variances = [max(f.var() - np.median(noise), 0.2 * f.var()) for f, noise in each]
    variance = float(np.mean(variances)) if variances else 0.0
    return variance if variance > 1e-12 * units.scale**2 else units.scale**2


def _width(sample: Layer, scales: Scales) -> float:
    """Of the median region, points aside."""
    sizes = np.bincount(sample.bag, sample.pixels)
    return float(scales.pixel * np.sqrt(np.median(sizes[sizes > 1]) if (sizes > 1).any() else 1))


def _levels(blocks: list[_Block], linked: bool, unit: float) -> tuple[float, float, float]:
    if not blocks:
        return 0.0, 0.0, 0.0
    seen = np.concatenate([observations(b.bags, b.link)[0] for b in blocks])
    margin = priors.TILTED_BEYOND * unit
    if not linked:
        return float(seen.min() - margin), float(seen.mean()), float(seen.max() + margin)
    lifts = []
    for b in blocks:
        pull = b.rows.shares * b.link.slope(b.base).clip(min=1e-100)
        whole = b.link.forward(np.bincount(b.rows.bag, b.rows.shares * b.link.inverse(b.base)))
        lifts.append(np.bincount(b.rows.bag, pull * b.base) / np.bincount(b.rows.bag, pull) - whole)
    usual = float(np.mean(seen + np.concatenate(lifts)))
    return usual - priors.TILTED_BELOW, usual, usual + priors.TILTED_ABOVE


def _contrast(blocks: list[_Block]) -> float:
    """The squared cv of the levels that the covariates give the pixels of the median region."""
    each = [np.empty(0)]
    for block in blocks:
        rows, levels = block.rows, block.link.inverse(block.base)
        first, second = (np.bincount(rows.bag, rows.shares * levels**power) for power in (1, 2))
        each.append(second / first**2 - 1)
    return float(np.median(np.concatenate(each)).clip(min=0)) if blocks else 0.0


def _zone_sizes(sample: Layer) -> tuple[float, float] | None:
    """None unless the regions are made of several zones each."""
    if sample.zones is None:
        return None
    part, first = distinct(sample.bag, sample.zones[:, 0])
    pixels = np.bincount(sample.bag, sample.pixels)
    squares = np.bincount(sample.bag[first], np.bincount(part, sample.pixels) ** 2)
    if np.average(np.log(pixels**2 / squares), weights=pixels) < np.log(1.5):
        return None
    logs = sample.zones[distinct(sample.zones[:, 0])[1], 1]
    low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])  # slivers would set an sd
    return float(middle), float(max((high - low) / 2, priors.LEAST_SD_OF_ZONE_SIZES))


def _unseen(bags: BagData, sample: Layer, variance: float) -> Array:
    """A covariate that varies within regions, and not between them, may do anything there."""
    dims = np.array(bags.column_dims(bags.acting(bags.features)), int)
    means, within = sample.means()[:, dims], within_variance(sample)[dims]
    total = (within + means.var(axis=0)).clip(min=1e-300)
    claims = (within / total) ** priors.UNSEEN_POWER
    most = [d for d in np.argsort(-claims, kind="stable")[:_MOST_UNSEEN] if claims[d] > 1e-3]
    shares = claims[most] / claims[most].sum() * min(claims.sum(), 1) if most else np.empty(0)
    slopes = np.sqrt(priors.UNSEEN_SHARE * variance * shares / total[most])
    return np.column_stack([dims[most], means.mean(axis=0)[most], slopes])


class _Block:
    """Some regions, and the features [N, F] at their rows whose weights are the corrections."""

    def __init__(self, bags: BagData, surface: Surface, scales: Scales) -> None:
        self.bags, self.scales, self.link = bags, scales, surface.link_for(bags)
        self.rows = sample_of(bags, surface.units or Scaling())
        self.every = surface.expansion(bags.matched("A map").values[:1]).parts
        # A term that reads x and y has fitted the residual too, and would hide it.
        self.parts = [part for part in self.every if not set(part.reads) & set(scales.dims)]
        self.base = terms.expected(self.parts, self.rows, self.link, terms.FEW_DRAWS)

    def start(self, spread: Spread, variance: float, corrected: bool) -> None:
        bags, rows, parts, base, dims = (
            self.bags,
            self.rows,
            self.parts,
            self.base,
            self.scales.dims,
        )
        self.regions, every = Regions(bags, rows, self.link, self.scales, spread, base), self.every
        names = [terms.effect_of(part, dims) for part in parts]
        self.effects = list(dict.fromkeys(filter(None, names))) if corrected else []
        features = [
            terms.values(list(compress(parts, (n == name for n in names))), rows.values)[:, 0]
            for name in self.effects
        ]
        self.means, self.sds = [0.0] * len(features), [priors.EFFECT_FACTOR_SD] * len(features)
        if corrected and spread.zone_sizes:
            features += [*spread.zone_features(rows.zones, len(base)).T]
            unit, bumps = min(variance**0.5, spread.unit), len(features) - len(self.sds) - 1
            slope = spread.clumped * priors.CLUMPS.zone_slope * spread.zone_sizes[1] * unit
            self.means += [slope, *[0.0] * bumps]
            self.sds += [priors.ZONE_SIZE_SD * unit] * (1 + bumps)
        self.features = np.column_stack([np.empty((len(base), 0)), *features])
        hidden = {d for part in every for d in terms.effect_of(part, dims)}
        self._lines = sorted(hidden - {d for name in names for d in name} - {*bags.class_dims})
        self._variance = variance
        drawn, self._leftover = terms.averages(parts, rows, self.regions.J)
        self.errors = (drawn[:, 1:] - drawn[:, :1]) / terms.FEW_DRAWS**0.5
        self.summarise()

    def summarise(self) -> None:
        """All that the likelihood needs, about the present pilot."""
        regions = self.regions
        self.grams, self.U = regions.grams(), regions.J @ self.features
        lines = regions.J @ regions.rows.values[:, self._lines]  # stand for the terms left out
        noise = regions.sampling[regions.known] + 1e-6 * self._variance
        noise += self._leftover
        self.fixed = self._variance * (10 + lines @ lines.T) + np.diag(noise)

    def covariance(self, variances: Array) -> Array:
        return np.tensordot(variances, self.grams, 1) + self.fixed


class _Posterior:
    """Of z, in which the prior of the log variances is standard normal, and of the two tilts."""

    def __init__(self, blocks: Sequence[_Block], prior: Prior, tilts: Array, linked: bool) -> None:
        self.blocks, self.prior, self.z = blocks, prior, np.zeros(prior.loadings.shape[-1])
        self.expected_tilts = self.tilts = tilts
        by_level = priors.LINKED_LEVEL_TILT_SD if linked else priors.LEVEL_TILT_SD
        self.tilt_sds = np.array([by_level, priors.SIZE_TILT_SD])
        self.means, self.sds = np.array([blocks[0].means, blocks[0].sds] if blocks else [[], []])

    @property
    def centres(self) -> Array:
        return np.vstack([b.U for b in self.blocks]).mean(axis=0) if self.blocks else self.sds

    def _factorised(self, block: _Block, C: Array) -> tuple[Array, Array, float]:
        """With the corrections integrated out: the Cholesky factor, C^-1 r and the log density."""
        U = block.U - self.centres
        residual = np.column_stack([block.regions.residual - U @ self.means, block.errors])
        L = linalg.cholesky(C + U * self.sds**2 @ U.T, lower=True, check_finite=False)
        alpha = linalg.cho_solve((L, True), residual, check_finite=False)
        return L, alpha, -np.vdot(residual, alpha) / 2 - np.log(np.diag(L)).sum()

    def log_density(self, z: Array) -> float:
        variances = self.prior.variances(z)
        try:
            each = [self._factorised(b, b.covariance(variances))[2] for b in self.blocks]
        except linalg.LinAlgError:
            return -np.inf
        return float(sum(each) - z @ z / 2)

    def loss(self, both: Array) -> tuple[float, Array]:
        """Minus the log density of z and of a change to the tilts, in prior sds; and its gradient.

        The change is taken to be the same all over each region.
        """
        z, sds = both[:-2], self.tilt_sds
        away = (self.tilts - self.expected_tilts) / sds + both[-2:]
        variances, value = self.prior.variances(z), (z @ z + away @ away) / 2
        gradient = np.append(z, away)
        for block in self.blocks:
            fine, causes = block.regions.fine, block.regions.causes * sds
            amplitude = np.exp(causes @ both[-2:] / 2)
            tilting = np.outer(amplitude, amplitude)
            tilted = tilting * np.tensordot(variances * fine, block.grams, 1)
            L, alpha, density = self._factorised(
                block, block.covariance(variances * ~fine) + tilted
            )
            W = alpha @ alpha.T - linalg.cho_solve((L, True), np.eye(len(L)))
            traces = np.where(fine, *(np.tensordot(block.grams, w) for w in (W * tilting, W)))
            by_z = np.tensordot(self.prior.parts(z) * traces, self.prior.loadings, 2)
            value -= density
            gradient -= np.append(by_z, causes.T @ (W * tilted).sum(axis=1)) / 2
        return value, gradient

    def find_mode(self) -> None:
        """One round: the most probable law, and then the link linearised about its map."""
        start = np.append(self.z, [0, 0])
        bounds = [(-6, 6)] * len(self.z) + [(-3, 3)] * 2
        options = {"maxiter": 30, "ftol": 1e-6}
        best = optimize.minimize(self.loss, start, jac=True, bounds=bounds, options=options).x
        self.z, self.tilts = best[:-2], self.tilts + best[-2:] * self.tilt_sds
        variances = self.prior.variances(self.z)
        weights, centres = self.corrections(variances)[0], self.centres
        for block in self.blocks:
            block.regions.with_tilts(self.tilts)
            block.regions.refine(variances, (block.features - centres) @ weights)
            block.summarise()

    def corrections(self, variances: Array) -> tuple[Array, Array]:
        """Their posterior mean, and a root of their covariance."""
        precision, pull = np.diag(self.sds**-2.0), self.means / self.sds**2
        for block in self.blocks:
            weighted = linalg.solve(block.covariance(variances), block.U - self.centres).T
            precision += weighted @ (block.U - self.centres)
            pull += weighted @ block.regions.residual
        covariance = np.linalg.inv(precision)
        return covariance @ pull, np.linalg.cholesky(covariance)

    def sample(self, rng: np.random.Generator) -> Array:
        """Draws of z, by elliptical slice sampling about Laplace's approximation."""
        mode, step = np.append(self.z, [0, 0]), 1e-4
        nudged = [self.loss(mode + step * unit)[1] for unit in np.eye(len(mode))[:-2]]
        hessian = ((np.array(nudged) - self.loss(mode)[1]) / step)[:, :-2]
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = axes / np.sqrt(curvatures.clip(min=0.5)) @ axes.T

        def log_ratio(u: Array) -> float:
            return self.log_density(self.z + root @ u) + u @ u / 2

        u, draws = np.zeros(len(root)), []
        current = log_ratio(u)
        for _ in range(_BURN_IN + _DRAWS):
            other, least = rng.standard_normal(len(u)), current - rng.exponential()
            angle = high = rng.uniform(0, 2 * np.pi)
            low = high - 2 * np.pi
            while (current := log_ratio(new := u * np.cos(angle) + other * np.sin(angle))) < least:
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
            u = new
            draws.append(self.z + root @ u)
        return rng.permutation(draws[_BURN_IN:])
