"""Very many values of one kernel, in blocks of one shape that XLA compiles."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..arrays import Array

_ROWS, _COLUMNS = 400, 200
_IN_FLIGHT = 3  # blocks: one is too small to keep two cores busy


class KernelBlocks:
    """A sum of many terms passes over memory once for each of its ops, and under XLA once."""

    def __init__(self, kernel: Kernel, jit: bool) -> None:
        self.kernel, self._block = kernel, None
        if jit and tf.test.is_built_with_xla():
            self._block = tf.function(
                lambda X, X2: kernel(X, X2), autograph=False, jit_compile=True
            )

    def between(self, X: Array, X2: Array, lower: bool = False) -> Array:
        """`kernel(X, X2)`. With `lower`, what lies above the diagonal may be left 0."""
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
        K = np.zeros((len(X), len(X2)))

        def fill(corner: tuple[int, int]) -> None:
            top, left = corner
            rows = tf.constant(np.resize(X[top : top + _ROWS], (_ROWS, X.shape[1])))
            columns = tf.constant(np.resize(X2[left : left + _COLUMNS], (_COLUMNS, X.shape[1])))
            part = K[top : top + _ROWS, left : left + _COLUMNS]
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
