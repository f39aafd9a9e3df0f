"""A model's draws with the residual process in them, each conditioned once on the regions.

By Matheron's rule, a draw is one from the prior plus the kriging of what that misses.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import priors
from ..bags.data import BagData
from ..compute.machine import release_memory
from ..geometry.tiles import MapTile
from ..kinds import Link, Log
from ..protocols.expansion import Expansion, Lookup, Part
from ..tabular.columns import code_of
from ..tabular.rows import Array, hashed
from . import terms
from .bands import Normals
from .fields import column_runs, pooled
from .law import Law, Scales, Spread
from .regions import Regions, sample_in_standard_units
from .scatter import POOL, Scatter

_ROUNDS = 3
_BUMPS = 4096  # rows of the pool of a field that a lattice holds


@dataclass(frozen=True, eq=False)
class Draws:
    """The tables that the head reads. Column 0 of each table is the mean, and S draws follow."""

    expansion: Expansion
    scatter: Scatter
    pool: Array  # [J * POOL, 1 + S]: the scatter's draws
    variances: Array  # [J, 1 + S]: of each of its sources
    by_zone: Array  # [., 1 + S]: the weights of the zones' features

    def zone_features(self, tile: MapTile) -> Array:
        law, count = self.scatter.law, len(tile.X)
        return law.zone_features(tile.zones, count) if law else np.empty((count, 0))


def add_residual_process(
    expansion: Expansion, law: Law | None, bags: BagData, link: Link, normals: Normals
) -> Draws:
    """Add the residual process to the draws of one target and time.

    With no `law`, the model's terms are all of f.
    """
    by_zone, fields, widening = np.empty((0, 1 + normals.draws)), np.empty(0, int), 1.0
    columns = np.zeros(normals.draws, int)  # the draw of the law that each follows
    if law is not None:
        columns = normals.alike(np.arange(normals.count) % len(law.variances))
        parts, by_zone = _apply_corrections(
            expansion.parts, law, normals.of_target(code_of(bags.response))
        )
        expansion, fields = replace(expansion, parts=parts), np.flatnonzero(law.is_fine)
    # With nothing to be conditioned on, the fit's own fields stand for the coarse scales.
    if law is not None and bags.is_observed.any():
        expansion, regions = _with_fields(expansion, by_zone, law, columns, bags, link, normals)
        fields = np.setdiff1d(np.arange(len(law.scales.lengths)), regions.tabled)
        # Shares add up by shrinking to 0 or 1: on average by 0.4 sds of their region's scatter.
        scatter_variance = np.median(regions.diagonals.T @ law.variances.mean(axis=0))
        widening = 1 + link.bounded * 0.4 * min(scatter_variance**0.5, 0.5)
    scatter = Scatter(law, fields, tuple(bags.space_dims))
    variances = np.pad(widening**2 * scatter.variances(columns), [(0, 0), (1, 0)])
    # A source has the same numbers in every band, whichever of the fields a lattice holds there.
    names = [-1, *fields, *range(-2, -1 - len(variances) + len(fields), -1)]
    pairs = zip(names, variances, strict=True)
    pool = np.vstack([np.sqrt(v) * normals.shared(name, POOL, scaled=True) for name, v in pairs])
    return Draws(expansion, scatter, pool, variances, by_zone)


def _with_fields(
    expansion: Expansion,
    by_zone: Array,
    law: Law,
    columns: Array,
    bags: BagData,
    link: Link,
    normals: Normals,
) -> tuple[Expansion, Regions]:
    """Add the fields that a lattice can hold, conditioned on the regions; and return those too."""
    rows = sample_in_standard_units(bags, expansion.units)
    dims = law.scales.dims
    usual = law.variances.mean(0)
    parts = list(expansion.parts)
    # The fit's own fields give the process its mean. Their errors stand for its coarse scales only
    # as far as these regions are unobserved, since no conditioning could narrow those there.
    unobserved = 1 - bags.is_observed.mean()
    spatial = [part for part in parts if terms.is_spatial(part, dims)]
    parts = [part for part in parts if not terms.is_spatial(part, dims)]
    sizes = law.zone_features(rows.zones, len(rows.values))
    base = terms.expected(parts, rows, link, normals.draws) + sizes @ by_zone[:, 0]
    regions = Regions(bags, rows, link, law.scales, law.spread, base)
    nodes = _at_nodes(spatial, regions, 1 + normals.draws * bool(unobserved))
    nodes[:, 1:] += (unobserved**0.5 - 1) * (nodes[:, 1:] - nodes[:, :1])
    # With no link the pilot only sets the amplitudes, which many regions show at once.
    for _ in range(1 if regions.are_many and not link.curved else _ROUNDS):
        regions.refine(usual, regions.at_rows(nodes[:, :1])[:, 0])
    if regions.are_many:
        release_memory()

    variances = np.vstack([0 * usual, law.variances[columns]])
    variances[:, ~regions.fine] *= 1 - unobserved
    excess = _excess(regions, parts, regions.J @ sizes, by_zone, variances, normals)
    nodes = _prior(regions, variances, normals, nodes)
    kriging = regions.kriging(usual)
    kriging.update(nodes, np.negative(regions.averages(nodes, excess), out=excess))
    if isinstance(link, Log):
        nodes = _cap_variance(nodes)
    if link.curved:
        nodes -= kriging.posterior_mean(regions.lift(nodes)[:, None])[0]
    return replace(expansion, parts=(*parts, _part(regions, nodes))), regions


def _excess(
    regions: Regions,
    parts: list[Part],
    sizes: Array,
    by_zone: Array,
    variances: Array,
    normals: Normals,
) -> Array:
    """Return each draw's errors and noise in the regions, less their residuals: [B, 1 + S].

    `sizes` [B, .] are the regions' averages of the zones' features, whose weights are `by_zone`.
    """
    excess = normals.independent(len(sizes))
    drawn, leftover = terms.averages(parts, regions.rows, regions.J)
    drawn = np.broadcast_to(drawn, excess.shape)
    observed = drawn[:, :1] + sizes @ by_zone[:, :1] + regions.residual[:, None]
    for some in column_runs(excess.shape[1]):
        excess[some] *= np.sqrt(regions.noise(variances[some[1]]) + leftover[:, None])
        excess[some] += drawn[some] + sizes @ by_zone[some] - observed
    return excess


def _prior(regions: Regions, variances: Array, normals: Normals, mean: Array) -> Array:
    """Draw the lattice's fields [G, 1 + S] about a `mean`, for their variances [1 + S, K + 2]."""

    def heights(n: int) -> Array:
        k, keys = regions.tabled[n], regions.bumps[n].keys
        index, signs = pooled(hashed(keys, k), _BUMPS)
        pool = normals.shared(_BUMPS + k, _BUMPS) * np.sqrt(variances[:, k])
        drawn = pool.astype(np.float32).take(index, axis=0)
        drawn *= signs[:, None].astype(np.float32)
        return drawn

    nodes = regions.at_nodes(heights, len(variances))
    nodes += mean
    return nodes


