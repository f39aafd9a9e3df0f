"""The first release's default kernel, which its checkpoints need to go on.

The order of its terms and what is fixed in them are format 1. No new fit uses it.
"""

from functools import partial
from math import sqrt

from gpflow import kernels as gpk

from .. import priors
from ..bags.data import BagData
from ..kernels import Categorical
from ..kernels.varying import Column
from ..kinds import KINDS
from ..priors import LogNormal
from ..protocols.methods import varying_columns
from .classes import rare_class_weights
from .covariates import has_vectors
from .kernel import Varying, assembled, in_space
from .terms import named, term

_MOST_CURVES, _MOST_SLOPES = 12, 2  # with more covariates than this, none gets such a term
_PIXEL_NOISE = LogNormal(mode=0.005, spread=1.5)


def first_default_kernel(bags: BagData, exact: bool, varying: Varying) -> gpk.Kernel:
    """For regions."""
    slopes, groups = varying_columns(bags, varying), _groups(bags)
    space = in_space(bags, exact, slopes, _PIXEL_NOISE)
    if space and exact and bags.overlay is not None and len(groups) <= _MOST_SLOPES:
        for name in (c for c in groups if c in bags.columns and c not in slopes.get("space", [])):
            xy, variance = bags.space_dims, LogNormal(mode=0.05 / len(groups), spread=1.5)
            field = term(gpk.Matern12, "slope", xy, variance, priors.SLOPE_LENGTHSCALE)
            space.append(named(field * Column(bags.columns.index(name)), f"{name}_slope"))
    return assembled(bags, slopes, {"covariates": _effects(bags, groups), "space": space})


def _groups(bags: BagData) -> dict[str, list[int]]:
    groups = {}
    for name, layer in bags.layers.items():
        plain = [c for c in layer.columns if c in bags.features]
        if len(plain) > 1 and has_vectors(bags):
            groups[name] = bags.dims(*plain)
        else:
            groups |= {column: [bags.columns.index(column)] for column in plain}
    return groups


def _effects(bags: BagData, groups: dict[str, list[int]]) -> list[gpk.Kernel]:
    linked, terms = any(KINDS[kind].linked for kind in bags.kinds), []
    for name in bags.categorical:
        weights = rare_class_weights(bags, name, floor=0.15) if linked else None
        variance = LogNormal(mode=2.0 if linked else 0.3, spread=1.5)
        family = partial(Categorical, weights=weights)
        terms.append(term(family, f"{name}_classes", bags.dims(name), variance))
    for name, dims in groups.items():
        line = LogNormal(mode=0.5 / len(groups) / len(dims), spread=1.5)
        curve = LogNormal(mode=0.1 / len(groups), spread=1.5 if linked else 3.0)
        reach = LogNormal(mode=1.5 * sqrt(len(dims)), spread=0.4 if linked else 1.0)
        terms.append(term(gpk.Linear, f"{name}_line", dims, line))
        if len(groups) <= _MOST_CURVES:
            terms.append(term(gpk.RBF, f"{name}_curve", dims, curve, reach))
    return terms
