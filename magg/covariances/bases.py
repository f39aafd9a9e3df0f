"""Finite bases in which one term's draws can be evaluated at any number of pixels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from gpflow import kernels as gpk
from scipy import linalg, sparse

from ..bags.layer import Layer
from ..kernels import Categorical
from ..protocols.expansion import Lookup, Part
from ..tabular.rows import Array, Matrix, distinct, has_more_distinct
from . import Term
from .context import Context
from .distances import profile_of
from .histogram import averaging
from .lattice import Lattice
from .surroundings import Surroundings
from .terms import evaluated

_CANDIDATES, _MOST_FEATURES, _TOLERANCE, _KNOTS = 2000, 512, 1e-9, 4096
_FEW = 256  # candidates, for a smooth curve
ROWS = 2**14  # pixels evaluated at once


@dataclass
class _Table:
    """A function of one column, which spares a map's many tiles their calls of the kernel."""

    knots: Array  # [K], rising
    values: Array  # [K, G + 1]: the features, and the variance that they leave
    even: bool  # whether the knots are at even steps, and are interpolated; else they are all

    def weights(self, x: Array) -> tuple[sparse.csr_array, Array]:
        """The matrix [N, K] that reads it, and which of the values lie off it [N]."""
        count, (first, last) = len(self.knots), self.knots[[0, -1]]
        if self.even:
            place = (x - first) * ((count - 1) / (last - first))
            left = place.clip(0, count - 2).astype(np.int64)
            past, off = place - left, np.abs(place - (count - 1) / 2) > (count + 1) / 2
            index, weights = np.column_stack([left, left + 1]), np.column_stack([1 - past, past])
        else:
            index = np.searchsorted(self.knots, x).clip(max=count - 1)[:, None]
            off, weights = self.knots[index[:, 0]] != x, np.ones(index.shape)
        weights[off], starts = 0, np.arange(0, index.size + 1, index.shape[1])
        return sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(x), count)), off


@dataclass
class Features:
    """A term's basis k(x, landmarks) L^-T, with landmarks from a pivoted Cholesky factor."""

    term: Term
    nodes: Array  # [G, D]
    inverse: Array  # L^-1, [G, G]
    complete: bool  # whether the features explain all of the kernel but its nugget
    table: _Table | None = None

    @classmethod
    def for_term(cls, term: Term, X: Array, rng: np.random.Generator) -> Features:
        values = X[:, list(term.dims)]
        if not (dense := has_more_distinct(values, _KNOTS) and not term.fixed([]).any()):
            X = X[distinct(np.zeros(len(X)), *values.T)[1]]
            dense = len(X) > _KNOTS and not term.fixed([]).any()
        if len(term.dims) != 1 or term.is_noise() or term.is_linear():
            return cls._pivoted(term, X, rng)
        knots = (
            np.linspace(values.min(), values.max(), _KNOTS)
            if dense
            else np.sort(X[:, term.dims[0]])
        )
        # A smooth curve needs few landmarks, and they are found among few candidates.
        few = knots[np.linspace(0, len(knots) - 1, _FEW).astype(int), None]
        is_long = len(knots) > 2 * _FEW and not term.fixed([]).any()
        basis = cls._pivoted(term, term.widen(few), rng) if is_long else None
        if basis is None or len(basis.nodes) > _FEW // 4:
            basis = cls._pivoted(term, X, rng)
        if basis.complete:
            basis.table = _Table(
                knots, np.column_stack(basis.at(term.widen(knots[:, None]))), dense
            )
        return basis

    @classmethod
    def _pivoted(cls, term: Term, X: Array, rng: np.random.Generator) -> Features:
        if len(X) > _CANDIDATES:
            extremes = np.concatenate([X.argmin(axis=0), X.argmax(axis=0)])
            X = X[np.union1d(extremes, rng.choice(len(X), _CANDIDATES, replace=False))]
        if term.is_noise():
            return cls(term, X[:0], np.empty((0, 0)), True)
        K = evaluated(term.kernel, X, X).numpy()
        L, pivots, rank, _ = linalg.lapack.dpstrf(K, tol=_TOLERANCE * K.max(), lower=True)
        kept = min(rank, _MOST_FEATURES)
        inverse = (
            linalg.solve_triangular(L[:kept, :kept], np.eye(kept), lower=True)
            if kept
            else L[:0, :0]
        )
        return cls(term, X[pivots[:kept] - 1], inverse, rank < _MOST_FEATURES)

    def at(self, X: Array) -> tuple[Matrix, Array]:
        """The basis [N, G] at some pixels, and the variance [N] that it leaves out."""
        value, first = distinct(np.zeros(len(X)), *X[:, list(self.term.dims)].T)
        prior = evaluated(self.term.kernel, X[first], full_cov=False).numpy()
        if not len(self.nodes):
            return np.empty((len(X), 0)), prior[value]
        features = evaluated(self.term.kernel, X[first], self.nodes).numpy() @ self.inverse.T
        return features[value], (prior - np.einsum("ng,ng->n", features, features)).clip(min=0)[
            value
        ]

    def part(self, coefficients: Array) -> Part:
        """Return the term's draws as a part: a line or a table, where that spares the kernel."""
        dims, table = list(self.term.dims), self.table
        if self.term.is_linear() and self.complete:
            slopes = self.at(self.term.widen(np.eye(len(dims) or 1, len(dims))))[0] @ coefficients
            if not dims:
                return Part(lambda X: Lookup(np.ones((len(X), 1))), slopes)
            return Part(lambda X: Lookup(X[:, dims]), slopes)
        if [type(factor.kernel) for factor in self.term.factors()] == [gpk.White]:
            noise = self.at(np.zeros((1, self.term.width)))[1]
            return Part(lambda X: Lookup(leftover=noise))
        if table is None:
            return Part(lambda X: Lookup(*self.at(X)), coefficients)

        def at(X: Array) -> Lookup:
            weights, off = table.weights(X[:, dims[0]])
            leftover = (weights @ table.values[:, -1]).clip(min=0)
            if not off.any():
                return Lookup(weights, leftover)
            given = np.zeros((len(X), coefficients.shape[1]))
            features, leftover[off] = self.at(X[off])
            given[off] = features @ coefficients
            return Lookup(weights, leftover, given)

        return Part(at, table.values[:, :-1] @ coefficients)

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((len(self.nodes), count))

    def coefficients(self, at_nodes: Array) -> Array:
        return self.inverse @ at_nodes