def _cap_variance(nodes: Array) -> Array:
    """Cap the variance of a log rate. Beyond the cap, one draw would make the whole mean."""
    errors, most = nodes - nodes[:, :1], priors.MOST_VARIANCE_OF_A_LOG_RATE
    errors *= np.sqrt(most / np.mean(errors[:, 1:] ** 2, axis=1, keepdims=True).clip(min=most))
    return np.add(errors, nodes[:, :1], out=errors)


def add_conserving_field(draws: Draws, bags: BagData, link: Link) -> Draws:
    """The draws of a model that has no residual process, each moved to meet the observations.

    A shift for each region would add up as well, and would leave steps at the borders.
    """
    expansion = draws.expansion
    scales = Scales.from_bags(bags, expansion.units)
    if not (scales.dims and bags.is_observed.any()):
        return draws
    rows = sample_in_standard_units(bags, expansion.units)
    width = scales.pixel * np.sqrt(np.median(np.bincount(rows.bag, rows.pixels)))
    spread = Spread(width, (0.0, 0.0, 0.0), 1.0, np.zeros(2), False, False, None)
    mean = terms.values(expansion.parts, rows.values)[:, 0]
    regions = Regions(bags, rows, link, scales, spread, mean)
    regions.sampling[:] = 0
    drawn = terms.averages(expansion.parts, rows, regions.J)[0]
    # The correction is a field a little shorter than a region is wide.
    variances = np.append(np.exp(-2 * np.log(scales.lengths / width * 1.2) ** 2), [1e-6, 0])
    nodes = regions.kriging(variances).posterior_mean(
        regions.residual[:, None] - (drawn - drawn[:, :1])
    )[0]
    parts = (*expansion.parts, _part(regions, nodes))
    return replace(draws, expansion=replace(expansion, parts=parts))


def _apply_corrections(
    parts: tuple[Part, ...], law: Law, normal: Callable[[int], Array]
) -> tuple[tuple[Part, ...], Array]:
    """The parts with each covariate's effect times its factor; and the zones' weights."""
    corrections = law.corrections
    weights = corrections.mean[:, None] + corrections.root @ normal(len(corrections.mean))
    count = len(corrections.columns)
    weights[:count] += (corrections.within[:, None] - 1) * (1 + weights[:count, :1])
    factors = dict(zip(corrections.columns, 1 + weights, strict=False))
    scaled = [
        part
        if set(part.reads) & set(law.scales.dims) or part.reads not in factors
        else _scaled(part, factors[part.reads])
        for part in parts
    ]
    level = Part(lambda X: Lookup(np.ones((len(X), 1))), -corrections.centres[None] @ weights)
    return (*scaled, level), weights[len(factors) :]


def _scaled(part: Part, factors: Array) -> Part:
    """Scale a part's mean by a factor for each draw, and leave its errors."""

    def scaled(values: Any) -> Any:
        if not np.ndim(values):
            return values
        return (values[:, :1] * (factors - 1) + values).astype(values.dtype)

    def at(X: Array) -> Lookup:
        lookup = part.at(X)
        return lookup._replace(given=scaled(lookup.given))

    return Part(at, scaled(part.table), part.reads)


def _at_nodes(parts: list[Part], regions: Regions, columns: int) -> Array:
    if regions.lattice is None or not parts:
        return np.zeros((1, columns), np.float32)
    X = np.repeat(regions.rows.values[:1], regions.lattice.size, axis=0)
    X[:, regions.scales.dims] = regions.lattice.nodes()
    return terms.values(parts, X, columns).astype(np.float32)


def _part(regions: Regions, nodes: Array) -> Part:
    """Turn values on the lattice into a part.

    It keeps no hold on the regions, since a cluster's workers are sent it.
    """
    lattice, dims = regions.lattice, regions.scales.dims
    if lattice is None or len(nodes) == 1:
        return Part(lambda X: Lookup(np.ones((len(X), 1))), nodes)
    return Part(lambda X: Lookup(lattice.weights(X[:, dims], np.ones(len(X)))), nodes)
