"""The link, linearised over draws of f: one pass through the pieces of all the bags, in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ...compute.machine import in_threads
from ...kinds import Log
from ...tabular.rows import Array, distinct, offsets_of, spans_of
from .coding import CodedBags, Target
from .features import Pair

# Few bags leave q wide, which under an exponential takes more draws; and they are cheap.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_TIMES_BAGS = 32, 256, 2**13
_AT_ONCE = 2**18  # pieces times draws, so that they stay in the processor's cache
_MOST_SHARP, _MOST_IN_A_SHARP_FIELD = 400, 32  # features of a block


class Linearised(NamedTuple):
    """Each bag's F, in S draws of f."""

    F: Array  # [B, S]
    bend: Array  # [B, S]: its departure from the line of its mean gradient
    shares: list[Array]  # for each block, [B, n]: that gradient, in f at the entries
    # For each run, each draw's gradient: in the sharp blocks' inner features [B, S, .], and in f
    # on the pieces [P, S].
    by_draw: list[tuple[Array, Array]]


class _Run(NamedTuple):
    """Some bags of one band, which follow each other."""

    bags: slice
    band: int
    target: Target
    bag: Array  # [P], of each piece, from 0
    entries: Array  # [P, codebooks]
    to_pieces: sparse.csr_array  # from each bag's own copy of all the codebooks
    to_bags: sparse.csr_array

    def own(self, values: Array) -> Array:
        """Take its part of a codebook's values [1 or B, ...]."""
        return values[self.bags] if len(values) > 1 else values


