"""Kernels with names and priors, in the standard units of `Scaling.of`."""

from collections.abc import Callable
from typing import Any

import gpflow
import numpy as np
import tensorflow_probability as tfp
from gpflow import kernels as gpk


def term(
    family: Callable[..., gpk.Kernel],
    name: str,
    dims: list[int],
    variance: float | None,
    reach: tuple[Any, float] | None = None,
    spread: float = 1.5,
) -> gpk.Kernel:
    """`reach` is the mode and spread of its length scale. With no variance it is a plain factor."""
    kernel = named(family(active_dims=dims), name)
    if variance is None:
        gpflow.set_trainable(kernel.variance, False)
    else:
        believe(kernel.variance, variance, spread)
    if reach:
        kernel.lengthscales = gpflow.Parameter(reach[0], transform=gpflow.utilities.positive())
        believe(kernel.lengthscales, *reach)
    return kernel


def believe(parameter: gpflow.Parameter, mode: Any, spread: float) -> None:
    """Start at the mode of a log-normal prior whose logarithm has this sd."""
    parameter.assign(np.broadcast_to(mode, parameter.shape))
    parameter.prior = tfp.distributions.LogNormal(np.log(mode) + spread**2, np.float64(spread))


def named(kernel: gpk.Kernel, name: str) -> gpk.Kernel:
    kernel._name = str(name)  # Linear takes no name, and the others only Python identifiers
    return kernel
