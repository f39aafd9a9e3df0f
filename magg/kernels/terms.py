"""Building one term of a kernel, with a name and priors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk

from ..priors import LogNormal

Family = Callable[..., gpk.Kernel]
ISOTROPIC = (
    gpk.SquaredExponential,
    gpk.RationalQuadratic,
    gpk.Exponential,
    gpk.Matern12,
    gpk.Matern32,
    gpk.Matern52,
)
_M = TypeVar("_M", bound=tf.Module)


def term(
    family: Family,
    name: str,
    dims: list[int] | None,
    variance: LogNormal | float = 1.0,
    lengthscale: LogNormal | None = None,
) -> gpk.Kernel:
    kernel = with_variance(named(family(active_dims=dims), name), variance)
    if lengthscale is not None:
        if np.ndim(lengthscale.mode):
            positive = gpflow.utilities.positive()
            kernel.lengthscales = gpflow.Parameter(lengthscale.mode, transform=positive)
        lengthscale.set_on(kernel.lengthscales)
    return kernel


def with_variance(kernel: gpk.Kernel, variance: LogNormal | float) -> gpk.Kernel:
    """Give a kernel's variance a prior, so that it is learnt; or fix it at a number."""
    if isinstance(variance, LogNormal):
        variance.set_on(kernel.variance)
    else:
        kernel.variance.assign(variance)
        gpflow.set_trainable(kernel.variance, False)
    return kernel


def named(module: _M, name: str) -> _M:
    """Give a kernel any text as its name, and return it.

    `Linear` takes no name, the others take only Python identifiers, and TensorFlow has no setter.
    """
    module._name = str(name)
    return module
