"""Inducing points that belong each to one term, and the blocks into which any fall."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from ..errors import InputError
from .rounding import evaluate
from .terms import Term, terms_of


class TermInducingPoints(InducingVariables):
    """u = (f_1(Z_1), ..., f_T(Z_T)), for the terms of a sum, under one joint q(u).

    Every Z_t has all D columns, and its term reads its own.
    """

    def __init__(self, Z: Sequence[TensorType], name: str | None = None) -> None:
        super().__init__(name=name)
        self.parts = [InducingPoints(points) for points in Z]

    @property
    def num_inducing(self) -> int:
        return sum(part.Z.shape[0] for part in self.parts)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.num_inducing, self.parts[0].Z.shape[1], 1


class Block(NamedTuple):
    """Inducing values of the sum of some terms. Different blocks are independent a priori."""

    Z: tf.Tensor  # [M, D]
    kernel: Kernel  # the sum
    terms: tuple[int, ...]  # their positions among all terms

    def Kuu(self, jitter: float) -> tf.Tensor:
        return self.kernel(self.Z) + jitter * tf.eye(tf.shape(self.Z)[0], dtype=self.Z.dtype)

    def cholesky(self) -> tf.Tensor:
        return tf.linalg.cholesky(self.Kuu(gpflow.default_jitter()))

    def whitened(self, X: tf.Tensor) -> tf.Tensor:
        """The covariance of f at X with the block's whitened values, [N, M]."""
        L = self.cholesky()
        inverse = tf.linalg.triangular_solve(L, tf.eye(tf.shape(L)[0], dtype=L.dtype))
        A = tf.matmul(evaluate(self.kernel, X, self.Z), tf.cast(inverse, X.dtype), transpose_b=True)
        return tf.cast(A, L.dtype)


def terms_and_blocks(inducing: Any, kernel: Kernel) -> tuple[list[Term], list[Block]]:
    terms = terms_of(kernel, inducing.shape[1])
    if not isinstance(inducing, TermInducingPoints):
        return terms, [Block(tf.convert_to_tensor(inducing.Z), kernel, tuple(range(len(terms))))]
    if len(inducing.parts) != len(terms):
        raise InputError(
            f"There are {len(inducing.parts)} sets of inducing points and the kernel has "
            f"{len(terms)} terms. Give one set for each term."
        )
    return terms, [
        Block(tf.convert_to_tensor(part.Z), term.kernel, (t,))
        for t, (part, term) in enumerate(zip(inducing.parts, terms, strict=True))
    ]


@Kuu.register(TermInducingPoints, Kernel)
def _Kuu(inducing: TermInducingPoints, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    parts = [block.Kuu(jitter) for block in terms_and_blocks(inducing, kernel)[1]]
    operators = [tf.linalg.LinearOperatorFullMatrix(part) for part in parts]
    return tf.linalg.LinearOperatorBlockDiag(operators).to_dense()


@Kuf.register(TermInducingPoints, Kernel, object)
def _Kuf(inducing: TermInducingPoints, kernel: Kernel, X: TensorType) -> tf.Tensor:
    return tf.concat(
        [block.kernel(block.Z, X) for block in terms_and_blocks(inducing, kernel)[1]], 0
    )
