"""The covariates' terms in the first release's default, which its checkpoints need to go on.

Their order, their names and what is fixed in them are format 1. No new fit uses them.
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
from .classes import rare_class_weights
from .covariates import has_vectors
from .terms import named, term

_MOST_CURVES, _MOST_SLOPES = 12, 2  # with more covariates than this, none gets such a term


class FirstCovariateTerms:
    def __init__(self, bags: BagData) -> None:
        self.bags, self.groups = bags, dict[str, list[int]]()
        for name, layer in bags.layers.items():
            plain = [c for c in layer.columns if c in bags.features]
            if len(plain) > 1 and has_vectors(bags):
                self.groups[name] = bags.dims(*plain)
            else:
                self.groups |= {column: [bags.columns.index(column)] for column in plain}

    def effects(self) -> list[gpk.Kernel]:
        bags, count, terms = self.bags, len(self.groups), []
        linked = any(KINDS[kind].linked for kind in bags.kinds)
        for name in bags.categorical:
            weights = rare_class_weights(bags, name, floor=0.15) if linked else None
            variance = LogNormal(mode=2.0 if linked else 0.3, spread=1.5)
            family = partial(Categorical, weights=weights)
            terms.append(term(family, f"{name}_classes", bags.dims(name), variance))
        for name, dims in self.groups.items():
            line = LogNormal(mode=0.5 / count / len(dims), spread=1.5)
            curve = LogNormal(mode=0.1 / count, spread=1.5 if linked else 3.0)
            reach = LogNormal(mode=1.5 * sqrt(len(dims)), spread=0.4 if linked else 1.0)
            terms.append(term(gpk.Linear, f"{name}_line", dims, line))
            if count <= _MOST_CURVES:
                terms.append(term(gpk.RBF, f"{name}_curve", dims, curve, reach))
        return terms

    def slopes(self, asked: list[str]) -> list[gpk.Kernel]:
        bags, count, terms = self.bags, len(self.groups), []
        for name in self.groups if count <= _MOST_SLOPES else ():
            if name in bags.columns and name not in asked:
                xy, variance = bags.dims(*bags.spatial), LogNormal(mode=0.05 / count, spread=1.5)
                field = term(gpk.Matern12, "slope", xy, variance, priors.SLOPE_LENGTHSCALE)
                terms.append(named(field * Column(bags.columns.index(name)), f"{name}_slope"))
        return terms
