"""The variational bound about one q(u): quadratic in u, and in the hyperparameters' logs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg

from ..protocols.fitting import CodedBags
from ..tabular.rows import Array
from .features import BlockFeatures, Features, inverse_of_lower
from .hyperparameters import NUDGE, LogParameters
from .linearising import Lineariser

LONGEST_MOVE = 2.0  # of any bag's F in one round


class Gaussian(NamedTuple):
    """q(v), of the whitened inducing values. Its precision is I + H."""

    mean: Array
    sizes: Array  # H's eigenvalues
    axes: Array
    root: Array  # of the covariance. It is symmetric, so that fixed draws move little

    @classmethod
    def from_curvature(cls, mean: Array, H: Array) -> Gaussian:
        """Leave out any negative curvature, so that q is nowhere wider than the prior."""
        sizes, axes = linalg.eigh(H, driver="evd")
        sizes = sizes.clip(min=0)
        return cls(mean, sizes, axes, axes * (1 + sizes) ** -0.5 @ axes.T)

    @property
    def H(self) -> Array:
        return self.axes * self.sizes @ self.axes.T

    def solve(self, x: Array) -> Array:
        return self.root @ (self.root @ x)

    def divergence(self) -> float:
        """From the prior."""
        each = np.log1p(self.sizes) - self.sizes / (1 + self.sizes)
        return float(each.sum() + self.mean @ self.mean) / 2


class Sites(NamedTuple):
    """The expected log likelihood, and its slope and curvature in each bag's F."""

    value: float
    slope: Array  # [B]
    W: Array  # [B]


class Quadratic(NamedTuple):
    """The bound's value, gradient and curvature in v, and the mean linearisation of the bags."""

    value: float
    pull: Array  # [M]
    H: Array  # [M, M]: less the prior's
    features: list[Features]
    F: Array  # [B]
    J: Array  # [B, M]
    shares: list[Array]  # for each block, [B, n]: the gradient of F in f at its entries
    rest: Array  # [B]: the variance of F that is not linear in v

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.pull, self.H))

    def widest(self, move: Array) -> float:
        """The most that a move of v changes any one block's part of f."""
        parts = np.split(move, np.cumsum([len(block.L) for block in self.features[:-1]], dtype=int))
        return max(np.abs(b.A @ part).max() for b, part in zip(self.features, parts, strict=True))


