"""Evaluating a kernel, whose parameters are double, in single precision."""

import copy
from functools import partial
from typing import Any, cast

import gpflow
import tensorflow as tf
from gpflow import kernels as gpk

from ..backend.copies import value_of
from ..backend.matmul import product, tf32_in_force
from ..kernels.terms import ISOTROPIC
from .terms import evaluated, leaves

_WITHOUT_PRODUCTS = (*ISOTROPIC, gpk.Constant, gpk.White)  # once their distances are magg's own


def kernel_in_precision(
    kernel: gpk.Kernel, X: tf.Tensor, X2: tf.Tensor | None = None, **options: Any
) -> tf.Tensor:
    """Evaluate `kernel(X, X2)` in the dtype of X, with its gradients in double precision.

    A kernel that insists on float64 is given that. So is one whose products TF32 might round.
    """
    if X.dtype == tf.float64:
        return evaluated(kernel, X, X2, **options)
    inputs = [tf.cast(part, X.dtype) for part in (X, X2) if part is not None]
    try:
        if lowered := _in_single_precision(kernel, X.dtype):
            return tf.cast(lowered(*inputs, **options), X.dtype)
    except (TypeError, ValueError, tf.errors.InvalidArgumentError):
        pass
    return tf.cast(kernel(*(tf.cast(part, tf.float64) for part in inputs), **options), X.dtype)


def _in_single_precision(kernel: gpk.Kernel, dtype: tf.DType) -> gpk.Kernel | None:
    guarded = tf32_in_force()
    if guarded and not all(type(leaf) in _WITHOUT_PRODUCTS for leaf in leaves(kernel)):
        return None
    if len(kernel.parameters) != len(kernel.variables):  # a bare variable's copy is not trained
        return None
    values = {id(p): tf.cast(value_of(p), dtype) for p in kernel.parameters}
    lowered = copy.deepcopy(kernel, values)
    for leaf in leaves(lowered) if guarded else ():
        cast(Any, leaf).scaled_squared_euclid_dist = partial(_squared_distances, leaf)
    return lowered


def _squared_distances(
    kernel: gpflow.kernels.IsotropicStationary, X: tf.Tensor, X2: tf.Tensor | None = None
) -> tf.Tensor:
    X = kernel.scale(X)
    across = tf.linalg.matrix_transpose(X if X2 is None else kernel.scale(X2))
    sizes = tf.reduce_sum(X**2, -1, keepdims=True) + tf.reduce_sum(across**2, -2, keepdims=True)
    return sizes - 2 * product(X, across)
