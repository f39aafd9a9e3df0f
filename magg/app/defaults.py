"""The model for those who name no kernel."""

from typing import Any, Literal

import gpflow
import numpy as np
import tensorflow_probability as tfp
from gpflow import kernels as gpk

from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..covariances import Detail
from ..errors import InputError
from ..kernels import Categorical
from ..likelihoods import BetaBinomial, KnownErrorGaussian, NegativeBinomial
from ..models import AggregatedGPR, MVBAgg
import os
O = lambda k, d: float(os.environ.get(k, d))

_MOST_EXACT = 1000


def default_model(bags: BagData, *, method: Literal["auto", "variational", "exact"] = "auto") -> Any:
    scaling = Scaling.of(bags, tame=True)
    gaussian = bags.kind in ("mean", "total")
    count = len(bags.observed())
    exact = method == "exact" or (method == "auto" and gaussian and count <= _MOST_EXACT)
    cont = [c for c in bags.columns if c not in bags.categorical + bags.spatial]
    terms = []
    for c in bags.categorical:
        k = Categorical(active_dims=bags.dims(c), name="cat")
        var(k.variance, O("CAT", 2.0), O("CATS", 1.0))
        terms.append(k)
    for c in cont:
        k = gpk.Linear(active_dims=bags.dims(c))
        var(k.variance, O("LIN", 0.5) / len(cont), O("LINS", 1.5))
        terms.append(k)
        if O("SM", 0.1):
            k = gpk.SquaredExponential(active_dims=bags.dims(c))
            var(k.variance, O("SM", 0.1) / len(cont), 1.5)
            var(k.lengthscales, 1.5, 0.4)
            terms.append(k)
    xy = bags.dims(*bags.spatial)
    if gaussian:
        k = gpk.Matern12(active_dims=xy); var(k.variance, 0.5, 1.5); var(k.lengthscales, 1.5, 1.0); terms.append(k)
        if O("VS", 1):
          for c in cont:
            k = gpk.Matern12(active_dims=xy); var(k.variance, 0.05 / len(cont), 1.5); var(k.lengthscales, 1., 0.7)
            l = gpk.Linear(active_dims=bags.dims(c)); gpflow.set_trainable(l, False)
            terms.append(k * l)
        lik = gpflow.likelihoods.Gaussian(); var(lik.variance, O("NZ", 0.003), 2.)
    else:
        if O("SP", 0.05):
            k = gpk.Matern32(active_dims=xy); var(k.variance, O("SP", 0.05), 1.5); var(k.lengthscales, 1., 0.5); terms.append(k)
        lik = NegativeBinomial(); var(lik.dispersion, 0.05, 1.5)
    terms.append(gpk.Constant(1.0)); gpflow.set_trainable(terms[-1], False)
    kernel = gpk.Sum(terms)
    if exact:
        return AggregatedGPR(bags, kernel, lik, scaling=scaling)
    return MVBAgg(kernel, lik, scaling=scaling)

def var(p, mode, s):
    p.assign(mode)
    p.prior = tfp.distributions.LogNormal(np.float64(np.log(mode) + s * s), np.float64(s))
