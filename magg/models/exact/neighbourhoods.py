"""The local model's posterior: an exact GP on the points around each tile of the plane."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputeCacheType
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.spatial import KDTree

from ...backend.copies import frozen
from ...covariances import Term, terms_of
from ...covariances.blocks import KernelBlocks, split_sum
from ...covariances.summaries import has_nugget
from ...tabular.rows import Array, distinct
from .gpr import ExactPosterior

_KEPT_BYTES = 2**30
_WORTH_COMPILING = 10**7  # values of the kernel, over all the neighbourhoods
_MOST_TABLED = 2**22  # values of the kernel
_AT_ONCE = 200  # inputs whose prior covariance is formed


class Neighbourhood(NamedTuple):
    rows: Array  # [n], with the tile's own points last
    L: Array  # [n, n]: the Cholesky factor of their covariance C
    alpha: Array  # [n]: C^-1 error

    def whiten(self, V: Array) -> Array:
        return linalg.solve_triangular(self.L, V, lower=True, check_finite=False)


class LocalPosterior(ExactPosterior):
    def __init__(self, model: Any, key: list[object]) -> None:
        self.key = key
        self.model, self._kernel = model, frozen(model.standard.kernel)
        self._X, self._error = model.summarised().X.numpy(), model._error().numpy()[:, 0]
        self._prior = self._kernel(self._X, full_cov=False).numpy()
        self._diagonal = self._prior + model.noise().numpy()[:, 0]
        self._terms = terms_of(self._kernel, len(model.bags.columns))
        self._places, self._size = model.places(self._X), model.neighbours
        whole = len(self._X) <= self._size
        self.tiles = tiles(self._places, self._size if whole else self._size * 3 // 8)
        self._tile = np.empty(len(self._X), int)
        for tile, rows in enumerate(self.tiles):
            self._tile[rows] = tile
        self._tree = KDTree(self._places)
        self._jit = len(self.tiles) * self._size**2 > _WORTH_COMPILING
        self._blocks = KernelBlocks(self._kernel, self._jit)
        self.neighbourhood = lru_cache(_KEPT_BYTES // (8 * self._size**2) + 1)(self._neighbourhood)

    def update_cache(self, precompute_cache: PrecomputeCacheType | str | None = None) -> None:
        vars(self).update(vars(self.model.posterior()))

    def standard(
        self, X: tf.Tensor, full_cov: bool = False, term: int | None = None
    ) -> MeanAndVariance:
        X, kernel = np.asarray(X), self.kernel(term)
        blocks = self._blocks if term is None else KernelBlocks(kernel, False)
        mean = np.zeros(len(X))
        variance = np.zeros((len(X), len(X))) if full_cov else kernel(X, full_cov=False).numpy()
        for rows, near in self._by_tile(X):
            cross = blocks.between(self._X[near.rows], X[rows])
            A = near.whiten(cross)
            mean[rows] = near.alpha @ cross
            if full_cov:
                variance[np.ix_(rows, rows)] = kernel(X[rows]) - A.T @ A
            else:
                variance[rows] = (variance[rows] - np.einsum("kn,kn->n", A, A)).clip(min=0)
        return tf.constant(mean[:, None]), tf.constant(
            variance[None] if full_cov else variance[:, None]
        )

    def term_means(self, X: Array) -> Array:
        """Return each term's posterior mean [terms, N], from and to standard units."""
        inputs = tf.TensorSpec([None, X.shape[1]], tf.float64)

        @tf.function(
            input_signature=[inputs, inputs, tf.TensorSpec([1, None], tf.float64)], autograph=False
        )
        def means(known: tf.Tensor, some: tf.Tensor, alpha: tf.Tensor) -> tf.Tensor:
            return tf.concat([alpha @ term.kernel(known, some) for term in self._terms], 0)

        by_term = np.empty((len(self._terms), len(X)))
        for rows, near in self._by_tile(X):
            by_term[:, rows] = means(self._X[near.rows], X[rows], near.alpha[None])
        return by_term

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """The values of C^-1 error and of C^-1's diagonal, each in its point's neighbourhood."""
        alpha, precision = np.empty((2, len(self._X)))
        for tile, members in enumerate(self.tiles):
            near, last = self.neighbourhood(tile), slice(-len(members), None)
            inverse = linalg.lapack.dtrtri(near.L[last, last], lower=True)[0]
            alpha[members] = near.alpha[last]
            precision[members] = (np.tril(inverse) ** 2).sum(axis=0)
        return alpha, precision

    def hides_noise(self) -> bool:
        """Whether any is inside a term that is not all noise. `at_own_points` would miss that."""
        return any(has_nugget(term, self._X) for term in self._terms if not term.is_noise())

    def at_own_points(self) -> tuple[Array, Array]:
        """Predict at the fitted points, in standard units, from what is `left_out`."""
        alpha, precision = self.left_out
        noisy = (term.kernel(self._X, full_cov=False) for term in self._terms if term.is_noise())
        unshared = (
            self._diagonal - self._prior + np.sum([*noisy], axis=0)
        )  # all that no other point shares
        explained = self._diagonal - 2 * unshared + unshared**2 * precision
        return self._error - unshared * alpha, (self._prior - explained).clip(min=0)

    def contrasts(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The means and variances [F, N] of `weights` [F, V] times f at inputs [V, N, D].

        The V inputs are at one place. Noise on pixels is left out. Tiles are blended as a
        product of experts, with powers that fall smoothly to 0 one radius beyond each.
        """
        (count, size, width), places = X.shape, self.model.places(X[0])
        X = X.transpose(1, 0, 2)
        prior = np.empty((size, len(weights)))
        step = _AT_ONCE // count or 1
        for start in range(0, size, step):
            some = X[start : start + step].reshape(-1, width)
            K = self._blocks.between(some, some).reshape(-1, count, len(some) // count, count)
            prior[start : start + step] = np.einsum("fv,nvnw,fw->nf", weights, K, weights)
        total, nearest = np.zeros((3, size, len(weights))), self._tree.query(places)[0]
        between = self._contrasting(X, weights)
        for tile, members in enumerate(self.tiles):
            beyond = KDTree(self._places[members]).query(places)[0] - nearest
            radius = np.sqrt(self._places[members].var(axis=0).sum())
            share = (1 - beyond / max(radius, 1e-12)).clip(min=0)
            for rows in np.array_split(np.flatnonzero(share), np.count_nonzero(share) // 1000 + 1):
                if len(rows):
                    near = self.neighbourhood(tile)
                    cross = between(near.rows, rows)
                    mean = (near.alpha @ cross).reshape(len(rows), -1)
                    explained = (near.whiten(cross) ** 2).sum(axis=0).reshape(mean.shape)
                    precision = 1 / (prior[rows] - explained).clip(min=1e-100)
                    moments = np.array([np.ones(mean.shape), precision, precision * mean])
                    total[:, rows] += (share**2 * (3 - 2 * share))[rows, None] * moments
        return (total[2] / total[1]).T, (total[0] / total[1]).T

    def _contrasting(self, X: Array, weights: Array) -> Callable[[Array, Array], Array]:
        """The covariances [n, N * F] of some fitted points with some contrasts at inputs [., V, D].

        Kernels that read no place are often the same for all contrasts, and are evaluated once.
        """
        count, width = X.shape[1:]
        space = set(self.model.bags.space_dims)
        others, placed = split_sum(
            self._kernel, lambda k: space.isdisjoint(Term.from_kernel(k, width).dims)
        )
        rest = np.delete(X, list(space), axis=2).reshape(len(X), -1)
        kind, first = distinct(np.zeros(len(X)), *rest.T)
        blocks, table = self._blocks, None
        if others and placed and len(self._X) * len(first) * count <= _MOST_TABLED:
            blocks = KernelBlocks(gpflow.kernels.Sum(placed), self._jit)
            table = gpflow.kernels.Sum(others)(self._X, X[first].reshape(-1, width)).numpy()
            table = table.reshape(len(self._X), -1, count) @ weights.T

        def between(known: Array, some: Array) -> Array:
            cross = blocks.between(self._X[known], X[some].reshape(-1, width))
            cross = (cross.reshape(-1, count) @ weights.T).reshape(len(known), len(some), -1)
            if table is not None:
                cross += table[known].take(kind[some], axis=1)
            return cross.reshape(len(known), -1)

        return between

    def groups(self, X: tf.Tensor) -> list[Array]:
        tile = self._tile_of(X)
        return [np.flatnonzero(tile == t) for t in np.unique(tile)]

    def kernel(self, term: int | None) -> gpflow.kernels.Kernel:
        return self._kernel if term is None else self._terms[term].kernel

    def _by_tile(self, X: Array) -> Iterator[tuple[Array, Neighbourhood]]:
        tile = self._tile_of(X)
        return (
            (np.flatnonzero(tile == t), self.neighbourhood(t)) for t in np.unique(tile).tolist()
        )

    def _tile_of(self, X: ArrayLike) -> Array:
        return self._tile[self._tree.query(self.model.places(X))[1]]

    def _neighbourhood(self, tile: int) -> Neighbourhood:
        members = self.tiles[tile]
        rows = np.concatenate([self._around(members), members])
        C = self._blocks.between(self._X[rows], self._X[rows], lower=True)
        np.fill_diagonal(C, self._diagonal[rows])
        L = linalg.cholesky(C.T, overwrite_a=True, check_finite=False).T  # as LAPACK lays it out
        alpha = linalg.cho_solve((L.T, False), self._error[rows], check_finite=False)
        return Neighbourhood(rows, L, alpha)

    def _around(self, members: Array) -> Array:
        """Choose the other points of a tile's neighbourhood: those nearest to any of its own."""
        places, count = self._places[members], min(self._size, len(self._X))
        # So many lie within this reach of one of its points, so none is needed from further off.
        reach = 1.001 * self._tree.query(places[0], [count])[0][0]
        beside = np.abs(self._places - self._places.clip(places.min(0), places.max(0)))
        near = np.setdiff1d(np.flatnonzero(beside.max(axis=1) <= reach), members)
        away = KDTree(places).query(self._places[near])[0]
        return near[np.argsort(away, kind="stable")[: count - len(members)]]


def tiles(places: Array, most: int) -> list[Array]:
    """Halve places along their longer side, into compact sets of nearly `most` or fewer."""

    def cut(rows: Array, count: int) -> list[Array]:
        if count == 1:
            return [rows]
        along = places[rows][:, places[rows].std(axis=0).argmax()]
        rows, half = rows[np.argsort(along, kind="stable")], count // 2
        middle = len(rows) * half // count
        return cut(rows[:middle], half) + cut(rows[middle:], count - half)

    return cut(np.arange(len(places)), -(-len(places) // most))
