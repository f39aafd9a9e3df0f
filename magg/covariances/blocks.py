"""Very many values of one kernel, in blocks of one shape."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, Sum
from scipy.spatial.distance import pdist, squareform

from ..backend.devices import current_device
from ..kernels.terms import ISOTROPIC
from ..tabular.rows import Array
from .terms import Term

_ROWS, _COLUMNS = 400, 200
_IN_FLIGHT = 3  # blocks: one is too small to keep two cores busy


class KernelBlocks:
    """Evaluates a kernel in blocks, under XLA, which passes over memory once for all its terms."""

    def __init__(self, kernel: Kernel, jit: bool) -> None:
        self.kernel, self._block = kernel, None
        if jit and tf.test.is_built_with_xla():
            self._block = tf.function(
                lambda X, X2: kernel(X, X2), autograph=False, jit_compile=True
            )

    def between(self, X: Array, X2: Array, lower: bool = False) -> Array:
        """Evaluate `kernel(X, X2)`. With `lower`, what lies above the diagonal may be left 0."""
        try:
            if self._block:
                return self._in_blocks(self._block, X, X2, lower)
        except (tf.errors.OpError, TypeError, ValueError):  # a kernel, or a machine, that XLA fails
            self._block = None
        return self.kernel(X, X2).numpy()

    @staticmethod
    def _in_blocks(
        block: tf.types.experimental.Callable, X: Array, X2: Array, lower: bool
    ) -> Array:
        K, device = np.zeros((len(X), len(X2))), current_device()

        def fill(corner: tuple[int, int]) -> None:
            top, left = corner
            rows = tf.constant(np.resize(X[top : top + _ROWS], (_ROWS, X.shape[1])))
            columns = tf.constant(np.resize(X2[left : left + _COLUMNS], (_COLUMNS, X.shape[1])))
            part = K[top : top + _ROWS, left : left + _COLUMNS]
            with tf.device(device):
                part[:] = block(rows, columns).numpy()[: len(part), : part.shape[1]]

        corners = [
            (top, left)
            for top in range(0, len(X), _ROWS)
            for left in range(0, min(len(X2), top + _ROWS) if lower else len(X2), _COLUMNS)
        ]
        list(map(fill, corners[:1]))  # alone, since it may have to be traced and compiled
        with ThreadPoolExecutor(_IN_FLIGHT) as pool:
            list(pool.map(fill, corners[1:]))
        return K


def split_sum(
    kernel: Kernel, chosen: Callable[[Kernel], bool]
) -> tuple[list[Kernel], list[Kernel]]:
    """The kernels of a sum that are chosen, and the others."""
    parts = kernel.kernels if type(kernel) is Sum else [kernel]
    return [k for k in parts if chosen(k)], [k for k in parts if not chosen(k)]


def within_blocks(kernel: Kernel, X: Array) -> tf.Tensor:
    """Each block's own matrix [B, n, n], at inputs [B, n, D] that stay as a fit goes on.

    An isotropic kernel with one length scale needs only the distances, and each of those once.
    """
    plain, others = split_sum(kernel, lambda k: type(k) in ISOTROPIC and not k.ard)
    matrices = [_batched(k, tf.constant(X)) for k in others]
    if plain:
        count, size = X.shape[:2]
        pair = squareform(np.arange(1, size * (size - 1) // 2 + 1))  # 0 on the diagonal
        values = tf.gather(tf.add_n([_by_distance(k, X) for k in plain]), pair.ravel())
        matrices.append(tf.reshape(tf.transpose(values), [count, size, size]))
    return tf.add_n(matrices)


def _by_distance(kernel: gpflow.kernels.IsotropicStationary, X: Array) -> tf.Tensor:
    """Evaluate a kernel at a distance of 0 and then at that of each pair, [1 + pairs, B]."""
    inputs = X[..., list(Term.from_kernel(kernel, X.shape[2]).dims)]
    with tf.init_scope():  # a graph would hold copies of an array
        distances = tf.constant(np.column_stack([np.append(0, pdist(block)) for block in inputs]))
    r = distances * (1 / kernel.lengthscales)
    return kernel.K_r(r) if hasattr(kernel, "K_r") else kernel.K_r2(r * r)


def _batched(kernel: Kernel, X: tf.Tensor) -> tf.Tensor:
    try:
        return tf.ensure_shape(kernel(X), [*X.shape[:2], X.shape[1]])
    except (ValueError, tf.errors.InvalidArgumentError):  # a kernel written for matrices
        return tf.stack([kernel(block) for block in tf.unstack(X)])
