"""A kernel evaluated in the precision of its inputs, with its gradients in double precision."""

import copy
from typing import Any

import tensorflow as tf
from gpflow.kernels import Kernel


def evaluate(
    kernel: Kernel, X: tf.Tensor, X2: tf.Tensor | None = None, **options: Any
) -> tf.Tensor:
    """`kernel(X, X2)` with the dtype of X. A kernel that insists on float64 is given that."""
    if X.dtype == tf.float64:
        return kernel(X, X2, **options)
    inputs = [tf.cast(part, X.dtype) for part in (X, X2) if part is not None]
    lowered = {id(p): tf.cast(tf.convert_to_tensor(p), X.dtype) for p in kernel.parameters}
    try:
        if len(lowered) == len(kernel.variables):  # a copy of a bare variable would not be trained
            return tf.cast(copy.deepcopy(kernel, lowered)(*inputs, **options), X.dtype)
    except (TypeError, ValueError, tf.errors.InvalidArgumentError):
        pass
    return tf.cast(kernel(*(tf.cast(part, tf.float64) for part in inputs), **options), X.dtype)
