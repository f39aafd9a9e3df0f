"""The last stage of a fit: sampling the law of each target's residual process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from .. import priors
from ..bags.data import BagData
from ..bags.knowledge import DIRECT
from ..bags.layer import Layer
from ..bags.samples import is_sampled
from ..bags.scaling import Scaling
from ..bags.variation import within_variance
from ..compute.runner import with_progress
from ..covariances import terms_of
from ..kinds import KINDS, Link
from ..protocols import Mappable, Model, require, supports
from ..protocols.mapping import WithResidual
from ..tabular.rows import Array, distinct
from .blocks import Block, Explained, compact_groups, is_density
from .law import Corrections, Law, Prior, Scales, Spread
from .posterior import Posterior
from .regions import observations, sample_in_standard_units
from .terms import FEW_DRAWS, sensitivities

_MOST_BLOCKS, _ROUNDS, _DRAWS = 6, 4, 200
_CHAIN_TIMES_REGIONS = 100_000
_MOST_UNSEEN = 3  # covariates
_MAPPED = ContextVar("mapped", default=True)


@contextmanager
def without_residual() -> Iterator[None]:
    """Spare the fits in this block their last stage, since their models will make no map."""
    token = _MAPPED.set(False)
    try:
        yield
    finally:
        _MAPPED.reset(token)


def fit_residual(model: Model, bags: BagData, seed: int) -> None:
    """Give a fitted GP the law of each target's residual, unless its kernel is to be all of f.

    That is so at points; and with no link, if the user has built it with noise on its pixels, or on
    bags that have no x and y.
    """
    gp = supports(model, WithResidual)
    if not gp or bags.overlay is None or bags.one_pixel_each or not _MAPPED.get():
        return
    if gp.residual is None and not any(KINDS[kind].linked for kind in bags.kinds.values()):
        noisy = any(term.is_noise() for term in terms_of(gp.kernel, len(bags.columns)))
        if noisy or not bags.spatial:
            return
    scales = Scales.from_bags(bags, gp.units)
    mappable = [
        target for target in bags.each_target() if KINDS[target.kind].follows(gp.link_for(target))
    ]
    each = with_progress(mappable, "Sampling the residual's law", "targets")
    gp.residual = {target.response: _infer_law(gp, target, scales, seed) for target in each}


def fitted_law(model: Model, bags: BagData) -> Law | None:
    """Return the law that `fit` gave the bags' target, if any."""
    laws = getattr(model, "residual", None) or {}
    if len(laws) == 1 and not bags.targets:  # a lone target may be renamed
        return next(iter(laws.values()))
    return laws.get(bags.response)


def law_for(model: Model, bags: BagData, seed: int) -> Law:
    """Return the law of the bags' target. A model that has none gets it from these bags."""
    return fitted_law(model, bags) or _infer_law(require(model, Mappable), bags, None, seed)


def _infer_law(model: Mappable, bags: BagData, scales: Scales | None, seed: int) -> Law:
    """The law of one target. Only a fit, which has its `scales`, corrects the effects."""
    rng, corrected, kind = np.random.default_rng(seed), scales is not None, KINDS[bags.kind]
    times = [bags[rows] for rows in bags.by_target_and_time()]
    groups = [(t, rows) for t, at_time in enumerate(times) for rows in compact_groups(at_time)]
    evenly = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_BLOCKS)).round().astype(int)
    used = sorted({groups[g][0] for g in evenly} or {0})
    surfaces = {t: model.posterior_surface(times[t], FEW_DRAWS, rng) for t in used}
    units, link = surfaces[used[0]].units or Scaling(), surfaces[used[0]].link_for(bags)
    scales, sample = scales or Scales.from_bags(bags, units), sample_in_standard_units(bags, units)
    explained = [
        Explained(times[t][rows], surfaces[t], scales) for t, rows in (groups[g] for g in evenly)
    ]

    variance = _variance_between(times, link, units)
    spread = _spread(explained, sample, bags, scales, variance)
    blocks = [Block(one, spread, variance, corrected) for one in explained]
    prior = Prior.for_regions(
        scales, spread.width, variance, _contrast(explained) if kind.clumped else None
    )
    tilting = spread.tilts, np.array([kind.priors.level_tilt_sd, priors.SIZE_TILT_SD])
    posterior = Posterior(blocks, prior, *tilting)
    with threadpool_limits(1, "blas"):  # on matrices this small, threads only wait for each other
        for _ in range(_ROUNDS):
            posterior.find_mode(tilting=True)
            posterior.relinearise()
        white = Posterior(blocks, prior.whitened(variance, bool(spread.zone_sizes)), *tilting)
        chance = (
            priors.WHITE.chance if bags.spatial or kind.linked else priors.WHITE_AMONG_INSTANCES
        )
        parts = len(bags.targets) if kind.composed else 1
        variances = _sample_both_laws(posterior, white, chance, rng, parts)
    effects, spread = (blocks[0].effects, blocks[0].regions.spread) if blocks else ((), spread)
    within = _within_shares(bags, blocks, variance)
    corrections = Corrections(
        effects, within, posterior.centres, *posterior.corrections(variances.mean(0))
    )
    local = variances.mean(0) @ np.append(spread.is_fine(scales), [1, bool(spread.zone_sizes)])
    unseen = min(priors.UNSEEN_SHARE * variance, priors.UNSEEN_OVER_LOCAL * local)
    regions = bags.is_observed.sum() / len(times)
    return Law(
        scales, variances, spread, corrections, _unseen_slopes(bags, sample, unseen, regions)
    )


