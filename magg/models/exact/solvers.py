"""The responses' covariance C, factorised. `whiten(V)` is W V for some W with W'W = C^-1."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ...backend.devices import gpus
from ...backend.tracing import with_gradient
from ...bags.data import BagData
from ...covariances import Term, terms_of
from ...kernels import Targets
from ...likelihoods.targets import of_target
from ...protocols.methods import common_places
from ...tabular.rows import Array


class Dense:
    """A Cholesky solver. C [..., B, B] and the responses' errors [..., B, 1] may be batched."""

    def __init__(self, C: tf.Tensor, error: tf.Tensor) -> None:
        self.C, self.error, self.L = C, error, tf.linalg.cholesky(C)

    def whiten(self, V: tf.Tensor) -> tf.Tensor:
        return tf.linalg.triangular_solve(self.L, V)

    def solve(self, V: tf.Tensor) -> tf.Tensor:
        return tf.linalg.cholesky_solve(self.L, V)

    def log_density(self) -> tf.Tensor:
        """Return the log density.

        Its gradient is in closed form, at a third of the cost of the factorisation's own.
        """
        alpha = self.solve(self.error)
        log_determinant = 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.L)))

        def gradients() -> list[tf.Tensor]:
            W = self.whiten(tf.linalg.diag(tf.ones_like(self.error[..., 0])))
            inverse = tf.matmul(W, W, transpose_a=True)
            return [(alpha * tf.linalg.matrix_transpose(alpha) - inverse) / 2, -alpha]

        value = _normal(self.error, alpha, log_determinant)
        return _with_gradients(value, [self.C, self.error], gradients)


class Kronecker:
    """A solver for T targets that are each seen at the same N places.

    C = B x K + diag(noise) x I, for T targets that are each seen at the same N places.

    `rows` [T, N] says which response is which. Two eigendecompositions cost N^3 + T^3, not (NT)^3.
    With `density_only`, only `log_density` has a gradient, and a CPU takes half the time.
    """

    def __init__(
        self,
        K: tf.Tensor,
        B: tf.Tensor,
        noise: tf.Tensor,
        error: tf.Tensor,
        rows: np.ndarray,
        density_only: bool = False,
    ) -> None:
        self.K, self.B, self.noise, self.error, self.rows = K, B, noise, error, rows
        self.s, self.V = _eigh(K, by_lapack=density_only and not gpus())
        self.s, root = tf.maximum(self.s, 0), noise**-0.5
        self.l, U = _eigh(root[:, None] * B * root)
        self.U, self.spectrum = root[:, None] * U, self.l[:, None] * self.s + 1  # [T, T], [T, N]

    def whiten(self, V: tf.Tensor) -> tf.Tensor:
        turned = tf.einsum("ta,tnk->ank", self.U, tf.gather(V, self.rows))
        white = tf.matmul(self.V, turned, transpose_a=True) / self.spectrum[..., None] ** 0.5
        return tf.reshape(white, tf.shape(V))

    def solve(self, V: tf.Tensor) -> tf.Tensor:
        white = tf.reshape(self.whiten(V), [*self.rows.shape, -1]) / self.spectrum[..., None] ** 0.5
        back = tf.einsum("ta,ank->tnk", self.U, self.V @ white)
        return tf.gather(tf.reshape(back, tf.shape(V)), np.argsort(self.rows.ravel()))

    def log_density(self) -> tf.Tensor:
        """Return the log density.

        Its gradient is in closed form: an eigendecomposition's fails where values repeat.
        """
        alpha, count = self.solve(self.error), self.rows.shape[1]
        log_determinant = tf.reduce_sum(tf.math.log(self.spectrum))
        log_determinant += count * tf.reduce_sum(tf.math.log(self.noise))

        def gradients() -> list[tf.Tensor]:
            A, inverse = tf.gather(alpha[:, 0], self.rows), 1 / self.spectrum
            by_K = tf.transpose(A) @ self.B @ A
            by_K -= self.V * (self.l[None] @ inverse) @ tf.transpose(self.V)
            by_B = A @ self.K @ tf.transpose(A)
            by_B -= self.U * tf.linalg.matvec(inverse, self.s) @ tf.transpose(self.U)
            by_noise = tf.reduce_sum(A**2, 1) - tf.reduce_sum(self.U**2 @ inverse, 1)
            return [by_K / 2, by_B / 2, by_noise / 2, -alpha]

        value = _normal(self.error, alpha, log_determinant)
        return _with_gradients(value, [self.K, self.B, self.noise, self.error], gradients)


Solver = Dense | Kronecker


def _eigh(matrix: tf.Tensor, *, by_lapack: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
    """Decompose a symmetric matrix, with NaN for one that is not finite, as Cholesky gives."""
    finite = tf.reduce_all(tf.math.is_finite(matrix))
    matrix = tf.where(finite, matrix, tf.zeros_like(matrix))
    if by_lapack:
        values, vectors = tf.numpy_function(
            np.linalg.eigh, [matrix], [matrix.dtype] * 2, stateful=False
        )
        values, vectors = (
            tf.ensure_shape(values, matrix.shape[:1]),
            tf.ensure_shape(vectors, matrix.shape),
        )
    else:
        values, vectors = tf.linalg.eigh(matrix)
    return values, tf.where(finite, vectors, tf.constant(np.nan, vectors.dtype))


def condition(solver: Solver, cross: tf.Tensor, prior: tf.Tensor) -> MeanAndVariance:
    """The mean [N, 1], and the variance [N, 1] or, for a prior [N, N], the covariance [1, N, N]."""
    A = solver.whiten(cross)
    mean = tf.matmul(A, solver.whiten(solver.error), transpose_a=True)
    if prior.shape.rank == 2:
        return mean, (prior - tf.matmul(A, A, transpose_a=True))[None]
    return mean, tf.maximum(prior - tf.reduce_sum(A**2, axis=0), 0)[:, None]


def _normal(error: tf.Tensor, alpha: tf.Tensor, log_determinant: tf.Tensor) -> tf.Tensor:
    return -(tf.reduce_sum(error * alpha + np.log(2 * np.pi)) + log_determinant) / 2


def _with_gradients(
    value: tf.Tensor, inputs: list[tf.Tensor], gradients: Callable[[], list[tf.Tensor]]
) -> tf.Tensor:
    return with_gradient(value, inputs, lambda upstream: [upstream * g for g in gradients()])


def kronecker_factors(kernel: gpflow.kernels.Kernel, bags: BagData) -> tuple[Any, Any]:
    """A product's factors on the places, and those on the targets."""
    width = len(bags.columns)
    return Term.from_kernel(kernel, width).split([width - 1])


def kronecker_rows(
    bags: BagData, kernel: gpflow.kernels.Kernel, likelihood: gpflow.likelihoods.Likelihood
) -> Array | None:
    """The bags as [targets, places], if their covariance is a Kronecker product plus noise."""
    inner, outer = kronecker_factors(kernel, bags)
    if not outer or (rows := common_places(bags)) is None:
        return None
    plain = all(
        type(noise) is gpflow.likelihoods.Gaussian and isinstance(noise.variance, gpflow.Parameter)
        for noise in (of_target(likelihood, name) for name in bags.targets)
    )
    # Noise on a pixel is not shared between its targets, so it is no factor of the product.
    noisy = any(term.is_noise() for term in terms_of(inner.kernel, inner.width))
    apart = isinstance(outer.kernel, Targets) and outer.dims[0] not in inner.dims
    return rows if plain and apart and not noisy else None
