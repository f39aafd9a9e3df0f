"""The link, linearised over draws of f: one pass through the pieces of all the bags, in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from ..compute.machine import in_threads
from ..kinds import Link, Log
from ..protocols.fitting import CodedBags
from ..tabular.rows import Array, offsets_of
from .features import Features

DRAWS = 32
_PIECES = 2**13  # at once, so that their draws stay in the processor's cache


class Linearised(NamedTuple):
    """Each bag's F, in S draws of f."""

    F: Array  # [B, S]
    J: Array  # [B, M]: its mean gradient in the whitened inducing values
    bend: Array  # [B, S]: its departure from the line of its mean gradient
    by_entry: list[Array]  # for each block, [B, n]: its mean gradient in f at the entries
    by_draw: list[tuple[Array, Array]]  # for each run: each draw's J [B, S, M], and its gradient
    # in f on the pieces [P, S]


class _Run(NamedTuple):
    """Some bags that follow each other."""

    bags: slice
    bag: Array  # [P], of each piece, from 0
    entries: Array  # [P, codebooks]
    to_pieces: sparse.csr_array  # from each bag's own copy of all the codebooks
    to_bags: sparse.csr_array

    def own(self, values: Array) -> Array:
        """Take its part of a codebook's values [1 or B, ...]."""
        return values[self.bags] if len(values) > 1 else values


