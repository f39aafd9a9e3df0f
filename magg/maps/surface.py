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

from ..arrays import Array, distinct
from ..bags.data import BagData
from ..bags.layer import Layer
from ..covariances import Term, terms_of
from ..covariances.bases import Basis, Features, Field
from ..covariances.distances import DistanceTable, binned
from ..covariances.histogram import averaging
from ..covariances.inducing import terms_and_blocks
from ..covariances.lattice import Lattice
from ..covariances.terms import check_labels
from ..errors import InputError
from ..models import AggregatedGPR, DistributionGPR, MaxAndSmooth, VBAgg
from .chains import from_chains

Model = VBAgg | AggregatedGPR | MaxAndSmooth
ROWS = 2**14  # pixels evaluated at once
_MOST_NODES = 2**19


class Surface:
    """Column 0 of every result is the posterior mean, and the `draws` others are draws."""

    def __init__(
        self, model: Model, bags: BagData, draws: int, rng: np.random.Generator, antithetic: bool
    ) -> None:
        """`bags`, of one target and time, say where f will be wanted.

        With `antithetic`, draws come in antithetic pairs.
        """
        if len(bags.slices()) > 1:
            raise InputError(
                "Joint draws are of one target at one time. Use bags.select(target=, time=)."
            )
        if isinstance(model, DistributionGPR):
            raise InputError("Distribution regression has no values at pixels. Use AggregatedGPR.")
        self.model, self.draws, self._rng, self._antithetic = model, draws, rng, antithetic
        self._count = (draws + 1) // 2 if antithetic else draws
        self._direct: dict[int, Callable[[Array], Array]] = {}  # updates that no basis can hold
        self.bases: list[Basis] = []
        self.coefficients: list[Array] = []
        self._variances: dict[int, float] = {}  # by which the target and time multiply a basis
        self.dtype: Any = np.float64
        self.units = model.units.for_target(bags.response)
        if isinstance(model, MaxAndSmooth):
            self._mean = gpflow.functions.Zero()
            self.bases, self.coefficients = from_chains(model, bags.ids, draws, rng)
            return
        # Reading a Parameter takes milliseconds, and there are many chunks to come.
        self._kernel, self._mean = map(gpflow.utilities.freeze, (model.kernel, model.mean_function))
        self.bags = model.units.pixels(bags)
        self._labels, self._slice = bags.dims(*bags.labels), self.bags[:1].means()
        if isinstance(model, AggregatedGPR):
            self._from_responses(model)
        else:
            self._from_inducing(model)

    def round_to(self, dtype: Any) -> None:
        """Evaluate in this precision from now on."""
        self.coefficients, self.dtype = [c.astype(dtype) for c in self.coefficients], dtype

    def at(self, X: Array) -> tuple[Array, Array]:
        """f [N, 1 + draws] at pixels [N, D], and the variance [N] that varies pixel by pixel."""
        units = self.units
        f, leftover = self.standard(units.inputs(X))
        if units.scale != 1:
            f *= units.scale
        f += units.shift
        return f, units.scale**2 * leftover

    def standard(self, X: Array) -> tuple[Array, Array]:
        """`at`, from and to standard units."""
        found = [basis.at(X) for basis in self.bases]
        dense = [i for i, (weights, _) in enumerate(found) if isinstance(weights, np.ndarray)]
        ones = np.ones((1, 1 + self.draws), self.dtype)
        left = np.hstack([self._mean(X).numpy(), *(found[i][0] for i in dense)], dtype=self.dtype)
        f = left @ np.vstack([ones, *(self.coefficients[i] for i in dense)])
        for i in set(range(len(found))) - set(dense):
            f += found[i][0].astype(self.dtype) @ self.coefficients[i]
        for update in self._direct.values():
            f += update(X)
        return f, np.sum([self._variances.get(i, 1) * v for i, (_, v) in enumerate(found)], axis=0)

    def terms(self, X: Array) -> list[Array]:
        """Each term of the kernel at scaled pixels, in standard units."""
        parts = [b.at(X)[0] @ c for b, c in zip(self.bases, self.coefficients, strict=True)]
        return [f + self._direct[t](X) if t in self._direct else f for t, f in enumerate(parts)]

    def _from_inducing(self, model: VBAgg) -> None:
        model.structure(len(self.bags.columns), self.bags.overlay is not None)  # refuses misfits
        terms, blocks = terms_and_blocks(model.inducing_variable, self._kernel)
        check_labels(terms, self.bags)
        q_mu, q_sqrt = (part.numpy() for part in model.whitened_q())
        v, start = q_mu + q_sqrt @ self._normal(len(q_mu)), 0
        for block in blocks:
            Z, L, prior = block.Z.numpy(), block.cholesky().numpy(), np.zeros(())
            for t in block.terms:
                inner, outer = terms[t].split(self._labels)
                weights, leftover = self._add(inner, Z, None).at(Z)
                prior = prior + self._prior(outer, Z, weights, leftover[:, None])
            missed = v[start : start + len(Z)] - linalg.solve_triangular(L, prior, lower=True)
            alpha, start = linalg.solve_triangular(L.T, missed), start + len(Z)
            for t in block.terms:
                self._update(t, partial(terms[t].kernel, X2=Z), alpha)

    def _from_responses(self, model: AggregatedGPR) -> None:
        data, known, solver = model.summarised(), model.units.pixels(model.bags), model.factorised()
        if self.bags.columns != known.columns:
            raise InputError(
                f"These bags have the columns {self.bags.columns}. Give {known.columns}."
            )
        terms, gain = terms_of(self._kernel, len(known.columns)), data.gain.numpy()
        prior = np.sqrt(model.noise()) * self._normal(len(known))
        tables = [getattr(summary, "inner", summary) for summary in data.batch.terms]
        for term, table in zip(terms, tables, strict=True):
            inner, outer = term.split(self._labels)
            layer = _layer_of(inner, known)
            basis = self._add(inner, inner.widen(layer.values), getattr(table, "lattice", None))
            averages = over_bags(layer, basis.at, inner.widen)
            prior += gain * self._prior(outer, data.X.numpy(), *averages)
        alpha = gain * solver.solve(solver.error - prior).numpy()
        for t, (term, summary, table) in enumerate(
            zip(terms, data.batch.terms, tables, strict=True)
        ):
            basis, outer, pull = self.bases[t], term.split(self._labels)[1], alpha
            if not (isinstance(table, DistanceTable) and isinstance(basis, Field)):
                self._update(t, partial(summary.Kuf, term.kernel), alpha)
                continue
            if outer is not None:
                pull = np.zeros((len(table.layer), alpha.shape[1]))
                np.add.at(pull, summary.index, outer.kernel(data.X, self._slice).numpy() * alpha)
            painted = binned(basis.term, table.layer, basis.lattice).T @ pull
            self.coefficients[t] += basis.lattice.convolve(basis.profile, painted)

    def _add(self, term: Term, also: Array, lattice: Lattice | None) -> Basis:
        """A basis over the bags' pixels and some more."""
        X = np.vstack([also, term.widen(_layer_of(term, self.bags).values)])
        basis: Basis | None = None
        if (planar := term.planar()) and len(X) > 1000:
            xy, detail = X[:, list(planar.xy)], getattr(self.model, "detail", None)
            side = min(detail.lattice if detail else 400, int(2 * len(X) ** 0.5) + 16)
            lattice = lattice.covering(xy) if lattice else Lattice.over(xy, side)
            basis = Field(term, lattice) if lattice.size <= _MOST_NODES else None
        self.bases.append(basis or Features.of(term, X, self._rng))
        return self.bases[-1]

    def _prior(self, outer: Term | None, X: Array, weights: Any, leftover: Array) -> Array:
        """Prior draws of the last basis: kept for this target and time, returned for those in X.

        They are sums of independent fields, of which this target and time need only the first.
        """
        basis, root = self.bases[-1], _root(outer, np.vstack([self._slice, X]))
        prior = np.sqrt(leftover * (root[1:] ** 2).sum(axis=1, keepdims=True)) * self._normal(
            len(X)
        )
        for r, loadings in enumerate(root.T):
            field = self._with_mean(basis.prior(self._count, self._rng))
            prior += loadings[1:, None] * (weights @ field)
            if r == 0:
                field *= loadings[0]
                self.coefficients.append(field)
                self._variances[len(self.bases) - 1] = loadings[0] ** 2
        return prior

    def _update(self, t: int, cross: Callable[[Array], Any], alpha: Array) -> None:
        def update(X: Array) -> Array:
            X = X.copy()
            X[:, self._labels] = self._slice[:, self._labels]
            return np.vstack(
                [cross(X[i : i + ROWS]).numpy() @ alpha for i in range(0, len(X), ROWS)]
            )

        if not self.bases[t].complete:
            self._direct[t] = update
        elif len(self.bases[t].nodes):
            self.coefficients[t] += self.bases[t].coefficients(update(self.bases[t].nodes))

    def _normal(self, rows: int) -> Array:
        return self._with_mean(self._rng.standard_normal((rows, self._count)))

    def _with_mean(self, draws: Array) -> Array:
        both = [draws, -draws] if self._antithetic else [draws]
        return np.ascontiguousarray(np.hstack([0 * draws[:, :1], *both])[:, : 1 + self.draws])


def _root(term: Term | None, X: Array) -> Array:
    """R [N, r] with R R' = k(X), and only one entry in its first row."""
    if term is None:
        return np.ones((len(X), 1))
    label, first = distinct(*X[:, list(term.dims)].T)
    K = term.kernel(X[first]).numpy()
    lead = K[:, :1] / np.sqrt(max(K[0, 0], 1e-300))
    sizes, axes = np.linalg.eigh(K - lead * lead.T)
    kept = sizes > 1e-6 * K.max()
    return np.hstack([lead, axes[:, kept] * np.sqrt(sizes[kept])])[label]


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
