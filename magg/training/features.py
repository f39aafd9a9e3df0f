"""Each block of inducing values as features at its codebook's entries, in NumPy.

Most hyperparameters only multiply a block's kernel, which then need not be evaluated again.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import gpflow
import numpy as np
from scipy import linalg

from ..covariances.inducing import Block
from ..covariances.terms import variance_factors
from ..tabular.rows import Array
from .hyperparameters import LogParameters


class Features(NamedTuple):
    """f = A v + a residual, for whitened inducing values v = L^-1 u."""

    L: Array  # [M, M]
    A: Array  # [1 or B, n, M]
    residual: Array  # [1 or B, n]: its variance


class _Matrices(NamedTuple):
    Kuu: Array
    Kfu: Array
    Kdiag: Array


class BlockFeatures:
    """Gives a block's `Features` at the present hyperparameters."""

    def __init__(
        self, block: Block, entries: Array, anchors: Array | None, hyper: LogParameters
    ) -> None:
        """`entries` [1 or B, n, .] are inputs, or else mixtures of the `anchors`."""
        self._kernel, self._entries, self._hyper = hyper.following(block.kernel), entries, hyper
        self._Z, self._mixed = block.Z.numpy(), anchors is not None
        self._X = entries.reshape(-1, entries.shape[-1]) if anchors is None else anchors
        factors = variance_factors(block.kernel)
        self.scales = [i for p in factors for i in hyper.positions(p)]
        others = (p for p in block.kernel.parameters if all(p is not f for f in factors))
        self.shapes = [i for p in others for i in hyper.positions(p)]
        self._kept: tuple[Array, _Matrices] | None = None
        self._last: tuple[Array, Features] | None = None
        self.features()  # at the start, so that a fit that resumes has the same rounding

    def features(self) -> Features:
        logs = self._hyper.logs
        if self._last and self._last[0] is logs:
            return self._last[1]
        if self._kept is None or (self._kept[0] != logs)[self.shapes].any():
            self._kept = logs, self._evaluate()
        factor = np.exp((logs - self._kept[0])[self.scales].sum())
        self._last = logs, self._whitened(self._kept[1], factor)
        return self._last[1]

    def nudged(self) -> Iterator[tuple[int, Features]]:
        """Yield the features with each hyperparameter that is no mere factor a `NUDGE` higher."""
        for position in self.shapes:
            with self._hyper.nudged(position):
                matrices = self._evaluate()
            yield position, self._whitened(matrices, 1.0)

    def _evaluate(self) -> _Matrices:
        kernel, X, Z = self._kernel, self._X, self._Z
        return _Matrices(kernel(Z).numpy(), kernel(X, Z).numpy(), kernel(X, full_cov=False).numpy())

    def _whitened(self, matrices: _Matrices, factor: float) -> Features:
        Kuu, Kfu, Kdiag = matrices
        L = np.linalg.cholesky(factor * Kuu + gpflow.default_jitter() * np.eye(len(Kuu)))
        A, shape = Kfu @ (factor * inverse_of_lower(L).T), self._entries.shape[:2]
        if self._mixed:  # the anchors span the term, and leave no residual
            return Features(L, self._entries @ A, np.zeros(shape))
        residual = (factor * Kdiag - np.einsum("nm,nm->n", A, A)).clip(min=0)
        return Features(L, A.reshape(*shape, -1), residual.reshape(shape))


def inverse_of_lower(L: Array) -> Array:
    return linalg.lapack.dtrtri(L, lower=True)[0]
