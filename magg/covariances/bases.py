"""Finite bases in which one term's draws can be evaluated at any number of pixels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..arrays import Array, distinct
from ..bags.layer import Layer
from . import Term
from .context import Context
from .distances import profile_of
from .histogram import averaging
from .lattice import Lattice
from .surroundings import Surroundings

_CANDIDATES, _MOST_FEATURES, _TOLERANCE, _KNOTS = 2000, 512, 1e-9, 4096
ROWS = 2**14  # pixels evaluated at once


@dataclass
class _Table:
    """A function of one column, which spares a map's many tiles their calls of the kernel."""

    knots: Array  # [K], rising
    values: Array  # [K, G]
    reach: float  # how far from a knot it may be interpolated

    def at(self, x: Array) -> Array | None:
        if len(self.knots) < 2:
            return None
        left = (np.searchsorted(self.knots, x) - 1).clip(0, len(self.knots) - 2)
        past, short = x - self.knots[left], self.knots[left + 1] - x
        if np.minimum(np.abs(past), np.abs(short)).max() > self.reach:
            return None
        return (
            self.values[left]
            + (past / (past + short))[:, None] * np.diff(self.values, axis=0)[left]
        )


@dataclass
class Features:
    """k(x, landmarks) L^-T, with landmarks chosen by a pivoted Cholesky factorisation."""

    term: Term
    nodes: Array  # [G, D]
    inverse: Array  # L^-1, [G, G]
    complete: bool  # whether the features explain all of the kernel but its nugget
    table: _Table | None = None

    @classmethod
    def of(cls, term: Term, X: Array, rng: np.random.Generator) -> Features:
        X = X[distinct(np.zeros(len(X)), *X[:, list(term.dims)].T)[1]]
        along = X[:, term.dims[0]] if len(term.dims) == 1 else None
        if len(X) > _CANDIDATES:
            extremes = np.concatenate([X.argmin(axis=0), X.argmax(axis=0)])
            X = X[np.union1d(extremes, rng.choice(len(X), _CANDIDATES, replace=False))]
        K = term.kernel(X, X).numpy()
        L, pivots, rank, _ = linalg.lapack.dpstrf(K, tol=_TOLERANCE * K.max(), lower=True)
        kept = min(rank, _MOST_FEATURES)
        inverse = (
            linalg.solve_triangular(L[:kept, :kept], np.eye(kept), lower=True)
            if kept
            else L[:0, :0]
        )
        basis = cls(term, X[pivots[:kept] - 1], inverse, rank < _MOST_FEATURES)
        if along is not None and basis.complete and not term.is_noise():
            dense = len(along) > _KNOTS and not term.fixed([]).any()
            knots = np.linspace(along.min(), along.max(), _KNOTS) if dense else np.sort(along)
            knots = np.array([-1.0, 1.0]) if term.is_linear() else knots
            reach = np.inf if term.is_linear() else 0 if not dense else knots[1] - knots[0]
            basis.table = _Table(
                knots, np.column_stack(basis.at(term.widen(knots[:, None]))), reach
            )
        return basis

    def at(self, X: Array) -> tuple[Any, Array]:
        """The basis [N, G] at some pixels, and the variance [N] that it leaves out."""
        if self.table and (found := self.table.at(X[:, self.term.dims[0]])) is not None:
            return found[:, :-1], found[:, -1].clip(min=0)
        value, first = distinct(np.zeros(len(X)), *X[:, list(self.term.dims)].T)
        prior = self.term.kernel(X[first], full_cov=False).numpy()
        if not len(self.nodes):
            return np.empty((len(X), 0)), prior[value]
        features = self.term.kernel(X[first], self.nodes).numpy() @ self.inverse.T
        return features[value], (prior - np.einsum("ng,ng->n", features, features)).clip(min=0)[
            value
        ]

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((len(self.nodes), count))

    def coefficients(self, at_nodes: Array) -> Array:
        return self.inverse @ at_nodes


@dataclass
class Field:
    """A planar term's values at the nodes of a lattice."""

    term: Term
    lattice: Lattice
    noisy: bool = True  # whether the term varies between the nodes too
    complete: bool = True

    def __post_init__(self) -> None:
        planar = self.term.planar()
        assert planar is not None
        self.planar, self.nodes = planar, planar.inputs(self.lattice.nodes(), self.term.width)
        # The variance that interpolation loses, on average over a cell.
        same, side, diagonal = self.profile(np.array([0, 1, 2**0.5]))
        self._lost = max(same - (4 * same + 4 * side + diagonal) / 9, 0) * self.noisy

    def profile(self, distances: Array) -> Array:
        return profile_of(self.term, self.lattice, distances)

    def at(self, X: Array) -> tuple[Any, Array]:
        xy, slope = self.planar.split(self.term, X[:, list(self.term.dims)])
        return self.lattice.weights(xy, slope), self._lost * slope**2

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.lattice.draw(self.profile, count, rng)

    def coefficients(self, at_nodes: Array) -> Array:
        return at_nodes


@dataclass
class Design:
    """A basis that is given as a function of the pixels, and leaves no variance out."""

    matrix: Callable[[Array], Any]  # [N, G], dense or sparse

    def at(self, X: Array) -> tuple[Any, Array]:
        return self.matrix(X), np.zeros(len(X))


@dataclass
class ContextBasis:
    """A context's features. `table` can be changed once the coefficients are known."""

    context: Context
    table: Surroundings | None
    sd: Array  # [J, 1]: of each coefficient, a priori
    complete = True

    @classmethod
    def of(cls, term: Term, context: Context) -> ContextBasis:
        variance = term.kernel(context.anchors, full_cov=False).numpy()[:, None]
        return cls(context, context.fitted, variance**0.5)

    @property
    def nodes(self) -> Array:
        return self.context.anchors

    def at(self, X: Array) -> tuple[Any, Array]:
        return self.context.features(X, self.table).numpy(), np.zeros(len(X))

    def prior(self, count: int, rng: np.random.Generator) -> Array:
        return self.sd * rng.standard_normal((len(self.nodes), count))

    def coefficients(self, at_nodes: Array) -> Array:
        return at_nodes


Basis = Features | Field | ContextBasis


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