class Lineariser:
    """Linearises F over the same standard normal draws each time, so that a fit can settle.

    A sharp block is one that may vary much within a bag, so that its gradient differs from draw to
    draw. A field hardly does, nor do very many classes, whose variance is held small.
    """

    def __init__(self, coded: CodedBags, seed: int) -> None:
        self._books, sizes = coded.books, [len(block.Z) for block in coded.blocks]
        self.spans = spans_of([len(block.labels) * len(block.Z) for block in coded.blocks])
        self._places = spans_of([book.shape[1] for book in coded.entries])
        most = np.where(coded.in_space, _MOST_IN_A_SHARP_FIELD, _MOST_SHARP)
        self._sharp = np.flatnonzero(np.less_equal(sizes, most)).tolist()
        self._columns = spans_of([sizes[block] for block in self._sharp])
        shares = (np.max(t.observed.Y) for t in coded.targets if t.observed.link.bounded)
        self._dtype = np.float64 if max(shares, default=0) > 0.99 else np.float32  # or it rounds
        is_steep = any(isinstance(target.observed.link, Log) for target in coded.targets)
        pairs = is_steep * _DRAWS_TIMES_BAGS // 2 // len(coded.band)
        self._draws = int(np.clip(2 * pairs, _FEWEST_DRAWS, _MOST_DRAWS))
        self._runs, rng = self._cut(coded), np.random.default_rng(seed)
        self.normals = _stratified((self.spans[-1].stop,), self._draws, rng)
        self._residuals = {
            book: _stratified(entries.shape[:2], self._draws, rng).astype(self._dtype)
            for book, entries in enumerate(coded.entries)
            if book not in coded.anchors
        }

    def _cut(self, coded: CodedBags) -> list[_Run]:
        entries, shares, _, offsets = map(np.asarray, coded.rows)
        starts, width = [place.start for place in self._places], self._places[-1].stop
        load = offsets[:-1] + np.arange(len(coded.band)) * width // len(starts)
        runs, firsts = [], distinct(coded.band, load * self._draws // _AT_ONCE)[1]
        for first, last in pairwise([*firsts, len(coded.band)]):
            rows, sizes = slice(offsets[first], offsets[last]), np.diff(offsets[first : last + 1])
            bag = np.repeat(np.arange(len(sizes)), sizes)
            places = (entries[rows] + starts + bag[:, None] * width).ravel()
            ones = np.ones(len(places), self._dtype), places, np.arange(len(bag) + 1) * len(starts)
            weights = shares[rows].astype(self._dtype), np.arange(len(bag)), offsets_of(sizes)
            to_pieces = sparse.csr_array(ones, (len(bag), len(sizes) * width))
            target = next(target for target in coded.targets if first < target.rows.stop)
            whose = slice(first, last), coded.band[first], target
            runs.append(_Run(*whose, bag, entries[rows], to_pieces, sparse.csr_array(weights)))
        return runs

    def __call__(self, pairs: Sequence[Pair], v: Array) -> Linearised:
        """Linearise about draws v [M, S] of the whitened inducing values."""
        weights = [pair.by_band(v[span]) for pair, span in zip(pairs, self.spans, strict=True)]
        shared = {
            block: pair.inner.A @ weights[block]
            for block, pair in enumerate(pairs)
            if len(pair.inner.A) == 1
        }

        def of_run(run: _Run) -> tuple[Any, ...]:
            table = self._at_entries(run, pairs, weights, shared)
            J = np.empty(
                (len(table), self._draws, self._columns[-1].stop if self._sharp else 0), self._dtype
            )
            with np.errstate(all="ignore"):  # a fit steps back from what is not finite
                F, by_piece = self._aggregate(run, run.to_pieces @ table.reshape(-1, self._draws))
                by_entry = (run.to_pieces.T @ by_piece).reshape(table.shape)
                for block, columns in zip(self._sharp, self._columns, strict=True):
                    shares = by_entry[:, self._places[self._books[block]]].transpose(0, 2, 1)
                    J[..., columns] = shares @ run.own(pairs[block].inner.A).astype(self._dtype)
                mean = by_entry @ np.full(self._draws, 1 / self._draws, self._dtype)
                bend = F - (mean[:, None] @ table)[:, 0]
                return F, bend - bend.mean(axis=1, keepdims=True), mean.astype(float), (J, by_piece)

        *parts, by_draw = zip(*in_threads(of_run, self._runs), strict=True)
        F, bend, mean = map(np.concatenate, parts)
        return Linearised(F, bend, [mean[:, self._places[b]] for b in self._books], list(by_draw))

    def _at_entries(
        self, run: _Run, pairs: Sequence[Pair], weights: list[Array], shared: dict[int, Array]
    ) -> Array:
        """Draw f at each bag's own copy of the codebooks' entries, [B, entries, S]."""
        values: list[Any] = [run.target.level] + [0.0] * (len(self._places) - 1)
        variances: list[Any] = [0.0] * len(self._places)
        for block, (book, (outer, inner)) in enumerate(zip(self._books, pairs, strict=True)):
            if block in shared:
                values[book] = values[book] + shared[block][run.band]
            else:
                values[book] = values[book] + inner.A[run.bags] @ weights[block][run.band]
            variance = np.sum(outer.A[0, run.band] ** 2) + outer.residual[0, run.band]
            variances[book] = variances[book] + variance * run.own(inner.residual)
        for book, normals in self._residuals.items():
            values[book] = values[book] + np.sqrt(variances[book])[..., None] * run.own(normals)
        table = np.empty((run.to_bags.shape[0], self._places[-1].stop, self._draws), self._dtype)
        for f, place in zip(values, self._places, strict=True):
            table[:, place] = f
        return table

    def _aggregate(self, run: _Run, f: Array) -> tuple[Array, Array]:
        """Return F [B, S], less any offset, and its gradient in f [P, S]."""
        link = run.target.observed.link
        levels = link.inverse(f)
        F = link.forward((run.to_bags @ levels).astype(float).clip(*link.range))
        slopes = levels if isinstance(link, Log) else link.slope(f)
        slopes *= run.to_bags.data[:, None]
        slopes /= link.slope(F).astype(self._dtype)[run.bag]
        return F, slopes

    def beyond_the_mean(
        self, pairs: Sequence[Pair], at: Linearised, slope: Array, W: Array
    ) -> tuple[Array, Array]:
        """Return what the draws add to the gradient [M] and curvature [M, M] of the mean line.

        `slope` and `W` [B] are the expected log likelihood's slope and curvature in each bag's F.
        """
        slopes = (
            slope[:, None] - W[:, None] * (at.F - at.F.mean(axis=1, keepdims=True))
        ) / self._draws

        def of_run(number: int) -> tuple[Array, Array]:
            run, (J, by_piece) = self._runs[number], at.by_draw[number]
            centres, own = J.mean(axis=1, keepdims=True), slopes[run.bags]
            rows, weights = (
                (J - centres).reshape(-1, J.shape[-1]),
                W[run.bags, None] / self._draws + 0 * own,
            )
            with np.errstate(all="ignore"):
                if not isinstance(run.target.observed.link, Log):  # its curvature is left out
                    return own.ravel() @ rows, rows.T @ (weights.reshape(-1, 1) * rows)
                # The Hessian of a log mean of exponentials is the features' covariance over the
                # bag. It is what keeps a rare class from drawing huge rates.
                pieces = self._on_pieces(run, pairs, centres)
                pull = np.einsum("ps,ps->p", by_piece, own.astype(self._dtype)[run.bag])
                H = rows.T @ ((weights + own).reshape(-1, 1) * rows)
                return own.ravel() @ rows, H - pieces.T @ (pull[:, None] * pieces)

        size, by_band = self.spans[-1].stop, dict[int, list[Array]]()
        numbers = range(len(self._runs) if self._sharp else 0)
        for run, parts in zip(self._runs, in_threads(of_run, numbers), strict=False):
            before = by_band.get(run.band, [0, 0])
            by_band[run.band] = [a + b for a, b in zip(before, parts, strict=True)]
        pull, H = np.zeros(size), np.zeros((size, size))
        for band, (inner_pull, inner_H) in by_band.items():
            to_inner = self._to_inner(pairs, band)
            pull += inner_pull @ to_inner
            used = np.unique(to_inner.indices)
            H[np.ix_(used, used)] += to_inner[:, used].T @ inner_H @ to_inner[:, used]
        return pull, H

    def _on_pieces(self, run: _Run, pairs: Sequence[Pair], centres: Array) -> Array:
        """Return the sharp blocks' inner features [P, .], less their bag's `centres`."""
        each = []
        for block, columns in zip(self._sharp, self._columns, strict=True):
            A = (run.own(pairs[block].inner.A) - centres[..., columns]).astype(self._dtype)
            rows = run.bag * A.shape[1] + run.entries[:, self._books[block]]
            each.append(A.reshape(-1, A.shape[-1]).take(rows, axis=0))
        return np.hstack(each)

    def _to_inner(self, pairs: Sequence[Pair], band: int) -> sparse.csr_array:
        """Return the matrix from v to a band's weights on the sharp blocks' inner features."""
        values, rows, columns = [], [], []
        for block, own in zip(self._sharp, self._columns, strict=True):
            (outers, inners), span = pairs[block].shape, self.spans[block]
            values.append(pairs[block].outer.A[0, band].repeat(inners))
            rows.append(np.tile(np.arange(own.start, own.stop), outers))
            columns.append(np.arange(span.start, span.stop))
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(entries, (self._columns[-1].stop, self.spans[-1].stop))


def _stratified(shape: tuple[int, ...], draws: int, rng: np.random.Generator) -> Array:
    """Draw normals [..., S] in antithetic pairs. Each row has one of each of S even quantiles."""
    quantiles = special.ndtri((np.arange(draws) + 0.5) / draws)
    sizes = np.broadcast_to(quantiles[draws // 2 :] / quantiles.std(), (*shape, draws // 2))
    half = rng.permuted(sizes, axis=-1) * rng.choice([-1, 1], sizes.shape)
    return np.concatenate([half, -half], axis=-1)
