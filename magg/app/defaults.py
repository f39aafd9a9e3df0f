"""The model for those who name no kernel.

Everything here is in the standard units of `Scaling.of`, so the priors follow the data's extent
and spread. Each variance has a prior that lets the fit shrink a term which does not help.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import gpflow
import numpy as np
import tensorflow_probability as tfp
from gpflow import kernels as gpk

from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..errors import InputError, listed
from ..kernels import Additive, Categorical
from ..likelihoods import BetaBinomial, KnownErrorGaussian, NegativeBinomial
from ..models import AggregatedGPR, MaxAndSmooth, MVBAgg
from ..models.observations import LINKED

Method = Literal["auto", "variational", "exact", "max-and-smooth"]
_MOST_EXACT = 1000  # bags
_MOST_CURVES, _MOST_SLOPES = 12, 2  # with more covariates than this, none gets such a term


def default_model(
    bags: BagData,
    *,
    method: Method = "auto",
    kernel: gpk.Kernel | None = None,
    likelihood: gpflow.likelihoods.Likelihood | None = None,
    link_first: bool = True,
) -> Any:
    """An unfitted model for some bags. A `kernel` or a `likelihood` replaces the default one.

    "auto" is exact for up to 1,000 Gaussian means or totals, and variational otherwise.
    """
    if method not in (methods := ("auto", "variational", "exact", "max-and-smooth")):
        raise InputError(f"method is {method!r}. Use one of: {listed(methods)}.")
    if method == "max-and-smooth":
        if kernel or likelihood:
            raise InputError("Max-and-smooth has its own field and likelihood. See MaxAndSmooth.")
        return MaxAndSmooth(bags)
    likelihood, scaling = likelihood or default_likelihood(bags), Scaling.of(bags, tame=True)
    small = len(bags.observed()) <= _MOST_EXACT
    gaussian = isinstance(likelihood, gpflow.likelihoods.Gaussian)
    if method == "exact" or (method == "auto" and gaussian and small):
        return AggregatedGPR(
            bags, kernel or default_kernel(bags, exact=True), likelihood, scaling=scaling
        )
    return MVBAgg(
        kernel or default_kernel(bags), likelihood, scaling=scaling, link_first=link_first
    )


def default_kernel(bags: BagData, *, exact: bool = False) -> gpk.Kernel:
    """A level, an effect for each class, a line and a curve for each covariate, and space.

    The covariates share one budget of variance, so many bands are each held back. A continuous
    field has a rough spatial term, noise on each pixel, and in the exact model slopes that vary
    over space.
    """
    linked, groups = bags.kind in LINKED, _covariates(bags)
    level = _named(gpk.Constant(10.0), "level")
    gpflow.set_trainable(level, False)
    terms: list[gpk.Kernel] = [level]
    for name in bags.categorical:
        classes = partial(Categorical, weights=_restraint(bags, name) if linked else None)
        terms.append(_term(classes, f"{name}_classes", bags.dims(name), 2.0 if linked else 0.3))
    for name, dims in groups.items():
        terms.append(_term(gpk.Linear, f"{name}_line", dims, 0.5 / len(groups) / len(dims)))
        if len(groups) <= _MOST_CURVES:
            reach = 1.5 * len(dims) ** 0.5, 0.4
            terms.append(
                _term(gpk.SquaredExponential, f"{name}_curve", dims, 0.1 / len(groups), reach)
            )
    if not bags.spatial:
        return gpk.Sum(terms)
    xy = bags.dims(*bags.spatial)
    if linked:
        return gpk.Sum([*terms, _term(gpk.Matern32, "space", xy, 0.05, (1.0, 0.5))])
    terms.append(_term(gpk.Matern12 if exact else gpk.Matern32, "space", xy, 0.5, (1.5, 1.0)))
    if bags.overlay is not None:
        terms.append(_term(gpk.White, "pixel_noise", list(range(len(bags.columns))), 0.005))
    single = {name: dims for name, dims in groups.items() if len(dims) == 1}
    if exact and bags.overlay is not None and len(groups) <= _MOST_SLOPES:
        for name, dims in single.items():
            column = gpk.Linear(active_dims=dims)
            gpflow.set_trainable(column, False)
            slope = _term(gpk.Matern12, "slope", xy, 0.05 / len(groups), (1.0, 0.7))
            terms.append(_named(slope * column, f"{name}_slope"))
    return gpk.Sum(terms)


def layer_kernel(bags: BagData, *, order: int = 1) -> gpk.Kernel:
    """The multiresolution paper's kernel: a squared exponential on each layer, Matern 3/2 on space.

    With `order` above 1 it has the products of up to so many layers too. It has no priors.
    """
    parts: list[gpk.Kernel] = []
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c not in bags.categorical + bags.spatial]
        if plain:
            parts.append(_named(gpk.SquaredExponential(active_dims=bags.dims(*plain)), name))
    for name in bags.categorical:
        parts.append(_named(Categorical(active_dims=bags.dims(name)), name))
    if bags.spatial:
        parts.append(gpk.Matern32(active_dims=bags.dims(*bags.spatial), name="space"))
    return gpk.Sum(parts) if order == 1 else Additive(parts, order)


def default_likelihood(bags: BagData) -> gpflow.likelihoods.Likelihood:
    """Each has a residual beyond the sampling noise."""
    likelihood: Any
    if bags.kind == "proportion" and bags.trials is None:
        return gpflow.likelihoods.Beta(invlink=tfp.bijectors.Sigmoid().forward, scale=50.0)
    if bags.kind in LINKED:
        likelihood = NegativeBinomial(outliers=0.1) if bags.kind == "count" else BetaBinomial()
        _believe(likelihood.dispersion, 0.05 if bags.kind == "count" else 0.01, 1.5)
    else:
        known = bags.standard_error is not None
        likelihood = KnownErrorGaussian() if known else gpflow.likelihoods.Gaussian()
        _believe(likelihood.variance, 0.003, 2.0)
    return likelihood


def _covariates(bags: BagData) -> dict[str, list[int]]:
    """The columns of each term: a band of a raster, or all of a table's layer among others."""
    groups = {}
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c not in bags.categorical + bags.spatial]
        if len(plain) > 1 and bags.landscape is None and len(bags.layers) > 1:
            groups[name] = bags.dims(*plain)
        else:
            groups |= {column: [bags.columns.index(column)] for column in plain}
    return groups


