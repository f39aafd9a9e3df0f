"""The posterior of the residual's variances: its mode, its evidence, and draws from it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ..tabular.rows import Array
from .blocks import Block
from .law import Prior

_BURN_IN = 20


class Posterior:
    """The posterior of the two tilts, and of z, in which the log variances are standard normal."""

    def __init__(
        self, blocks: Sequence[Block], prior: Prior, tilts: Array, tilt_sds: Array
    ) -> None:
        """Start at the prior.

        The `tilts` are those that the blocks have now, and are the prior's means.
        """
        self.blocks, self.prior, self.z = blocks, prior, np.zeros(prior.loadings.shape[-1])
        self.expected_tilts, self.tilts, self.tilt_sds = tilts, tilts, tilt_sds
        self.means, self.sds = np.array([blocks[0].means, blocks[0].sds] if blocks else [[], []])

    @property
    def centres(self) -> Array:
        return np.vstack([b.U for b in self.blocks]).mean(axis=0) if self.blocks else self.sds

    def _summed_out(self, block: Block) -> tuple[Array, Array]:
        """Return the covariance that the corrections add to a block, and its residuals."""
        U = block.U - self.centres
        residual = np.column_stack([block.regions.residual - U @ self.means, block.errors])
        return U * self.sds**2 @ U.T, residual

    def _factorised(self, block: Block, C: Array) -> tuple[Array, Array, float]:
        """Return the Cholesky factor, C^-1 r and the log density."""
        corrections, residual = self._summed_out(block)
        L = _cholesky(C + corrections)
        alpha = linalg.lapack.dpotrs(L, residual, lower=True)[0]
        return L, alpha, -np.vdot(residual, alpha) / 2 - np.log(np.diag(L)).sum()

    def density(self) -> Callable[[Array], float]:
        """Return the log density of z, for the blocks as they are now. A chain calls it often."""
        each = [(block, *self._summed_out(block)) for block in self.blocks]

        def log_density(z: Array) -> float:
            variances, total = self.prior.variances(z), -z @ z / 2
            for block, corrections, residual in each:
                try:
                    L = _cholesky(block.covariance(variances) + corrections)
                except linalg.LinAlgError:
                    return -np.inf
                white = linalg.lapack.dtrtrs(L, residual, lower=True)[0].ravel("K")
                total -= white @ white / 2 + np.log(L.diagonal()).sum()
            return float(total)

        return log_density

    def loss(self, both: Array) -> tuple[float, Array]:
        """Return minus the log density of z and of a change to the tilts in sds, and its gradient.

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
            W: Array = alpha @ alpha.T - _inverse(L)
            traces = np.where(fine, *(np.tensordot(block.grams, w) for w in (W * tilting, W)))
            by_z = np.tensordot(self.prior.parts(z) * traces, self.prior.loadings, 2)
            value -= density
            gradient -= np.append(by_z, causes.T @ (W * tilted).sum(axis=1)) / 2
        return value, gradient

    def find_mode(self, *, tilting: bool) -> None:
        """The most probable z; and if `tilting`, the tilts too."""
        bounds = [(-6, 6)] * len(self.z) + [(-3 * tilting, 3 * tilting)] * 2
        options: dict[str, Any] = {
            "jac": True,
            "bounds": bounds,
            "options": {"maxiter": 30, "ftol": 1e-6},
        }
        best = optimize.minimize(self.loss, np.append(self.z, [0, 0]), **options).x
        self.z, self.tilts = best[:-2], self.tilts + best[-2:] * self.tilt_sds

    def relinearise(self) -> None:
        """Linearise the link again, about the map of the mode."""
        variances = self.prior.variances(self.z)
        weights, centres = self.corrections(variances)[0], self.centres
        for block in self.blocks:
            block.regions.with_tilts(self.tilts)
            block.regions.refine(variances, (block.features - centres) @ weights)
            block.summarise()

    def corrections(self, variances: Array) -> tuple[Array, Array]:
        """Return the posterior mean of the corrections, and a root of their covariance."""
        precision, pull = np.diag(self.sds**-2.0), self.means / self.sds**2
        for block in self.blocks:
            weighted = linalg.solve(block.covariance(variances), block.U - self.centres).T
            precision += weighted @ (block.U - self.centres)
            pull += weighted @ block.regions.residual
        covariance = np.linalg.inv(precision)
        return covariance @ pull, np.linalg.cholesky(covariance)

    def laplace(self) -> tuple[Array, float]:
        """A root of the covariance of z about its mode, and the log evidence for this prior."""
        mode, step = np.append(self.z, [0, 0]), 1e-4
        nudged = [self.loss(mode + step * unit)[1] for unit in np.eye(len(mode))[:-2]]
        hessian = ((np.array(nudged) - self.loss(mode)[1]) / step)[:, :-2]
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        sds = curvatures.clip(min=0.5) ** -0.5
        return axes * sds @ axes.T, self.density()(self.z) + np.log(sds).sum()

    def sample(self, root: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw the variances [count, K + 2], by elliptical slices about Laplace's normal."""
        log_density = self.density()

        def log_ratio(u: Array) -> float:
            return log_density(self.z + root @ u) + float(u @ u) / 2

        u, draws = np.zeros(len(root)), []
        current = log_ratio(u)
        for _ in range(_BURN_IN + count):
            other, least = rng.standard_normal(len(u)), current - rng.exponential()
            angle = high = rng.uniform(0, 2 * np.pi)
            low = high - 2 * np.pi
            while (current := log_ratio(new := u * np.cos(angle) + other * np.sin(angle))) < least:
                low, high = (angle, high) if angle < 0 else (low, angle)
                angle = rng.uniform(low, high)
            u = new
            draws.append(self.prior.variances(self.z + root @ u))
        return np.array(draws[_BURN_IN:])


def _cholesky(C: Array) -> Array:
    """Factorise a symmetric matrix in place. SciPy's own checks take as long, at these sizes."""
    L, failed = linalg.lapack.dpotrf(C.T, lower=True, overwrite_a=True)
    if failed:
        raise linalg.LinAlgError("The regions' covariance is not positive definite.")
    return L


def _inverse(L: Array) -> Array:
    """Invert L L'."""
    lower = linalg.lapack.dpotri(L, lower=True)[0]
    return lower + np.tril(lower, -1).T
