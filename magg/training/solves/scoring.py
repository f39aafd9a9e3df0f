"""The bound's gradient in the hyperparameters, and their information.

That is the average information of Gilmour et al. (1995), which needs only how each one moves the
bags' fitted values.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from ...tabular.rows import Array
from .bound import LONGEST_MOVE, Averaged, Bound, Quadratic
from .features import Features, inverse_of_lower
from .gaussian import Gaussian
from .hyperparameters import NUDGE

_LEAST_INFORMATION = 0.1  # of a hyperparameter with no prior


class Scores:
    """Those at a q whose mean has made a `move` since the bound's expansion."""

    def __init__(self, bound: Bound, at: Quadratic, q: Gaussian, move: Array) -> None:
        hyper, self._at, self._q = bound.hyper, at, q
        self._whitened = q.times_root(at.J)
        moments = at.F + at.J @ move, at.rest + np.sum(self._whitened**2, axis=1)
        self._sites = bound.sites(*moments)
        self.gradient = hyper.precisions * (hyper.modes - hyper.z)
        self._effects = np.zeros((len(hyper.z), len(at.J)))  # on the bags' fitted values
        self._lost = np.zeros(len(hyper.z))  # the gradient of what the residuals cost the bound
        self._leftover = np.sum([outer.leftover_with(inner) for outer, inner in at.averaged], 0)
        self._add_kernel(bound)
        self.gradient -= self._lost
        self._add_likelihoods(bound, moments)
        self.information = self._information() + np.diag(hyper.precisions.clip(_LEAST_INFORMATION))

    def _add_kernel(self, bound: Bound) -> None:
        at, q, (_, slope, W) = self._at, self._q, self._sites
        by_J = np.outer(slope, q.mean) - W[:, None] * q.times_root(self._whitened, transposed=True)
        nudged = {id(outer): outer for outer, _ in bound.factors}
        outers = {key: list(outer.nudged()) for key, outer in nudged.items()}
        for block, ((outer, inner), span) in enumerate(
            zip(bound.factors, bound.spans, strict=True)
        ):
            pair, (a, b) = at.pairs[block], at.averaged[block]
            mean, pull = q.mean[span].reshape(pair.shape), by_J[:, span].reshape(-1, *pair.shape)
            # The second moments of v, less the prior's.
            rows = np.column_stack([q.mean[span], q.root[span]])
            for i in outer.scales + inner.scales:
                self.gradient[i] += (np.vdot(rows, rows) - len(rows)) / 2
                self._lost[i] += W @ a.leftover_with(b) / 2
                self._effects[i] += at.J[:, span] @ q.mean[span]
            rows = rows.reshape(*pair.shape, -1)
            if outer.shapes:
                each = (
                    (i, f, Averaged.at_bands(f, bound.coded.band)) for i, f in outers[id(outer)]
                )
                self._add_shapes(each, pair.outer, a, b, mean, pull, rows)
            if inner.shapes:
                each = (
                    (i, f, Averaged.over_entries(f, at.shares[block])) for i, f in inner.nudged()
                )
                turned = mean.T, pull.swapaxes(1, 2), rows.swapaxes(0, 1)
                self._add_shapes(each, pair.inner, b, a, *turned)

    def _add_shapes(
        self,
        nudged: Iterable[tuple[int, Features, Averaged]],
        features: Features,
        own: Averaged,
        other: Averaged,
        mean: Array,
        pull: Array,
        rows: Array,
    ) -> None:
        """Add one factor's hyperparameters. With u fixed, they move its prior and interpolation.

        `mean` [m, m'] is q's, `pull` [B, m, m'] the gradient in J, and `rows` [m, m', .] a root of
        q's second moments; each with this factor's axis before the other's.
        """
        (_, slope, W), inverse, flat = (
            self._sites,
            inverse_of_lower(features.L),
            rows.reshape(len(rows), -1),
        )
        excess = flat @ flat.T - rows.shape[1] * np.eye(len(rows))
        pull, fitted = np.einsum("bmk,bk->bm", pull, other.J), other.J @ mean.T
        by_L, leftover = excess - own.J.T @ pull, own.leftover_with(other)
        for i, then, averaged in nudged:
            change = (averaged.J - own.J) / NUDGE
            self.gradient[i] += np.vdot(inverse @ (then.L - features.L), by_L) / NUDGE
            self.gradient[i] += np.vdot(pull, change)
            self._lost[i] += W @ (averaged.leftover_with(other) - leftover) / (2 * NUDGE)
            back = other.J @ ((slope[:, None] * other.J).T @ change)
            self._effects[i] += np.sum(change * fitted + own.J * back, axis=1)

    def _add_likelihoods(self, bound: Bound, moments: tuple[Array, Array]) -> None:
        for target in bound.coded.targets:
            value, slope, W = (part[target.rows] for part in self._sites)
            least = np.abs(slope) / LONGEST_MOVE + W.mean() / 10
            for i in bound.hyper.positions(*target.likelihood.parameters):
                with bound.hyper.nudged(i):
                    then = bound.sites_of(target, *moments)
                self.gradient[i] += np.sum(then.value - value) / NUDGE
                self._effects[i, target.rows] -= (then.slope - slope) / NUDGE / np.maximum(W, least)
                self._lost[i] += (then.W - W) @ self._leftover[target.rows] / (2 * NUDGE)

    def _information(self) -> Array:
        """Weigh the effects by the inverse of the bags' covariance, in the smaller of two forms."""
        W = self._sites.W
        J, effects = np.sqrt(W)[:, None] * self._at.J, (self._effects * np.sqrt(W)).T
        if len(J) <= J.shape[1]:
            white = _whitened(J @ J.T, effects)
            total = white.T @ white
        else:
            explained = _whitened(J.T @ J, J.T @ effects)
            total = effects.T @ effects - explained.T @ explained
        return total / 2 + np.outer(self._lost, self._lost) / (W @ self._leftover / 2 + 1e-9)


def _whitened(gram: Array, values: Array) -> Array:
    root = np.linalg.cholesky(gram + np.eye(len(gram)))
    return linalg.solve_triangular(root, values, lower=True, check_finite=False)
