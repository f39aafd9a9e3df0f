"""The variational bound about one q(u), as a quadratic in u."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Parameter

from ...tabular.rows import Array, spans_of
from .coding import CodedBags, Target
from .features import Features, Pair, factors_of, inverse_of_lower
from .gaussian import Gaussian
from .hyperparameters import Hyperparameters
from .linearising import Lineariser

LONGEST_MOVE = 2.0  # of any bag's F in one round


class Sites(NamedTuple):
    """Each bag's expected log likelihood, and its slope and curvature in the bag's F, all [B]."""

    value: Array
    slope: Array
    W: Array


class Averaged(NamedTuple):
    """One factor's features, averaged over each bag as its F weighs them."""

    J: Array  # [B, m]
    leftover: Array  # [B]: the variance of its residual's average

    @classmethod
    def over_entries(cls, features: Features, shares: Array) -> Averaged:
        A = features.A
        J = shares @ A[0] if len(A) == 1 else (shares[:, None] @ A)[:, 0]
        return cls(J, np.sum(shares**2 * features.residual, axis=1))

    @classmethod
    def at_bands(cls, features: Features, band: Array) -> Averaged:
        return cls(features.A[0, band], features.residual[0, band])

    @property
    def explained(self) -> Array:
        """The variance of its features' part, a priori."""
        return np.einsum("bm,bm->b", self.J, self.J)

    def leftover_with(self, other: Averaged) -> Array:
        """The variance that the inducing values leave of its product with another."""
        return self.leftover * (other.explained + other.leftover) + self.explained * other.leftover


class Quadratic(NamedTuple):
    """The bound's value, gradient and curvature in v, and the mean linearisation of the bags."""

    value: float
    pull: Array  # [M]
    H: Array  # [M, M]: less the prior's
    pairs: list[Pair]
    shares: list[Array]  # for each block, [B, n]: the gradient of F in f at its entries
    averaged: list[tuple[Averaged, Averaged]]  # each block's outer and inner factor
    F: Array  # [B]
    J: Array  # [B, M]
    rest: Array  # [B]: the variance of F that is not linear in v

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.pull, self.H))

    def widest(self, move: Array) -> float:
        """The most that a move of v changes any block's part of f, in its most moved band."""
        widest = 0.0
        for pair, span in zip(self.pairs, spans_of([p.size for p in self.pairs]), strict=True):
            weights = pair.by_band(move[span])[..., 0]
            widest = max(
                widest, np.abs(pair.inner.A @ weights[np.sum(weights**2, 1).argmax()]).max()
            )
        return widest


class Bound:
    """The bound of some bags, at the present values of its `hyper`."""

    def __init__(self, coded: CodedBags, parameters: Sequence[Parameter], seed: int) -> None:
        self.coded, self.hyper = coded, Hyperparameters(parameters)
        self.factors, self._linearise = factors_of(coded, self.hyper), Lineariser(coded, seed)
        self.spans = self._linearise.spans
        self._likelihoods = {
            t.rows.start: self.hyper.following(t.likelihood) for t in coded.targets
        }
        self._offset = np.hstack(
            [np.ravel(t.observed.offset + 0 * t.observed.Y) for t in coded.targets]
        )

    def pairs(self) -> list[Pair]:
        return [Pair(outer.features(), inner.features()) for outer, inner in self.factors]

    def about(self, q: Gaussian) -> Quadratic:
        """Expand the bound about q."""
        linearise, pairs = self._linearise, self.pairs()
        at = linearise(pairs, q.mean[:, None] + q.root @ linearise.normals)
        with np.errstate(all="ignore"):  # a fit steps back from what is not finite
            averaged = [
                (Averaged.at_bands(outer, self.coded.band), Averaged.over_entries(inner, shares))
                for (outer, inner), shares in zip(pairs, at.shares, strict=True)
            ]
            J = np.hstack(
                [(a.J[..., None] * b.J[:, None]).reshape(len(a.J), -1) for a, b in averaged]
            )
            F = at.F.mean(axis=1) + self._offset
            # The draws' own variance is too noisy, and is taken only for what is not linear.
            rest = sum(a.leftover_with(b) for a, b in averaged) + np.mean(at.bend**2, axis=1)
            value, slope, W = self.sites(F, rest + np.sum(q.times_root(J) ** 2, axis=1))
            pull, H = linearise.beyond_the_mean(pairs, at, slope, W)
            rows = np.sqrt(W)[:, None] * J
            pull, H = pull + slope @ J - q.mean, H + rows.T @ rows
        bound = value.sum() + self.hyper.log_prior() - q.divergence()
        return Quadratic(float(bound), pull, H, pairs, at.shares, averaged, F, J, rest)

    def sites(self, mean: Array, variance: Array) -> Sites:
        """Expand the likelihood, for bags whose F have these moments."""
        each = (self.sites_of(target, mean, variance) for target in self.coded.targets)
        return Sites(*map(np.concatenate, zip(*each, strict=True)))

    def sites_of(self, target: Target, mean: Array, variance: Array) -> Sites:
        """Expand one target's likelihood, given the moments of all the bags."""
        moments = [tf.constant(part[target.rows, None]) for part in (mean, variance)]
        likelihood, X, Y = (
            self._likelihoods[target.rows.start],
            target.observed.X,
            target.observed.Y,
        )
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(moments)
            value = likelihood.variational_expectations(X, moments[0], moments[1], Y)
        slope, by_variance = (g.numpy()[:, 0] for g in tape.gradient(value, moments))
        return Sites(value.numpy(), slope, (-2 * by_variance).clip(min=0))

    def carried(self, q: Gaussian, before: list[Pair]) -> Gaussian:
        """Return q under the present hyperparameters, from the same observations of u."""
        each = (
            [inverse_of_lower(old.L) @ new.L for old, new in zip(*both, strict=True)]
            for both in zip(before, self.pairs(), strict=True)
        )
        return q.carried([np.kron(outer, inner) for outer, inner in each])
