"""Gaussian points too many for one matrix, whose detail is too fine for inducing points."""

from __future__ import annotations

from functools import lru_cache
from types import MappingProxyType
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputeCacheType
from scipy.spatial import KDTree

from ...arrays import Array
from ...bags.data import BagData
from ...covariances import terms_of
from ...errors import InputError
from ...kinds import KINDS
from ...protocols import Mappable, Objective, unsupported
from .gpr import AggregatedGPR, ExactPosterior
from .solvers import Dense, Solver, condition

_BLOCK, _MOST_BLOCKS = 160, 32
_KEPT_BYTES = 2**30


class LocalGPR(AggregatedGPR):
    """An exact GP in each neighbourhood, with parameters that all neighbourhoods share.

    The parameters maximise the summed marginal likelihoods of up to 32 blocks of 160
    points. The plane is cut into tiles, and a prediction is conditioned on the `neighbours` points
    nearest to its tile. Predictions in different tiles are reported as independent.
    """

    cannot = MappingProxyType({Mappable: "It has no joint draws. Use predict_bags or predict_f."})
    _most_bags = np.inf
    _stored_arguments = (*AggregatedGPR._shared_arguments, "neighbours")

    def __init__(self, bags: BagData, *args: Any, neighbours: int = 1200, **kwargs: Any) -> None:
        if not (
            bags.are_points and bags.spatial and all(KINDS[kind].pointwise for kind in bags.kinds)
        ):
            raise InputError(
                'The local model is for means at points that have an x and a y. Use "variational".'
            )
        if neighbours < 4:
            raise InputError(f"neighbours is {neighbours}. Give 4 or more.")
        super().__init__(bags, *args, **kwargs, kronecker=False)
        self.neighbours = neighbours
        self._posterior: LocalPosterior | None = None

    def places(self, X: Any) -> Array:
        return np.asarray(X)[:, self.bags.space_dims]

    def log_marginal_likelihood(self) -> tf.Tensor:
        """The blocks' own, summed."""
        with tf.init_scope():
            rows = _blocks(self.places(self.summarised().X))
        X, noise, error = (
            tf.gather(x, rows) for x in (self.summarised().X, self.noise(), self._error())
        )
        try:
            K = tf.ensure_shape(self.kernel(X), [*rows.shape, rows.shape[1]])
        except (ValueError, tf.errors.InvalidArgumentError):  # a kernel written for matrices
            K = tf.stack([self.kernel(block) for block in tf.unstack(X)])
        return Dense(K + tf.linalg.diag(noise[..., 0]), error).log_density()

    def training_objective(self, bags: BagData) -> Objective:
        return super().training_objective(bags)._replace(method="local")

    def factorised(self) -> Solver:
        raise unsupported(self, Mappable)

    def posterior(self, precompute_cache: Any = PrecomputeCacheType.TENSOR) -> LocalPosterior:
        """Kept, with its factorisations, for as long as the parameters stay as they are.

        Neighbourhoods are factorised when they are first needed, whatever `precompute_cache` is.
        """
        data, values = self.summarised(), [np.array(v).tobytes() for v in self.variables]
        key = [data, self.neighbours, np.array(self._error()).tobytes(), *values]
        if self._posterior is None or self._posterior.key != key:
            self._posterior = LocalPosterior(self, key)
        return self._posterior

    def _left_out(self) -> tuple[Array, Array]:
        posterior, (alpha, precision) = self.posterior(), np.empty((2, len(self.bags)))
        for tile, own in enumerate(posterior.tiles):
            rows, solver = posterior.neighbourhood(tile)
            unit = tf.eye(len(rows), len(own), dtype=tf.float64)  # a tile's own points come first
            alpha[own] = solver.solve(solver.error)[: len(own), 0]
            precision[own] = tf.reduce_sum(solver.whiten(unit) ** 2, axis=0)
        return alpha, precision