class Bound:
    """The bound of some bags, at the present values of its `hyper`."""

    def __init__(self, coded: CodedBags, seed: int) -> None:
        self.hyper = hyper = LogParameters(coded.parameters)
        self._blocks = [
            BlockFeatures(block, coded.entries[book], coded.anchors.get(book), hyper)
            for block, book in zip(coded.blocks, coded.books, strict=True)
        ]
        self._linearise = Lineariser(coded, seed)
        self._observed, self._likelihood = coded.observed, hyper.following(coded.likelihood)
        self._noises = [i for p in coded.likelihood.parameters for i in hyper.positions(p)]
        self.size, self.count = len(self._linearise.normals), len(coded.observed.Y)

    def about(self, q: Gaussian) -> Quadratic:
        """Expand the bound about q."""
        linearise, features = self._linearise, [block.features() for block in self._blocks]
        at = linearise(features, q.mean[:, None] + q.root @ linearise.normals)
        with np.errstate(all="ignore"):  # a fit steps back from what is not finite
            J, F = at.J, at.F.mean(axis=1)
            # The draws' own variance is too noisy, and is taken only for what is not linear.
            rest = sum(map(_leftover, at.by_entry, features)) + np.mean(at.bend**2, axis=1)
            value, slope, W = self._sites(F, rest + np.sum((J @ q.root) ** 2, axis=1))
            pull, H = linearise.derivatives(features, at, slope, W)
        value += self.hyper.log_prior() - q.divergence()
        return Quadratic(value, pull - q.mean, H, features, F, J, at.by_entry, rest)

    def _sites(self, mean: Array, variance: Array) -> Sites:
        moments, seen = [tf.constant(part[:, None]) for part in (mean, variance)], self._observed
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(moments)
            each = self._likelihood.variational_expectations(seen.X, moments[0], moments[1], seen.Y)
        slope, by_variance = (g.numpy()[:, 0] for g in tape.gradient(each, moments))
        return Sites(float(np.sum(each)), slope, (-2 * by_variance).clip(min=0))

    def scores(self, at: Quadratic, q: Gaussian, move: Array) -> tuple[Array, Array]:
        """Return the gradient in the hyperparameters' logs, and their information.

        They are at a q whose mean has made a `move` since the expansion. The information is the
        average one of Gilmour et al. (1995), which needs only each one's effect on the bags.
        """
        hyper, J = self.hyper, at.J
        moments = at.F + J @ move, at.rest + np.sum((J @ q.root) ** 2, axis=1)
        value, slope, W = self._sites(*moments)
        gradient = hyper.precisions * (hyper.modes - hyper.logs)
        # `lost` is the gradient of what the inducing points' residual costs the bound.
        effects, lost = np.zeros((len(J), len(gradient))), np.zeros(len(gradient))
        by_J, leftover = np.outer(slope, q.mean) - W[:, None] * q.solve(J.T).T, np.zeros(len(J))
        each = zip(self._blocks, at.features, at.shares, self._linearise.spans, strict=True)
        for block, now, shares, span in each:
            mean, own, left = q.mean[span], J[:, span], _leftover(shares, now)
            excess = np.outer(mean, mean) + q.root[span] @ q.root[:, span] - np.eye(len(mean))
            leftover += left
            for i in block.scales:
                gradient[i] += np.trace(excess) / 2
                lost[i] += W @ left / 2
                effects[:, i] += own @ mean
            for i, then in block.nudged():  # with u fixed, its prior moves, and its interpolation
                by_L = inverse_of_lower(now.L) @ (then.L - now.L) / NUDGE
                by_A = (shares[:, None] @ (then.A - now.A))[:, 0] / NUDGE
                gradient[i] += np.vdot(by_L, excess) + np.vdot(by_J[:, span], by_A - own @ by_L)
                lost[i] += W @ (_leftover(shares, then) - left) / (2 * NUDGE)
                effects[:, i] += by_A @ mean + own @ (by_A.T @ slope)
        gradient -= lost
        for i in self._noises:
            with hyper.nudged(i):
                nudged = self._sites(*moments)
            gradient[i] += (nudged.value - value) / NUDGE
            least = np.abs(slope) / LONGEST_MOVE + W.mean() / 10
            effects[:, i] -= (nudged.slope - slope) / NUDGE / np.maximum(W, least)
            lost[i] += (nudged.W - W) @ leftover / (2 * NUDGE)
        weighted = W[:, None] * effects
        root = np.linalg.cholesky(J.T @ (W[:, None] * J) + np.eye(self.size))
        explained = linalg.solve_triangular(root, J.T @ weighted, lower=True)
        information = (effects.T @ weighted - explained.T @ explained) / 2
        information += np.outer(lost, lost) / (W @ leftover / 2 + 1e-9)
        return gradient, information + np.diag(hyper.precisions.clip(min=0.1))

    def carried(self, q: Gaussian, before: list[Features]) -> Gaussian:
        """Return q under the present hyperparameters, from the same observations of u."""
        pairs = zip(before, (block.features() for block in self._blocks), strict=True)
        T, H = linalg.block_diag(*(inverse_of_lower(old.L) @ new.L for old, new in pairs)), q.H
        moved = Gaussian.from_curvature(q.mean, T.T @ H @ T)
        return moved._replace(mean=moved.solve(T.T @ (q.mean + H @ q.mean)))


def _leftover(shares: Array, block: Features) -> Array:
    """The variance [B] that a block's residual gives each bag's F."""
    return np.sum(shares**2 * block.residual, axis=1)