class Lineariser:
    """Linearises F over the same standard normal draws each time, so that a fit can settle."""

    def __init__(self, coded: CodedBags, seed: int) -> None:
        self._link: Link = coded.observed.link
        self._books, self._means = coded.books, coded.means
        self._offset = np.reshape(coded.observed.offset, (-1, 1))
        self.spans = _spans([len(block.Z) for block in coded.blocks])
        self._places = _spans([mean.shape[1] for mean in coded.means])
        near_one = self._link.bounded and np.max(coded.observed.Y) > 0.99  # float32 would round it
        self._dtype = np.float64 if near_one else np.float32
        self._runs, rng = self._cut(coded), np.random.default_rng(seed)
        self.normals = _stratified((self.spans[-1].stop,), rng)
        self._residuals = {
            book: _stratified(mean.shape, rng).astype(self._dtype)
            for book, mean in enumerate(coded.means)
            if book not in coded.anchors
        }

    def _cut(self, coded: CodedBags) -> list[_Run]:
        entries, shares, _, offsets = map(np.asarray, coded.rows)
        starts, width = [place.start for place in self._places], self._places[-1].stop
        firsts, runs = np.unique(offsets[:-1] // _PIECES, return_index=True)[1], []
        for first, last in pairwise([*firsts, len(offsets) - 1]):
            rows, sizes = slice(offsets[first], offsets[last]), np.diff(offsets[first : last + 1])
            bag = np.repeat(np.arange(len(sizes)), sizes)
            places = (entries[rows] + starts + bag[:, None] * width).ravel()
            ones = np.ones(len(places), self._dtype), places, np.arange(len(bag) + 1) * len(starts)
            weights = shares[rows].astype(self._dtype), np.arange(len(bag)), offsets_of(sizes)
            matrices = (
                sparse.csr_array(ones, (len(bag), len(sizes) * width)),
                sparse.csr_array(weights),
            )
            runs.append(_Run(slice(first, last), bag, entries[rows], *matrices))
        return runs

    def __call__(self, features: Sequence[Features], v: Array) -> Linearised:
        """Linearise about draws v [M, S] of the whitened inducing values."""
        values = self._at_entries(features, v)

        def of_run(run: _Run) -> tuple[Any, ...]:
            table = np.empty((run.to_bags.shape[0], self._places[-1].stop, DRAWS), self._dtype)
            for f, place in zip(values, self._places, strict=True):
                table[:, place] = run.own(f)
            J = np.empty((len(table), DRAWS, len(v)), self._dtype)
            with np.errstate(all="ignore"):  # a fit steps back from what is not finite
                F, by_piece = self._aggregate(run, run.to_pieces @ table.reshape(-1, DRAWS))
                by_entry = (run.to_pieces.T @ by_piece).reshape(table.shape)
                for book, block, span in zip(self._books, features, self.spans, strict=True):
                    shares = by_entry[:, self._places[book]].transpose(0, 2, 1)
                    J[..., span] = shares @ run.own(block.A).astype(self._dtype)
                mean = by_entry @ np.full(DRAWS, 1 / DRAWS, self._dtype)
                bend = F - (mean[:, None] @ table)[:, 0]
                bend -= bend.mean(axis=1, keepdims=True)
                return F, J.mean(axis=1, dtype=float), bend, mean.astype(float), (J, by_piece)

        *parts, by_draw = zip(*in_threads(of_run, self._runs), strict=True)
        F, J, bend, mean = map(np.concatenate, parts)
        by_entry = [mean[:, self._places[book]] for book in self._books]
        return Linearised(F + self._offset, J, bend, by_entry, list(by_draw))

    def _at_entries(self, features: Sequence[Features], v: Array) -> list[Array]:
        """Draw f at each codebook's entries, [1 or B, n, S]."""
        values = [np.repeat(mean[..., None], DRAWS, -1) for mean in self._means]
        variances = [np.zeros(mean.shape) for mean in self._means]
        for book, block, span in zip(self._books, features, self.spans, strict=True):
            flat = block.A.reshape(-1, block.A.shape[-1]) @ v[span]
            values[book] += flat.reshape(values[book].shape)
            variances[book] += block.residual
        for book, normals in self._residuals.items():
            values[book] += np.sqrt(variances[book])[..., None] * normals
        return values

    def _aggregate(self, run: _Run, f: Array) -> tuple[Array, Array]:
        """Return F [B, S], and its gradient in f [P, S]."""
        link, levels = self._link, self._link.inverse(f)
        F = link.forward((run.to_bags @ levels).astype(float).clip(*link.range))
        slopes = levels if isinstance(link, Log) else link.slope(f)
        slopes *= run.to_bags.data[:, None]
        slopes /= link.slope(F).astype(self._dtype)[run.bag]
        return F, slopes

    def derivatives(
        self, features: Sequence[Features], at: Linearised, slope: Array, W: Array
    ) -> tuple[Array, Array]:
        """Return the expected log likelihood's gradient [M] and curvature [M, M] in v.

        `slope` and `W` [B] are its slope and curvature in each bag's mean F.
        """
        slopes = (slope[:, None] - W[:, None] * (at.F - at.F.mean(axis=1, keepdims=True))) / DRAWS

        def of_run(number: int) -> tuple[Array, Array]:
            run, (J, by_piece) = self._runs[number], at.by_draw[number]
            with np.errstate(all="ignore"):
                rows = (J * np.sqrt(W[run.bags] / DRAWS)[:, None, None]).reshape(-1, J.shape[-1])
                H, own = rows.T @ rows, slopes[run.bags]
                if isinstance(self._link, Log):
                    H += self._link_curvature(features, run, J, by_piece, own.astype(self._dtype))
                return np.tensordot(own, J, 2), H

        pull, H = np.zeros(at.J.shape[1]), np.zeros((at.J.shape[1],) * 2)
        for run_pull, run_H in in_threads(of_run, range(len(self._runs))):
            pull, H = pull + run_pull, H + run_H
        return pull, H

    def _link_curvature(
        self, features: Sequence[Features], run: _Run, J: Array, by_piece: Array, slopes: Array
    ) -> Array:
        """Return minus the Hessian of F in v, summed with the likelihood's `slopes` [B, S].

        That of a log mean of exponentials is the features' covariance over the bag. It is what
        keeps a rare class from drawing huge rates. Other links' is left out.
        """
        centres, columns = J.mean(axis=1, keepdims=True), []
        for book, block, span in zip(self._books, features, self.spans, strict=True):
            A = (run.own(block.A) - centres[..., span]).astype(self._dtype)
            rows = run.bag * A.shape[1] + run.entries[:, book]
            columns.append(A.reshape(-1, A.shape[-1]).take(rows, axis=0))
        pieces, means = np.hstack(columns), (J - centres).reshape(-1, J.shape[-1])
        pull = np.einsum("ps,ps->p", by_piece, slopes[run.bag])
        return means.T @ (slopes.reshape(-1, 1) * means) - pieces.T @ (pull[:, None] * pieces)


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(start, stop) for start, stop in pairwise(offsets_of(np.array(sizes)))]


def _stratified(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw normals [..., S] in antithetic pairs. Each row has one of each of S even quantiles."""
    quantiles = special.ndtri((np.arange(DRAWS) + 0.5) / DRAWS)
    sizes = np.broadcast_to(quantiles[DRAWS // 2 :] / quantiles.std(), (*shape, DRAWS // 2))
    half = rng.permuted(sizes, axis=-1) * rng.choice([-1, 1], sizes.shape)
    return np.concatenate([half, -half], axis=-1)