def _within_shares(bags: BagData, blocks: list[Block], variance: float) -> Array:
    """Return the share of each effect's slope between regions that is taken to hold within them."""
    if not blocks or not KINDS[bags.kind].clumped:
        return np.ones(len(blocks[0].effects) if blocks else 0)
    each = (block.regions for block in blocks)
    left = np.mean([one.residual.var() - np.median(one.sampling) for one in each]) / variance
    doubt = (1 - priors.CLUMPS.within) * np.clip(left / priors.NEARLY_EXPLAINED, 0, 1)
    direct = [name for name in bags.columns if bags.knowledge.effects.get(name) == DIRECT]
    trusted = {*bags.class_dims, *bags.column_dims(direct)}
    return np.array([1 - doubt * trusted.isdisjoint(columns) for columns in blocks[0].effects])


def _sample_both_laws(
    usual: Posterior, white: Posterior, chance: float, rng: np.random.Generator, parts: int
) -> Array:
    """Draw the variances from two laws, each as often as it is probable. `chance` is white's.

    The `parts` of a composition share the length of one target's chains.
    """
    for posterior in usual, white:
        posterior.find_mode(tilting=False)
    (first, evidence), (second, for_white) = usual.laplace(), white.laplace()
    count = round(_DRAWS * special.expit(for_white - evidence + special.logit(chance)))
    # Few regions leave the variances wide open, and are cheap, so their chains are longer.
    regions = parts * sum(len(block.U) for block in usual.blocks)
    steps = int(np.clip(_CHAIN_TIMES_REGIONS // max(regions, 1), _DRAWS, 10 * _DRAWS))
    shares = (usual, first, _DRAWS - count), (white, second, count)
    draws = [_at_even_quantiles(law.sample(root, steps, rng), n) for law, root, n in shares if n]
    return rng.permutation(np.vstack(draws))


def _at_even_quantiles(draws: Array, count: int) -> Array:
    """Pick so many of some draws [., K + 2], at even quantiles of their whole variance."""
    ranks = (np.arange(count) + 0.5) * len(draws) / count
    return draws[np.argsort(draws.sum(axis=1))[ranks.astype(int)]]


def _variance_between(times: list[BagData], link: Link, units: Scaling) -> float:
    """Estimate the variance of f between the regions at one time, less what sampling explains."""
    each = [
        observations(at_time.observed(), link) for at_time in times if at_time.is_observed.any()
    ]
    variances = [max(f.var() - np.median(noise), 0.2 * f.var()) for f, noise in each]
    variance, bags = float(np.mean(variances)) if variances else 0.0, times[0]
    if is_density(bags):
        prior = priors.DENSITY_REGIONS / (priors.DENSITY_REGIONS + bags.is_observed.sum())
        variance += prior * max(priors.DENSITY_VARIANCE - variance, 0)
    return variance if variance > 1e-12 * units.scale**2 else units.scale**2


def _spread(
    explained: list[Explained], sample: Layer, bags: BagData, scales: Scales, variance: float
) -> Spread:
    """Build the residual's `Spread`, with the tilts that are expected a priori."""
    kind, sizes = KINDS[bags.kind], np.bincount(sample.bag, sample.pixels)[~is_sampled(bags)]
    width = scales.pixel * np.sqrt(np.median(sizes[sizes > 1]) if (sizes > 1).any() else 1)
    unit, levels = 1.0 if kind.linked else variance**0.5, (0.0, 0.0, 0.0)
    if explained:
        f = np.concatenate([*map(_level_where_it_counts, explained)])
        usual, margin = float(f.mean()), priors.TILTED_BEYOND * unit
        levels = float(f.min() - margin), usual, float(f.max() + margin)
        if kind.linked:
            levels = usual - priors.TILTED_BELOW, usual, usual + priors.TILTED_ABOVE
    tilts = np.array([kind.clumped * priors.CLUMPS.tilt, 0.0])
    return Spread(
        float(width), levels, unit, tilts, kind.clumped, kind.links[0].bounded, _zone_sizes(sample)
    )


def _level_where_it_counts(explained: Explained) -> Array:
    """Each region's f at the pixels that make its value: for people, in its towns."""
    rows, f, link = explained.rows, explained.f, explained.link
    whole = link.forward(np.bincount(rows.bag, rows.shares * link.inverse(f)).clip(*link.range))
    above = np.bincount(rows.bag, sensitivities(f, rows, link) * f) - whole
    return observations(explained.bags, link)[0] + above


def _contrast(explained: list[Explained]) -> float:
    """The squared cv of the levels that the covariates give the pixels of the median region."""
    each = []
    for one in explained:
        rows, levels = one.rows, one.link.inverse(one.f)
        first, second = (np.bincount(rows.bag, rows.shares * levels**power) for power in (1, 2))
        each.append(second / first**2 - 1)
    return max(float(np.median(np.concatenate(each))), 0) if each else 0.0


def _zone_sizes(sample: Layer) -> tuple[float, float] | None:
    """Return the middle and sd of the zones' log weights, if each region is made of several."""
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


def _unseen_slopes(bags: BagData, sample: Layer, variance: float, regions: float) -> Array:
    """A covariate that varies within regions, and not between them, may add this variance."""
    dims = np.array(bags.column_dims(bags.knowledge.acting_on(bags.response, bags.features)), int)
    means, within = sample.means()[:, dims], within_variance(sample)[dims]
    total = (within + means.var(axis=0)).clip(min=1e-300)
    claims = within / (total + (total - within) * regions)  # what the regions leave of a unit prior
    most = [d for d in np.argsort(-claims, kind="stable")[:_MOST_UNSEEN] if claims[d] > 1e-3]
    shares = claims[most] / claims[most].sum() * min(claims.sum(), 1) if most else np.empty(0)
    slopes = np.sqrt(variance * shares / total[most])
    return np.column_stack([dims[most], means.mean(axis=0)[most], slopes])
