"""The bases and draws of a max-and-smooth model. Each draw has its own variance and range."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array
from ..errors import InputError, listed
from ..models import MaxAndSmooth


@dataclass
class Design:
    model: MaxAndSmooth

    def at(self, X: Array) -> tuple[Any, Array]:
        return self.model.design(X), np.zeros(len(X))


@dataclass
class Nodes:
    model: MaxAndSmooth

    def at(self, X: Array) -> tuple[Any, Array]:
        assert self.model.field is not None
        units, dims = self.model.units, self.model.bags.dims(*self.model.bags.spatial)
        xy = X[:, dims] * units.spread[dims] + units.centre[dims]
        return self.model.field.lattice.weights(xy, np.ones(len(X))).astype(np.float32), np.zeros(
            len(X)
        )


def from_chains(
    model: MaxAndSmooth, ids: Array, draws: int, rng: np.random.Generator
) -> tuple[list[Any], list[Array]]:
    """The mean in column 0 averages every draw of the chains; `draws` of them get a whole field."""
    if strays := set(ids) - set(model.bags.ids):
        raise InputError(
            f"The model was not built with these bags: {listed(strays)}. Include them."
        )
    beta, eta, variance, which = model.pooled
    picked = rng.choice(len(beta), draws, replace=draws > len(beta))
    coefficients = np.column_stack([beta.mean(axis=0), beta[picked].T])
    if model.field is None:
        return [Design(model)], [coefficients]
    lattice, H = model.field.lattice, model.field.shares[model.known]
    fields = np.zeros((1 + draws, lattice.size), np.float32)
    for r in np.unique(which):
        profile, Sigma = model.field.profile(r), model.covariances[r][model.known][:, model.known]
        kriging = linalg.pinvh(Sigma, rtol=1e-9)
        share = eta[which == r].sum(axis=0) / len(eta)
        fields[0] += lattice.convolve(profile, H.T @ (kriging @ share[:, None]))[:, 0]
        own = np.flatnonzero(which[picked] == r)
        for some in np.array_split(own, len(own) // 24 + 1) if len(own) else []:
            prior = lattice.draw(profile, len(some), rng) * np.sqrt(variance[picked[some]])
            missed = eta[picked[some]].T - H @ prior
            fields[1 + some] = (prior + lattice.convolve(profile, H.T @ (kriging @ missed))).T
    return [Design(model), Nodes(model)], [coefficients, np.ascontiguousarray(fields.T)]
