"""The model for those who name none."""

from typing import Any, get_args

import gpflow
import numpy as np
import tensorflow as tf

from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..errors import InputError, listed
from ..likelihoods import (
    BetaBinomial,
    ByTarget,
    KnownErrorGaussian,
    NegativeBinomial,
    all_are,
    as_likelihood,
)
from ..methods import Method, automatic_method, varying_columns
from ..models import AggregatedGPR, LocalGPR, MaxAndSmooth, MVBAgg
from ..models.kronecker import complete_rows
from ..models.observations import LINKED, on_own_links
from .kernel import Varying, default_kernel
from .priors import believe


def default_model(
    bags: BagData,
    *,
    method: Method = "auto",
    varying: Varying = (),
    kernel: gpflow.kernels.Kernel | None = None,
    likelihood: Any = None,
    mean_function: gpflow.functions.MeanFunction | None = None,
    link_first: bool = True,
) -> Any:
    """An unfitted model for some bags. A `kernel` or a `likelihood` replaces the default one.

    For Gaussian means and totals "auto" is exact, up to 1,000 regions or 1,500 points, and local
    for more points; with a kernel that has the Kronecker structure it is exact up to 5,000 places.
    Otherwise it is variational. `varying` is as in `default_kernel`.
    """
    if method not in get_args(Method):
        raise InputError(f"method is {method!r}. Use one of: {listed(get_args(Method))}.")
    if varying and kernel:
        raise InputError("varying is for the default kernel. See kernels.VaryingCoefficients.")
    if method == "max-and-smooth":
        if kernel or likelihood or mean_function or varying:
            raise InputError("Max-and-smooth has its own field and likelihood. See MaxAndSmooth.")
        return MaxAndSmooth(bags)
    straight = [name for names in varying_columns(bags, varying).values() for name in names]
    scaling = Scaling.of(bags, tame=True, straight=straight)
    likelihood = as_likelihood(likelihood or default_likelihood(bags))
    scaling = on_own_links(scaling, bags, likelihood)
    if method == "auto":
        seen, gaussian = bags.observed(), all_are(likelihood, gpflow.likelihoods.Gaussian)
        kronecker = kernel is not None and complete_rows(seen, kernel, likelihood) is not None
        method = automatic_method(seen, gaussian=gaussian, kronecker=kronecker)
    exact = method in ("exact", "local")
    kernel = kernel or default_kernel(bags, exact=exact, varying=varying)
    options: Any = {"mean_function": mean_function, "scaling": scaling}
    if exact:
        return (LocalGPR if method == "local" else AggregatedGPR)(
            bags, kernel, likelihood, **options
        )
    model = MVBAgg(kernel, likelihood, link_first=link_first, **options)
    model.plane = bags.plane
    return model


def default_likelihood(bags: BagData) -> gpflow.likelihoods.Likelihood:
    """Each has a residual beyond the sampling noise."""
    likelihood: Any
    if len(targets := bags.by_target()) > 1:
        return ByTarget({name: default_likelihood(bags[rows]) for name, rows in targets.items()})
    if bags.kind == "proportion" and bags.trials is None:
        if np.isin(bags.observed().y, (0, 1)).all():
            return gpflow.likelihoods.Bernoulli(tf.sigmoid)
        return gpflow.likelihoods.Beta(tf.sigmoid, scale=50.0)
    if bags.kind in LINKED:
        likelihood = NegativeBinomial(outliers=0.1) if bags.kind == "count" else BetaBinomial()
        believe(likelihood.dispersion, 0.05 if bags.kind == "count" else 0.01, 1.5)
    else:
        known = bags.standard_error is not None
        likelihood = KnownErrorGaussian() if known else gpflow.likelihoods.Gaussian()
        believe(likelihood.variance, *((0.1, 1.5) if bags.reader else (0.003, 2.0)))
    return likelihood
