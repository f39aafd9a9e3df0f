"""The factors of each block of inducing values, as features at their inputs, in NumPy.

Most hyperparameters only multiply a factor's kernel, which then need not be evaluated again.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import gpflow
import numpy as np
from gpflow.kernels import Kernel
from scipy import linalg, sparse

from ...covariances.terms import evaluated, leaves, variance_factors
from ...tabular.rows import Array, Matrix, distinct
from .coding import CodedBags
from .hyperparameters import Hyperparameters

_MOST_TOGETHER = 200  # inputs and inducing points, whose whole matrix is quicker than its parts


class Features(NamedTuple):
    """f = A v + a residual, for whitened inducing values v = L^-1 u."""

    L: Array  # [m, m]
    A: Array  # [1 or B, n, m]
    residual: Array  # [1 or B, n]: its variance


class Pair(NamedTuple):
    """A block's features are the Kronecker product of those of a bag's band and of its entries."""

    outer: Features
    inner: Features

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outer.L), len(self.inner.L)

    @property
    def size(self) -> int:
        return len(self.outer.L) * len(self.inner.L)

    @property
    def L(self) -> Array:
        return np.kron(self.outer.L, self.inner.L)

    def by_band(self, v: Array) -> Array:
        """Turn its whitened values [M, S] into each band's weights on the inner features."""
        return np.tensordot(self.outer.A[0], v.reshape(*self.shape, -1), 1)  # [bands, m, S]


class Factor:
    """Gives a kernel's `Features` at the present hyperparameters."""

    def __init__(
        self,
        kernel: Kernel | None,
        Z: Array,
        entries: Array,
        hyper: Hyperparameters,
        anchors: Array | None = None,
    ) -> None:
        """`entries` [1 or B, n, .] are inputs, or mixtures of the `anchors`. No kernel is 1."""
        self._Z, self._entries, self._hyper, self._mixed = Z, entries, hyper, anchors is not None
        self._X = entries.reshape(-1, entries.shape[-1]) if anchors is None else anchors
        self._rows: Array | slice = slice(None)
        if anchors is None and len(entries) > 1:  # a region has the same entries at each time
            rows, first = distinct(np.zeros(len(self._X)), *self._X.T)
            if 2 * len(first) <= len(rows):
                self._rows, self._X = rows, self._X[first]
        self._kernel = kernel and hyper.following(kernel)
        self.scales = hyper.positions(*variance_factors(kernel)) if kernel else []
        every = hyper.positions(*kernel.parameters) if kernel else []
        self.shapes = [position for position in every if position not in self.scales]
        # It is evaluated at the start, so that a fit which resumes has the same rounding.
        self._kept = hyper.z, self._evaluate()
        self._last = hyper.z, self._whitened(self._kept[1], 1.0)

    def features(self) -> Features:
        z = self._hyper.z
        if (self._last[0] != z)[self.scales + self.shapes].any():
            if (self._kept[0] != z)[self.shapes].any():
                self._kept = z, self._evaluate()
            factor = np.exp((z - self._kept[0])[self.scales].sum())
            self._last = z, self._whitened(self._kept[1], factor)
        return self._last[1]

    def nudged(self) -> Iterator[tuple[int, Features]]:
        """Yield the features with each hyperparameter that is no mere factor a `NUDGE` higher."""
        for position in self.shapes:
            with self._hyper.nudged(position):
                matrices = self._evaluate()
            yield position, self._whitened(matrices, 1.0)

    def _evaluate(self) -> tuple[Array, Array, Array]:
        """Return Kuu, Kfu and the diagonal of Kff. A call of a kernel takes a millisecond."""
        if self._kernel is None:
            return np.ones((1, 1)), np.ones((len(self._X), 1)), np.ones(len(self._X))
        kernel, X, Z = partial(evaluated, self._kernel), self._X, self._Z
        if len(X) + len(Z) <= _MOST_TOGETHER:
            K = kernel(np.vstack([Z, X])).numpy()
            return K[: len(Z), : len(Z)], K[len(Z) :, : len(Z)], K.diagonal()[len(Z) :]
        return kernel(Z).numpy(), kernel(X, Z).numpy(), kernel(X, full_cov=False).numpy()

    def _whitened(self, matrices: tuple[Array, Array, Array], factor: float) -> Features:
        (Kuu, Kfu, Kdiag), shape = matrices, self._entries.shape[:2]
        jitter = gpflow.default_jitter() * (self._kernel is not None)
        Kuu = factor * Kuu + jitter * np.eye(len(Kuu))
        L = np.sqrt(Kuu) if _is_diagonal(Kuu) else np.linalg.cholesky(Kuu)
        A = Kfu @ (factor * inverse_of_lower(L).T)
        if self._mixed:  # the anchors span the term, and leave no residual
            return Features(L, self._entries @ A, np.zeros(shape))
        residual = (factor * Kdiag - np.einsum("nm,nm->n", A, A)).clip(min=0)
        return Features(L, A[self._rows].reshape(*shape, -1), residual[self._rows].reshape(shape))


def factors_of(coded: CodedBags, hyper: Hyperparameters) -> list[tuple[Factor, Factor]]:
    """Return each block's outer and inner factor. Many share one matrix between the targets."""
    outers, pairs = dict[object, Factor](), []
    for block, book in zip(coded.blocks, coded.books, strict=True):
        key = block.outer and (*map(id, leaves(block.outer)), block.labels.tobytes())
        if key not in outers:
            outers[key] = Factor(block.outer, block.labels, coded.labels[None], hyper)
        entries, anchors = coded.entries[book], coded.anchors.get(book)
        pairs.append((outers[key], Factor(block.inner.kernel, block.Z, entries, hyper, anchors)))
    return pairs


def _is_diagonal(matrix: Array) -> bool:
    """Whether it is so and large, as that of very many classes is."""
    return len(matrix) > _MOST_TOGETHER and np.count_nonzero(matrix) == len(matrix)


def inverse_of_lower(L: Array) -> Matrix:
    if _is_diagonal(L):
        return sparse.diags_array(1 / L.diagonal(), format="csr")
    return linalg.lapack.dtrtri(L, lower=True)[0]
