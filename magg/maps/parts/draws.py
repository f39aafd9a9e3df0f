"""Joint draws of all the parts of a composition and of its whole, at one time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...bags.data import BagData
from ...bags.parts import check_apart, part_ends
from ...bags.wholes import mapped_together, whole_of
from ...geometry.tiles import MapTile
from ...kinds.ranges import chances_within, moments_of, quantile_of
from ...protocols import Model, require
from ...protocols.mapping import Composed
from ...residual.bands import Band, bands_of
from ...tabular.columns import code_of
from ...tabular.rows import Array, sum_matrix
from ..conservation import Adjustment
from ..integration import Integrator, Intersections
from ..rounding import controlled_rounding, is_whole
from .raking import raked, raking_factors

# In sds of a count's sampling noise, what raking may miss: of moments, and of results.
_ROUGHLY, _EXACTLY = 1e-2, 1e-8
_LEAST_SHARE = 1e-12
_ROUNDED = 0.3  # added to a gamma's shape, since rounding gives small counts some of their noise


class PartDraws(NamedTuple):
    """Draws [..., 2, 1 + S] at some intersections: of the surface, and of the real values."""

    overlaps: Intersections  # whose value is the whole for each unit of weight, [n, 2, 1 + S]
    shares: Array  # [n, K, 2, 1 + S]

    @property
    def whole(self) -> Array:
        return self.overlaps.weight[:, None, None] * self.overlaps.value

    @classmethod
    def joined(cls, parts: list[PartDraws]) -> PartDraws:
        overlaps, shares = zip(*parts, strict=True)
        fields = map(np.concatenate, zip(*overlaps, strict=True))
        return cls(Intersections(*fields), np.concatenate(shares))


class Margins(NamedTuple):
    """What makes each draw meet the observations."""

    whole: Adjustment | None
    factors: Array  # [B, K, 2, 1 + S]


class PartsIntegrator:
    """The draws of a composition at one time. Its `bags` come part after part."""

    def __init__(
        self,
        model: Model,
        bags: BagData,
        bands: list[Band],
        whole_band: Band | None,
        draws: int,
        conserve: bool | None,
        seed: int,
        **options: Any,
    ) -> None:
        composed, self.draws = require(model, Composed), draws
        pairs = zip(bags.each_target(), bands, strict=True)
        self._parts = [
            Integrator(model, part, draws, conserve, seed, band=band, **options)
            for part, band in pairs
        ]
        self.names, self.first = [*bags.by_target()], self._parts[0].bags
        self.whole = composed.whole and Integrator(
            composed.whole,
            composed.whole.aligned(whole_of(bags)),
            draws,
            conserve,
            seed + 2**31,  # which is no other map's
            band=whole_band,
            **options,
        )
        is_met = self._parts[0].conserve & self.first.is_observed
        self.ends = np.where(is_met[:, None], part_ends(bags), np.nan)
        self.most = np.where(np.isnan(self.ends[1]), np.inf, self.ends[1])  # [B, K]
        self.is_within_weights = not self.whole or self.whole.is_subgroup
        self._rng = np.random.default_rng([seed, bands[0].number, 3])

    def divide(self, members: sparse.csr_array) -> None:
        """Take the regions' atoms [B, A], before any draw is read."""
        check_apart(self.first.ids, members)
        self.members, self._region = members, members.argmax(axis=0)
        self.conservation = self.whole.conservation(members) if self.whole else None

    def by_region(self, atom: Array, weights: Array) -> sparse.csc_array:
        """Return the matrix [B, n] that adds up weighted intersections in each region."""
        return sum_matrix(self._region[atom], weights, len(self.first))

    def at(self, tile: MapTile) -> PartDraws:
        """Average the draws over each intersection in some pieces of the first part."""
        shares = []
        for name, part in zip(self.names, self._parts, strict=True):
            X = np.column_stack([tile.X[:, :-1], np.full(len(tile.X), code_of(name))])
            overlaps = part.averaged(tile._replace(X=X))
            shares.append(overlaps.value)
        if self.whole:
            overlaps = self.whole.averaged(tile._replace(X=tile.X[:, :-1]))
        else:
            overlaps = overlaps._replace(value=np.ones_like(overlaps.value))
        return PartDraws(overlaps, np.stack(shares, 1).clip(min=_LEAST_SHARE))

    def margins(self, drawn: PartDraws) -> Margins:
        """Find the margins from all the intersections, or from a weighted sample of them."""
        whole = self._whole_adjustment(drawn)
        wholes = drawn._replace(overlaps=self._with_whole(drawn.overlaps, whole)).whole
        count, (_, parts, *columns) = len(wholes), drawn.shares.shape
        table = drawn.shares.reshape(count, parts, -1), wholes.reshape(count, -1)
        factors = raking_factors(*table, self._region[drawn.overlaps.atom], self.ends, _ROUGHLY)
        return Margins(whole, factors.reshape(-1, parts, *columns))

    def met(self, drawn: PartDraws, margins: Margins) -> PartDraws:
        """Make some draws meet the margins."""
        factors = margins.factors.astype(np.float32)[self._region[drawn.overlaps.atom]]
        shares = raked(drawn.shares, factors + 1e-20 * ~factors.any(axis=1, keepdims=True))
        return PartDraws(self._with_whole(drawn.overlaps, margins.whole), shares)

    def _whole_adjustment(self, drawn: PartDraws) -> Adjustment | None:
        weight, amounts = drawn.overlaps.amounts(self.members.shape[1])
        if not self.whole:
            gain = np.broadcast_to(self._gain(weight)[:, None, None], amounts.shape)
            return Adjustment(gain, 0 * gain)
        if not self.conservation:
            return None
        adjustment = self.conservation.of_draws(weight, amounts)
        if not self.whole.bags.is_suppressed.any():
            return adjustment
        gain = self._suppressed_gain(drawn, adjustment)[self._region]
        return Adjustment(gain * adjustment.gain, gain * adjustment.shift)

    def _suppressed_gain(self, drawn: PartDraws, adjustment: Adjustment) -> Array:
        """Return the factors [B, 2, 1 + S] that draw each whole of which some parts are suppressed.

        Their shares of the published parts say far more than a model of the whole could.
        """
        assert self.whole
        free, gain = self.whole.bags.is_suppressed, np.ones((len(self.first), 2, 1 + self.draws))
        region, overlaps = self._region[drawn.overlaps.atom], drawn.overlaps
        wholes = overlaps.weight[:, None, None] * self._adjusted(overlaps, adjustment)
        room = np.floor(self.first.exposure + 1e-6) + (0 if self.whole.is_subgroup else np.inf)
        for b in np.flatnonzero(free):
            whole, shares = wholes[region == b], drawn.shares[region == b]
            sums = np.sum(whole[:, None] * shares / shares.sum(1, keepdims=True), axis=0)
            least, most = self.ends[:, b]
            hidden, published = least < most, least[least == most].sum()
            rate = sums[hidden] * (published / sums[~hidden].sum(axis=0) if published else 1)
            counts = chances_within(rate, rate, *self.ends[:, b, hidden, None, None])
            real = quantile_of(*counts, self._rng.random(rate.shape))[:, 1]
            added = np.stack([moments_of(*counts)[0][:, 0], real], 1).sum(axis=0)
            gain[b] = np.minimum(published + added, room[b]) / whole.sum(axis=0).clip(min=1e-300)
        return gain

    def _gain(self, weight: Array) -> Array:
        """Return the factor on each atom's weight that mends any small gap to its whole."""
        weight, gain = self.members @ weight, np.ones(len(self.first))
        if self.first.trials is not None:
            known = ~np.isnan(self.ends[0, :, 0]) & (weight > 0)
            gain[known] = self.first.trials[known] / weight[known]
        return gain[self._region]

    def _adjusted(self, overlaps: Intersections, adjustment: Adjustment | None) -> Array:
        value = overlaps.value.astype(float)
        return adjustment.apply(value, overlaps.atom) if adjustment else value

    def _with_whole(self, overlaps: Intersections, adjustment: Adjustment | None) -> Intersections:
        value, is_capped = (
            self._adjusted(overlaps, adjustment),
            self.whole and self.whole.is_subgroup,
        )
        return overlaps._replace(value=value.clip(max=1) if is_capped else value)

    def expected(self, weight: Array, atom: Array, whole: Array, shares: Array) -> Array:
        """Return counts [n, K] that meet both margins exactly, from mean wholes and shares."""
        sums = [np.bincount(atom, one, self.members.shape[1]) for one in (weight, whole)]
        if not self.whole:
            whole = weight * self._gain(sums[0])[atom]
        elif self.conservation:
            last = self.conservation.of_means(*sums)
            whole = whole * last.gain[atom] + weight * last.shift[atom]
        return self._exact(shares[..., None], whole[:, None], atom)[..., 0]

    def _exact(
        self, shares: Array, whole: Array, atom: Array, tolerance: float = _EXACTLY
    ) -> Array:
        region, shares = self._region[atom], shares.clip(min=_LEAST_SHARE)
        factors = raking_factors(shares, whole, region, self.ends, tolerance)
        return whole[:, None] * raked(shares, factors[region])

    def counts(self, drawn: PartDraws, *, noise: bool, exact: bool) -> Array:
        """Draw the counts [n, K, S] at all the intersections, with `noise` as real ones have.

        If they are to be `exact`, they meet both margins so, and real ones are whole if they can.
        """
        overlaps = drawn.overlaps
        value = self._adjusted(overlaps, self._whole_adjustment(drawn))[:, int(noise), 1:]
        if self.whole:
            value = self.whole.finished(self.members, overlaps, value, noise)
        wholes, shares = overlaps.weight[:, None] * value, drawn.shares[:, :, int(noise), 1:]
        if noise:  # Poisson counts are multinomial once they are raked
            size = shares / shares.sum(axis=1, keepdims=True) * wholes[:, None] + _ROUNDED
            shares = shares * self._rng.gamma(size) / size
        counts = self._exact(shares, wholes, overlaps.atom, _EXACTLY if exact else _ROUGHLY)
        by_cell = sum_matrix(np.unique(overlaps.cell, return_inverse=True)[1], np.ones(len(wholes)))
        inside = np.unique(overlaps.cell) >= 0
        for s in np.flatnonzero(noise & exact & is_whole((by_cell @ wholes)[inside]).all(axis=0)):
            counts[..., s] = self.rounded(counts[..., s], overlaps.cell, overlaps.atom, self._rng)
        return counts

    def rounded(
        self, counts: Array, cell: Array, atom: Array, rng: np.random.Generator | None = None
    ) -> Array:
        """Round counts [n, K], and keep each cell's whole and each region's parts and whole."""
        parts, row = counts.shape[1], np.unique(cell, return_inverse=True)[1]
        column = (self._region[atom, None] * parts + np.arange(parts)).ravel()
        block = np.arange(column.max() + 1) // parts
        whole = controlled_rounding(counts.ravel(), row.repeat(parts), column, block, rng)
        return whole.reshape(counts.shape)


def each_time(
    model: Model, bags: BagData, draws: int, conserve: bool | None, seed: int, **options: Any
) -> Iterator[tuple[list[tuple[Any, ...]], PartsIntegrator]]:
    """Yield each time's draws, which are joint with the others', and the keys of its bands."""
    composed = require(model, Composed)
    bags = composed.weighed(model.aligned(bags))
    times = [bags[rows] for rows in mapped_together(bags)]
    each = [[*time.each_target()] for time in times]
    bands = iter(bands_of(bags, [part for parts in each for part in parts]))
    whole_bands: list[Any] = [None] * len(times)
    if composed.whole is not None and len(times) > 1:
        whole_bands = bands_of(whole_of(bags), [*map(whole_of, times)])
    for time, parts, whole_band in zip(times, each, whole_bands, strict=True):
        when = [time.index.get_level_values("time")[0]] if time.time else []
        own = [next(bands) for _ in parts]
        integrator = PartsIntegrator(model, time, own, whole_band, draws, conserve, seed, **options)
        yield [(part.response, *when) for part in parts], integrator
