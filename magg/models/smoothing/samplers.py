"""Samplers for log intensities `design @ beta + eta`, eta ~ N(0, variance * Sigma[range])."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import linalg, optimize

from ...compute.progress import counted
from ...compute.runner import current
from ...protocols.fitting import State
from ...tabular.rows import Array


class Priors(NamedTuple):
    """The paper's priors: a normal on beta, and an inverse gamma on the variance."""

    sd: float = 100.0
    shape: float = 0.01
    scale: float = 0.01


class Chain(NamedTuple):
    beta: Array  # [S, K]
    eta: Array  # [S, B]
    variance: Array  # [S]
    range: Array  # [S], a position in Sigmas


def keep_nothing(*_: object, **__: object) -> None:
    """Stands in for a checkpoint."""


class Progress:
    """The steps that some chains have taken together, as a checkpoint holds them."""

    def __init__(self, state: State, keep: Callable[..., None] = keep_nothing) -> None:
        draws = zip(*state.get("draws", ()), strict=True)
        self.steps, self.keep = [(Chain(*step), state["random"]) for step in draws], keep

    def add(self, step: Chain, rng: np.random.Generator) -> None:
        """Add a step. It is one append, so that Ctrl-C cannot part it from its random state."""
        self.steps.append((step, rng.bit_generator.state))
        self.keep(self.state)

    def stacked(self) -> Chain:
        """Each part by step and chain, [S, C, ...]."""
        return Chain(*map(np.stack, zip(*(step for step, _ in self.steps), strict=True)))

    def state(self) -> State:
        return {"draws": list(self.stacked()), "random": self.steps[-1][1]} if self.steps else {}


class Gibbs:
    """A Gibbs sampler.

    Given estimates ~ N(log intensities, 1 / precision), and a uniform prior on the ranges.

    The target is the paper's. Its four conditionals are drawn as two blocks, (beta, eta) and
    (range, variance), because each pair is too strongly correlated to mix one at a time. In the
    eigenvectors of each Sigma against the noise every step is O(B^2).
    """

    def __init__(self, design: Array, Sigmas: Array, precision: Array, priors: Priors) -> None:
        self.design, self.priors, self.root = design, priors, np.sqrt(precision)
        sizes, self.vectors = np.linalg.eigh(
            self.root[:, None] * Sigmas * self.root
        )  # [R, B], [R, B, B]
        self.sizes = np.maximum(sizes, 1e-12 * sizes[:, -1:])
        self.field = bool(Sigmas.any())
        if self.field:
            whiten = (self.vectors / np.sqrt(self.sizes)[:, None]).transpose(0, 2, 1) * self.root
            self._whiten, self._log_det = whiten.reshape(-1, len(design)), np.log(self.sizes).sum(1)

    def run(
        self,
        estimates: Array,
        steps: int,
        chains: int,
        rng: np.random.Generator,
        progress: Progress | None = None,
    ) -> list[Chain]:
        """Run the chains, taking only those steps that their `progress` lacks."""
        progress = progress or Progress({})
        residual = estimates - self.design @ np.linalg.lstsq(self.design, estimates, rcond=None)[0]
        variance = self.field * (residual.var() + 1e-6) * rng.lognormal(size=chains)
        which = rng.integers(len(self.sizes), size=chains)
        if progress.steps:
            (_, _, variance, which), rng.bit_generator.state = progress.steps[-1]
        left = range(len(progress.steps), steps)
        for _ in counted(left, "Sampling", "steps", shown=current().progress):
            pairs = [
                self._effects(estimates, v, r, rng) for v, r in zip(variance, which, strict=True)
            ]
            beta, eta = map(np.array, zip(*pairs, strict=True))
            if self.field:
                variance, which = self._covariance(eta, rng)
            progress.add(Chain(beta, eta, variance, which), rng)
        stacked = progress.stacked()
        return [Chain(*(part[:steps, c] for part in stacked)) for c in range(chains)]

    def _effects(
        self, estimates: Array, variance: float, which: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        U, signal = self.vectors[which], variance * self.sizes[which]
        X, z = U.T @ (self.root[:, None] * self.design), U.T @ (self.root * estimates)
        weighted = X.T / (1 + signal)
        L = np.linalg.cholesky(weighted @ X + np.eye(X.shape[1]) / self.priors.sd**2)
        beta = np.linalg.solve(L.T, np.linalg.solve(L, weighted @ z) + rng.standard_normal(len(L)))
        share = signal / (1 + signal)
        zeta = share * (z - X @ beta) + np.sqrt(share) * rng.standard_normal(len(z))
        return beta, U @ zeta / self.root

    def _covariance(self, eta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        chains, count = eta.shape
        squares = ((eta @ self._whiten.T).reshape(chains, -1, count) ** 2).sum(axis=2)  # [C, R]
        shape, scale = self.priors.shape + count / 2, self.priors.scale + squares / 2
        chance = -0.5 * self._log_det - shape * np.log(scale)
        which = (chance + rng.gumbel(size=chance.shape)).argmax(axis=1)
        return scale[np.arange(chains), which] / rng.gamma(shape, size=chains), which


def poisson_glm(
    design: Array, y: Array, offset: Array, priors: Priors, steps: int, rng: np.random.Generator
) -> Chain:
    """Sample a Poisson GLM by Metropolis-Hastings, proposing from a t about the mode."""

    def log_density(beta: Array) -> Array:
        F = beta @ design.T + offset
        return F @ y - np.exp(F).sum(axis=-1) - 0.5 * (beta**2).sum(axis=-1) / priors.sd**2

    def curvature(beta: Array) -> Array:
        return design.T * np.exp(design @ beta + offset) @ design + np.eye(len(beta)) / priors.sd**2

    mode = optimize.minimize(
        lambda beta: -log_density(beta),
        np.linalg.lstsq(design, np.log(y + 0.5) - offset, rcond=None)[0],
        jac=lambda beta: design.T @ (np.exp(design @ beta + offset) - y) + beta / priors.sd**2,
        hess=curvature,
        method="trust-exact",
    ).x
    root = linalg.solve_triangular(np.linalg.cholesky(curvature(mode)).T, np.eye(len(mode)))
    proposal = scipy.stats.multivariate_t(np.zeros(len(mode)), df=10)
    unit = proposal.rvs(steps, random_state=rng).reshape(steps, -1)
    candidates = mode + unit @ root.T
    weights = log_density(candidates) - np.atleast_1d(proposal.logpdf(unit))
    at = np.zeros(steps, int)
    for step, chance in enumerate(np.log(rng.random(steps - 1)), 1):
        at[step] = step if chance < weights[step] - weights[at[step - 1]] else at[step - 1]
    return Chain(candidates[at], np.zeros((steps, len(y))), np.zeros(steps), np.zeros(steps, int))