class LocalPosterior(ExactPosterior):
    model: LocalGPR

    def __init__(self, model: LocalGPR, key: list[Any]) -> None:
        self.key = key
        self.model, self._kernel = model, gpflow.utilities.freeze(model.kernel)
        self._known = model.summarised().X, model.noise(), model._error()
        self._terms = terms_of(self._kernel, len(model.bags.columns))
        self._places = model.places(self._known[0])
        whole = len(self._places) <= model.neighbours
        self.tiles = tiles(self._places, model.neighbours if whole else model.neighbours * 3 // 8)
        self._tile = np.empty(len(self._places), int)
        for tile, rows in enumerate(self.tiles):
            self._tile[rows] = tile
        self._tree = KDTree(self._places)
        self.neighbourhood = lru_cache(_KEPT_BYTES // (8 * model.neighbours**2) + 1)(
            self._neighbourhood
        )

    def update_cache(self, precompute_cache: Any = None) -> None:
        vars(self).update(vars(self.model.posterior()))

    def standard(
        self, X: tf.Tensor, full_cov: bool = False, term: int | None = None
    ) -> MeanAndVariance:
        kernel, tile = self.kernel(term), self._tile_of(X)
        mean = np.zeros((len(X), 1))
        variance = np.zeros((1, len(X), len(X)) if full_cov else (len(X), 1))
        for own in (np.flatnonzero(tile == t) for t in np.unique(tile)):
            (rows, solver), some = self.neighbourhood(tile[own[0]]), tf.gather(X, own)
            cross = kernel(tf.gather(self._known[0], rows), some)
            place = (0, own[:, None], own) if full_cov else own
            mean[own], variance[place] = condition(solver, cross, kernel(some, full_cov=full_cov))
        return tf.constant(mean), tf.constant(variance)

    def groups(self, X: tf.Tensor) -> list[Array]:
        tile = self._tile_of(X)
        return [np.flatnonzero(tile == t) for t in np.unique(tile)]

    def kernel(self, term: int | None) -> gpflow.kernels.Kernel:
        return self._kernel if term is None else self._terms[term].kernel

    def _tile_of(self, X: tf.Tensor) -> Array:
        return self._tile[self._tree.query(self.model.places(X))[1]]

    def _neighbourhood(self, tile: int) -> tuple[Array, Dense]:
        own = self.tiles[tile]
        away = KDTree(self._places[own]).query(self._places)[0]
        away[own] = -1
        rows = np.concatenate([own, np.argsort(away)[len(own) : self.model.neighbours]])
        X, noise, error = (tf.gather(part, rows) for part in self._known)
        solver = Dense(self._kernel(X) + tf.linalg.diag(noise[:, 0]), error)
        solver.C = None  # only a gradient needs it
        return rows, solver


def _blocks(places: Array) -> Array:
    """Rows [blocks, n]. Half are compact; the others are spread, to show the longer ranges."""
    rng, compact = np.random.default_rng(0), tiles(places, _BLOCK)
    size, chosen = min(map(len, compact)), []
    if len(compact) == 1:
        return np.array(compact)
    for spread, most in ((1, _MOST_BLOCKS // 2), (6, _MOST_BLOCKS // 4), (36, _MOST_BLOCKS // 4)):
        areas = tiles(places, spread * _BLOCK)
        count = min(most, len(compact) // (1 if spread == 1 else 2))
        for area in np.linspace(0, len(areas), count, endpoint=False).astype(int):
            chosen.append(rng.permutation(areas[area])[:size])
    return np.array(chosen)


def tiles(places: Array, most: int) -> list[Array]:
    """Compact sets of nearly equal size, at most `most`, by halving along the longer side."""

    def cut(rows: Array, count: int) -> list[Array]:
        if count == 1:
            return [rows]
        along = places[rows][:, places[rows].std(axis=0).argmax()]
        rows, half = rows[np.argsort(along, kind="stable")], count // 2
        middle = len(rows) * half // count
        return cut(rows[:middle], half) + cut(rows[middle:], count - half)

    return cut(np.arange(len(places)), -(-len(places) // most))
