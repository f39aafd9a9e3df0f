"""The default terms and likelihood of bags that have no geography, whose pixels are instances.

With no field in space and no surroundings, the features are all that can explain a bag.
"""

from math import sqrt
from typing import cast

import numpy as np
from gpflow import Parameter, kernels as gpk
from gpflow.likelihoods import Gaussian, Likelihood

from .. import priors
from ..bags.data import BagData
from ..bags.knowledge import CONTEXT
from ..bags.parts import is_composition
from ..kernels.terms import named, term
from ..kinds import KINDS
from ..likelihoods import LabelProportion
from ..likelihoods.targets import of_target
from ..priors import MOST_CURVES
from .covariates import with_strength

_LANDMARKS = 256  # through which an exact model sums the surface over many instances


def instance_features(bags: BagData, columns: list[str]) -> list[str]:
    """Choose the columns that get these terms: several numbers that the same instances have."""
    features = [name for name in bags.features if name in columns]
    together = bags.overlay is not None and not bags.spatial and not is_composition(bags)
    said = any(bags.knowledge.effects.get(name) == CONTEXT for name in features)
    return features if together and len(features) > 1 and not said else []


def instance_terms(bags: BagData, features: list[str], exact: bool) -> list[gpk.Kernel]:
    """Build a line along each feature, with a curve if they are few, and a surface over all."""
    dims, count = bags.column_dims(features), len(features)
    share, curves = priors.INSTANCE_LINE_SHARE.shared_by(count), []
    if count > MOST_CURVES:
        lines = [named(gpk.Linear(np.ones(count), dims), "lines")]
        share.set_on(lines[0].variance)
    else:
        lines = [term(gpk.Linear, f"{bags.columns[d]}_line", [d], share) for d in dims]
        turning = priors.INSTANCE_CURVE_LENGTHSCALE
        curves = [term(gpk.RBF, f"{bags.columns[d]}_curve", [d], lengthscale=turning) for d in dims]
    terms = with_strength(priors.INSTANCE_LINE_STRENGTH, lines)
    for curve in curves:
        terms += with_strength(priors.INSTANCE_CURVE_STRENGTH.shared_by(count), [curve])
    terms.append(_surface(dims))
    if KINDS.priors_for(bags.kinds.values()).pixel_noise and not bags.one_pixel_each:
        terms.append(_noise(bags, dims, exact))
    return terms


def _noise(bags: BagData, dims: list[int], exact: bool) -> gpk.Kernel:
    """Build the term for each instance's own noise.

    It starts as all of the bags' variance, or a rough surface would take that for a signal. No
    inducing point explains noise, so a variational model has `start_as_noise` for this.
    """
    noise = term(gpk.White, "pixel_noise", dims, priors.INSTANCE_NOISE_VARIANCE)
    if exact:
        layer = bags.marginal(dims)
        noise.variance.assign(len(bags) / np.sum(layer.shares**2 / layer.pixels))
    return noise


def start_as_noise(likelihood: Likelihood, bags: BagData) -> None:
    """Start each Gaussian likelihood at all of the bags' variance, if they get a surface."""
    for name in bags.kinds if instance_features(bags, list(bags.features)) else ():
        own = of_target(likelihood, name)
        if type(own) is Gaussian:
            cast(Parameter, own.variance).assign(1)


def _surface(dims: list[int]) -> gpk.Kernel:
    sizes, (strength, reach) = np.full(len(dims), sqrt(len(dims))), priors.INSTANCE_SURFACE_START
    lengths = priors.INSTANCE_SURFACE_LENGTHSCALE.times(sizes)
    surface = term(gpk.RBF, "surface", dims, lengthscale=lengths)
    surface.landmarks = _LANDMARKS
    surface.lengthscales.assign(reach * sizes)
    (product,) = with_strength(priors.INSTANCE_SURFACE_STRENGTH, [surface])
    product.kernels[0].variance.assign(strength)
    return product


def label_likelihood(bags: BagData) -> Likelihood | None:
    """Build the likelihood of one target, if it is each bag's share of instances with a label."""
    seen = bags.observed()
    if bags.spatial or seen.one_pixel_each or not KINDS[bags.kind].links[0].bounded:
        return None
    sizes = seen.exposure if seen.trials is None else seen.trials
    layer, labelled = next(iter(seen.layers.values())), seen.y * sizes
    is_each = np.array_equal(sizes, np.bincount(layer.bag, layer.pixels, len(seen)))
    if (
        not is_each
        or seen.standard_error is not None
        or np.abs(labelled - labelled.round()).max() > 0.01
    ):
        return None
    likelihood = LabelProportion(reads="exposure" if seen.trials is None else "trials")
    priors.LABEL_PRECISION.set_on(likelihood.precision)
    return likelihood
