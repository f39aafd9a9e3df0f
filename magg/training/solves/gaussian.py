"""q(v), of the whitened inducing values, by its precision."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...tabular.rows import Array, spans_of

_LEAST_PRECISION = 0.75  # the prior's is 1


class Gaussian(NamedTuple):
    """A normal whose precision is I + H."""

    mean: Array
    H: Array
    root: Array  # of its covariance, and upper triangular

    @classmethod
    def from_curvature(cls, mean: Array, H: Array) -> Gaussian:
        """Limit any negative curvature, so that q is nowhere much wider than the prior."""
        unit = np.eye(len(H))
        if linalg.lapack.dpotrf(H + (1 - _LEAST_PRECISION) * unit, overwrite_a=True)[1]:
            sizes, axes = linalg.eigh(H, driver="evd")
            H = axes * sizes.clip(min=_LEAST_PRECISION - 1) @ axes.T
        return cls(mean, H, linalg.lapack.dtrtri(linalg.cholesky(H + unit, check_finite=False))[0])

    def solve(self, x: Array) -> Array:
        """Multiply by the covariance."""
        return self.root @ (self.root.T @ x)

    def times_root(self, rows: Array, transposed: bool = False) -> Array:
        """Return `rows @ root`, or with its transpose, in half the products."""
        return linalg.blas.dtrmm(1.0, self.root, rows.T, trans_a=not transposed).T

    def divergence(self) -> float:
        """From the prior."""
        squares = np.vdot(self.root, self.root) + self.mean @ self.mean - len(self.mean)
        return float(squares / 2 - np.log(self.root.diagonal()).sum())

    def carried(self, blocks: Sequence[Array]) -> Gaussian:
        """Return the q of w from the same observations, which are of v = T w.

        T is given as the blocks on its diagonal.
        """
        H, pull = self.H.copy(), self.mean + self.H @ self.mean
        for T, span in zip(blocks, spans_of([len(T) for T in blocks]), strict=True):
            T = sparse.csr_array(T) if np.count_nonzero(T) == len(T) > 100 else T  # many classes
            H[span] = T.T @ H[span]
            H[:, span] = H[:, span] @ T
            pull[span] = T.T @ pull[span]
        moved = Gaussian.from_curvature(pull, H)
        return moved._replace(mean=moved.solve(pull))