def _restraint(bags: BagData, column: str) -> dict[float, float]:
    """Less variance for classes that hold under about 1% of the ground.

    Through an exponential, a rare class can take any region's excess, and so stand in for
    whatever else makes that region unusual. The map would then pile people onto it.
    """
    layer = bags.marginal([bags.columns.index(column)])
    codes, which = np.unique(layer.values, return_inverse=True)
    share = np.bincount(which.ravel(), layer.shares) / len(bags)
    return dict(zip(codes, 0.15 + 0.85 * share / (share + 0.01), strict=True))


def _term(
    family: Callable[..., gpk.Kernel],
    name: str,
    dims: list[int],
    variance: float,
    reach: tuple[float, float] | None = None,
) -> gpk.Kernel:
    kernel = _named(family(active_dims=dims), name)
    _believe(kernel.variance, variance, 1.5)
    if reach:
        _believe(kernel.lengthscales, *reach)
    return kernel


def _believe(parameter: gpflow.Parameter, mode: float, spread: float) -> None:
    """Start at the mode of a log-normal prior whose logarithm has this sd."""
    parameter.assign(mode)
    parameter.prior = tfp.distributions.LogNormal(np.log(mode) + spread**2, np.float64(spread))


def _named(kernel: gpk.Kernel, name: str) -> gpk.Kernel:
    kernel._name = str(name)  # Linear takes no name, and the others only Python identifiers
    return kernel
