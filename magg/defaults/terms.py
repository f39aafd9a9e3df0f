"""Named kernels with priors, from which the default kernel is built."""

from collections.abc import Callable

import gpflow
from gpflow import kernels as gpk

from ..priors import LogNormal

Family = Callable[..., gpk.Kernel]


def term(
    family: Family,
    name: str,
    dims: list[int] | None,
    variance: LogNormal | float = 1.0,
    lengthscale: LogNormal | None = None,
) -> gpk.Kernel:
    kernel = with_variance(named(family(active_dims=dims), name), variance)
    if lengthscale is not None:
        positive = gpflow.utilities.positive()
        kernel.lengthscales = gpflow.Parameter(lengthscale.mode, transform=positive)
        lengthscale.set_on(kernel.lengthscales)
    return kernel


def with_variance(kernel: gpk.Kernel, variance: LogNormal | float) -> gpk.Kernel:
    """A prior has it learnt, and a number fixes it."""
    if isinstance(variance, LogNormal):
        variance.set_on(kernel.variance)
    else:
        kernel.variance.assign(variance)
        gpflow.set_trainable(kernel.variance, False)
    return kernel


def named(kernel: gpk.Kernel, name: str) -> gpk.Kernel:
    kernel._name = str(name)  # Linear takes no name, and the others only Python identifiers
    return kernel