@dataclass
class Classes:
    """The effects of a column's classes, where they are too many for `Features` to find."""

    term: Term
    nodes: Array  # [G, D], by rising code
    sd: Array  # [G]
    complete = True

    @classmethod
    def for_term(cls, term: Term, X: Array) -> Classes | None:
        if [type(f.kernel) for f in term.factors()] != [Categorical] or len(term.dims) > 1:
            return None
        codes = np.sort(pd.unique(X[:, term.dims[0]]))
        if len(codes) < _MOST_FEATURES:
            return None
        nodes = term.widen(codes[:, None])
        return cls(term, nodes, np.sqrt(term.kernel(nodes, full_cov=False).numpy()))

    def at(self, X: Array) -> tuple[Matrix, Array]:
        """A class that is not among its nodes is left out, with all of its variance."""
        (column,), leftover = self.term.dims, np.zeros(len(X))
        weights, off = _Table(self.nodes[:, column], self.sd, False).weights(X[:, column])
        if off.any():
            leftover[off] = evaluated(self.term.kernel, X[off], full_cov=False)
        return weights, leftover

    def part(self, coefficients: Array) -> Part:
        return Part(lambda X: Lookup(*self.at(X)), coefficients)

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.sd[:, None] * rng.standard_normal((len(self.nodes), count))

    def coefficients(self, at_nodes: Array) -> Array:
        return at_nodes


@dataclass
class Field:
    """A planar term's values at the nodes of a lattice."""

    term: Term
    lattice: Lattice
    complete: bool = True

    def __post_init__(self) -> None:
        planar = self.term.planar()
        assert planar is not None
        self.planar = planar
        # The variance that interpolation loses, on average over a cell.
        same, side, diagonal = self.profile(np.array([0, 1, 2**0.5]))
        self._lost = max(same - (4 * same + 4 * side + diagonal) / 9, 0)

    @property
    def nodes(self) -> Array:
        return self.planar.inputs(self.lattice.nodes(), self.term.width)

    def profile(self, distances: Array) -> Array:
        return profile_of(self.term, self.lattice, distances)

    def at(self, X: Array) -> tuple[Matrix, Array]:
        xy, slope = self.planar.split(self.term, X[:, list(self.term.dims)])
        return self.lattice.weights(xy, slope), self._lost * slope**2

    def part(self, coefficients: Array) -> Part:
        return Part(lambda X: Lookup(*self.at(X)), coefficients)

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.lattice.draw(self.profile, count, rng)

    def coefficients(self, at_nodes: Array) -> Array:
        return at_nodes


@dataclass
class GivenBasis:
    """A basis that is given as a function of the pixels, and leaves no variance out."""

    matrix: Callable[[Array], Matrix]  # [N, G], dense or sparse

    def at(self, X: Array) -> tuple[Matrix, Array]:
        return self.matrix(X), np.zeros(len(X))

    def part(self, coefficients: Array) -> Part:
        return Part(lambda X: Lookup(self.matrix(X)), coefficients)


@dataclass
class ContextBasis:
    """A context's features. `table` can be changed once the coefficients are known."""

    context: Context
    table: Surroundings | None
    sd: Array  # [J, 1]: of each coefficient, a priori
    complete = True

    @classmethod
    def for_term(cls, term: Term, context: Context) -> ContextBasis:
        variance = evaluated(term.kernel, context.anchors, full_cov=False).numpy()[:, None]
        return cls(context, context.fitted, variance**0.5)

    @property
    def nodes(self) -> Array:
        return self.context.anchors

    def at(self, X: Array) -> tuple[Matrix, Array]:
        return self.context.on_host(X, self.table), np.zeros(len(X))

    def part(self, coefficients: Array) -> Part:
        return Part(lambda X: Lookup(self.context.on_host(X, self.table)), coefficients)

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.sd * rng.standard_normal((len(self.nodes), count))

    def coefficients(self, at_nodes: Array) -> Array:
        return at_nodes


Basis = Features | Classes | Field | ContextBasis


def over_bags(
    layer: Layer, at: Callable[[Array], tuple[Matrix, Array]], widen: Callable[[Array], Array]
) -> tuple[Matrix, Array]:
    """The bags' averages [B, G] of what `at` gives, and the variance [B, 1] of its leftover's."""
    average, total, variance = averaging(layer).tocsc(), 0, np.zeros(len(layer))
    for start in range(0, len(layer.values), 8 * ROWS):
        rows = slice(start, start + 8 * ROWS)
        values, leftover = at(widen(layer.values[rows]))
        total = total + average[:, rows] @ values
        variance += average[:, rows] @ (leftover * layer.shares[rows] / layer.pixels[rows])
    return total, variance[:, None]
