"""Joint posterior draws of f, as functions, by Matheron's rule.

A draw is a prior draw plus the kriging of what that draw misses: the inducing values, or in the
exact model the responses. The cost is linear in the pixels.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import gpflow
import numpy as np
from scipy import linalg

from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.ragged import Array
from ..covariances import Term, terms_of
from ..covariances.distances import DistanceTable, binned
from ..covariances.histogram import averaging
from ..covariances.inducing import terms_and_blocks
from ..covariances.lattice import Lattice
from ..errors import InputError
from ..models import AggregatedGPR, DistributionGPR, MaxAndSmooth, VBAgg
from .bases import Basis, Features, Field
from .chains import from_chains

Model = VBAgg | AggregatedGPR | MaxAndSmooth
ROWS = 2**14  # pixels evaluated at once
_MOST_NODES = 2**19


class Surface:
    """Column 0 of every result is the posterior mean, and the `draws` others are draws."""

    def __init__(
        self, model: Model, bags: BagData, draws: int, rng: np.random.Generator, mirrored: bool
    ) -> None:
        """`bags` say where f will be wanted. With `mirrored`, draws come in antithetic pairs."""
        if isinstance(model, DistributionGPR):
            raise InputError("Distribution regression has no values at pixels. Use AggregatedGPR.")
        self.model, self.draws, self._rng, self._mirrored = model, draws, rng, mirrored
        self._count = (draws + 1) // 2 if mirrored else draws
        self._direct: list[Callable[[Array], Array]] = []  # updates that no basis can hold
        self.bases: list[Basis] = []
        self.coefficients: list[Array] = []
        if isinstance(model, MaxAndSmooth):
            self._mean = gpflow.functions.Zero()
            self.bases, self.coefficients = from_chains(model, bags.ids, draws, rng)
            return
        # Reading a Parameter takes milliseconds, and there are many chunks to come.
        self._kernel, self._mean = map(gpflow.utilities.freeze, (model.kernel, model.mean_function))
        self.bags = model.units.pixels(bags)
        if isinstance(model, AggregatedGPR):
            self._from_responses(model)
        else:
            self._from_inducing(model)

    def at(self, X: Array) -> tuple[Array, Array]:
        """f [N, 1 + draws] at pixels [N, D], and the variance [N] that varies pixel by pixel."""
        units = self.model.units
        f, leftover = self.standard(units.inputs(X))
        f *= units.scale
        f += units.shift
        return f, units.scale**2 * leftover

    def standard(self, X: Array) -> tuple[Array, Array]:
        """`at`, from and to standard units."""
        found = [basis.at(X) for basis in self.bases]
        dense = [i for i, (weights, _) in enumerate(found) if isinstance(weights, np.ndarray)]
        ones = np.ones((1, 1 + self.draws))
        left = np.hstack([self._mean(X).numpy(), *(found[i][0] for i in dense)])
        f = left @ np.vstack([ones, *(self.coefficients[i] for i in dense)])
        for i in set(range(len(found))) - set(dense):
            f += found[i][0] @ self.coefficients[i]
        for update in self._direct:
            f += update(X)
        return f, np.sum([leftover for _, leftover in found], axis=0)

    def _from_inducing(self, model: VBAgg) -> None:
        model.summarise(self.bags[:1])  # refuses bags that do not suit the model
        terms, blocks = terms_and_blocks(model.inducing_variable, self._kernel)
        q_mu, q_sqrt = (part.numpy() for part in model.whitened_q())
        v, start = q_mu + q_sqrt @ self._normal(len(q_mu)), 0
        for block in blocks:
            Z, L, prior = block.Z.numpy(), block.cholesky().numpy(), 0
            for t in block.terms:
                self._add(terms[t], Z, None)
                weights, leftover = self.bases[t].at(Z)
                prior += weights @ self.coefficients[t] + leftover[:, None] ** 0.5 * self._normal(
                    len(Z)
                )
            missed = v[start : start + len(Z)] - linalg.solve_triangular(L, prior, lower=True)
            alpha, start = linalg.solve_triangular(L.T, missed), start + len(Z)
            for t in block.terms:
                self._update(t, partial(terms[t].kernel, X2=Z), alpha)

    def _from_responses(self, model: AggregatedGPR) -> None:
        data, known = model.summarised(), model.units.pixels(model.bags)
        if self.bags.columns != known.columns:
            raise InputError(
                f"These bags have the columns {self.bags.columns}. Give {known.columns}."
            )
        terms = terms_of(self._kernel, len(known.columns))
        observed = model.observations(data.batch.responses)
        gain, noise = observed.gain.numpy(), model.likelihood.variance_at(observed.X).numpy()
        prior = np.sqrt(noise) * self._normal(len(known))
        for t, (term, summary) in enumerate(zip(terms, data.batch.terms, strict=True)):
            layer = _layer_of(term, known)
            self._add(term, term.widen(layer.values), getattr(summary, "lattice", None))
            weights, leftover = over_bags(layer, self.bases[t].at, term.widen)
            prior += gain * (
                weights @ self.coefficients[t] + leftover**0.5 * self._normal(len(known))
            )
        L, error = (part.numpy() for part in model.factorised())
        alpha = gain * linalg.cho_solve((L, True), error - prior)
        for t, (term, summary) in enumerate(zip(terms, data.batch.terms, strict=True)):
            basis = self.bases[t]
            if isinstance(summary, DistanceTable) and isinstance(basis, Field):
                painted = binned(term, summary.layer, basis.lattice).T @ alpha
                self.coefficients[t] += basis.lattice.convolve(basis.profile, painted)
            else:
                self._update(t, partial(summary.Kuf, term.kernel), alpha)

    def _add(self, term: Term, also: Array, lattice: Lattice | None) -> None:
        """A basis over the bags' pixels and some more, holding prior draws."""
        X = np.vstack([also, term.widen(_layer_of(term, self.bags).values)])
        basis: Basis | None = None
        if (planar := term.planar()) and len(X) > 1000:
            xy, side = (
                X[:, list(planar.xy)],
                getattr(getattr(self.model, "detail", None), "lattice", 400),
            )
            lattice = lattice.covering(xy) if lattice else Lattice.over(xy, side)
            basis = Field(term, lattice) if lattice.size <= _MOST_NODES else None
        basis = basis or Features.of(term, X, self._rng)
        self.bases.append(basis)
        self.coefficients.append(self._with_mean(basis.prior(self._count, self._rng)))

    def _update(self, t: int, cross: Callable[[Array], Any], alpha: Array) -> None:
        def update(X: Array) -> Array:
            return np.vstack(
                [cross(X[i : i + ROWS]).numpy() @ alpha for i in range(0, len(X), ROWS)]
            )

        if not self.bases[t].complete:
            self._direct.append(update)
        elif len(self.bases[t].nodes):
            self.coefficients[t] += self.bases[t].coefficients(update(self.bases[t].nodes))

    def _normal(self, rows: int) -> Array:
        return self._with_mean(self._rng.standard_normal((rows, self._count)))

    def _with_mean(self, draws: Array) -> Array:
        both = [draws, -draws] if self._mirrored else [draws]
        return np.ascontiguousarray(np.hstack([0 * draws[:, :1], *both])[:, : 1 + self.draws])


def _layer_of(term: Term, bags: BagData) -> Layer:
    if not term.is_linear():
        return bags.marginal(term.dims)
    count, means = len(bags), bags.means()[:, list(term.dims)]
    layer = Layer.from_rows(np.arange(count), count, means, np.ones(count), ())
    return replace(layer, columns=tuple(bags.columns[d] for d in term.dims))


def over_bags(
    layer: Layer, at: Callable[[Array], tuple[Any, Array]], widen: Callable[[Array], Array]
) -> tuple[Any, Array]:
    """The bags' averages [B, G] of what `at` gives, and the variance [B, 1] of its leftover's."""
    average, total, variance = averaging(layer).tocsc(), 0, np.zeros(len(layer))
    for start in range(0, len(layer.values), 8 * ROWS):
        rows = slice(start, start + 8 * ROWS)
        values, leftover = at(widen(layer.values[rows]))
        total = total + average[:, rows] @ values
        variance += average[:, rows] @ (leftover * layer.shares[rows] / layer.pixels[rows])
    return total, variance[:, None]
