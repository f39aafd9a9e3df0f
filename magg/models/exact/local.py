"""Gaussian points too many for one matrix, whose detail is too fine for inducing points."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.posteriors import PrecomputeCacheType
from numpy.typing import ArrayLike

from ...bags.data import BagData
from ...covariances.blocks import within_blocks
from ...errors import InputError
from ...kinds import KINDS
from ...protocols import Mappable, Objective
from ...protocols.abilities import unsupported
from ...tabular.rows import Array
from ...units.functions import units_at
from .gpr import AggregatedGPR
from .neighbourhoods import LocalPosterior, tiles
from .solvers import Dense, Solver

_BLOCK, _MOST_BLOCKS = 160, 32


class LocalGPR(AggregatedGPR):
    """An `AggregatedGPR` for any number of points, which predicts each from its neighbours.

    All neighbourhoods share one set of parameters, which maximise the summed marginal likelihoods
    of up to 32 blocks of 160 points. The plane is cut into tiles, and a prediction is exact given
    the points nearest to its tile. Predictions in different tiles are reported as independent, so
    it makes no joint draws. Coefficients blend those of neighbouring tiles.

    Args:
        bags: means at points that have an x and a y.
        *args: the kernel and the likelihood, as in `AggregatedGPR`.
        neighbours: the number of points on which a prediction is conditioned.
        **kwargs: its `mean_function`, `scaling` and `detail`.

    Examples:
        >>> import gpflow, magg, pandas as pd
        >>> line = pd.DataFrame({"x": np.arange(50.0), "y": 0.0, "v": np.sin(np.arange(50) / 5)})
        >>> bags = magg.read_points(line, response="v")
        >>> model = magg.LocalGPR(bags, gpflow.kernels.RBF(lengthscales=8), neighbours=20)
        >>> np.allclose(model.predict_bags(bags)["mean"], line["v"], atol=0.2)
        True
    """

    cannot = MappingProxyType({Mappable: "It has no joint draws. Use predict_bags or predict_f."})
    _most_bags = np.inf
    _stored_arguments = (*AggregatedGPR._shared_arguments, "neighbours")

    def __init__(self, bags: BagData, *args: Any, neighbours: int = 1200, **kwargs: Any) -> None:
        if not (
            bags.one_pixel_each
            and bags.spatial
            and all(KINDS[kind].pointwise for kind in bags.kinds.values())
        ):
            raise InputError(
                'The local model is for means at points that have an x and a y. Use "variational".'
            )
        if neighbours < 4:
            raise InputError(f"neighbours is {neighbours}. Give 4 or more.")
        super().__init__(bags, *args, **kwargs, kronecker=False)
        self.neighbours = neighbours
        self._posterior: LocalPosterior | None = None

    def places(self, X: ArrayLike) -> Array:
        return np.asarray(X)[:, self.bags.space_dims]

    def log_marginal_likelihood(self) -> tf.Tensor:
        """The blocks' own, summed."""
        with tf.init_scope():
            X = self.summarised().X.numpy()
        rows = _blocks(self.places(X))
        noise, error = (tf.gather(x, rows) for x in (self.noise(), self._error()))
        K = within_blocks(self.standard.kernel, X[rows])
        return Dense(K + tf.linalg.diag(noise[..., 0]), error).log_density()

    def training_objective(self, bags: BagData) -> Objective:
        return super().training_objective(bags)._replace(method="local")

    def factorised(self, *, density_only: bool = False) -> Solver:
        raise unsupported(self, Mappable)

    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> LocalPosterior:
        """Return the posterior, which is kept for as long as the parameters stay as they are.

        Neighbourhoods are factorised when they are first needed, whatever `precompute_cache` is.
        """
        data, values = self.summarised(), [np.array(v).tobytes() for v in self.variables]
        key = [data, self.neighbours, np.array(self._error()).tobytes(), *values]
        if self._posterior is None or self._posterior.key != key:
            self._posterior = LocalPosterior(self, key)
        return self._posterior

    def predict_component_means(self, Xnew: Array) -> list[Array]:
        X = self.units.inputs(Xnew)
        return list((self.posterior().term_means(X) * self.units.scales_at(X))[..., None])

    def contrasts(self, X: Array, weights: Array) -> tuple[Array, Array]:
        """The means and variances [F, N] of `weights` [F, V] times f at inputs [V, N, D]."""
        X = self.units.inputs(X)
        mean, variance = self.posterior().contrasts(X, weights)
        shift, scale = (part.numpy()[:, 0] for part in units_at(tf.constant(X[0]), self.units))
        prior = self.standard.mean_function(X.reshape(-1, X.shape[2])).numpy().reshape(X.shape[:2])
        return weights @ (shift + scale * prior) + scale * mean, scale**2 * variance

    def _left_out(self) -> tuple[Array, Array]:
        return self.posterior().left_out

    def _latents(self, bags: BagData) -> MeanAndVariance:
        rows, X = self._positions(bags), self.summarised().X
        if rows is None or len(rows) < len(self.bags) // 8 or self.posterior().hides_noise():
            return super()._latents(bags)
        mean, variance = (part[rows, None] for part in self.posterior().at_own_points())
        return self.standard.mean_function(tf.gather(X, rows)) + mean, tf.constant(variance)


def _blocks(places: Array) -> Array:
    """Choose the rows [blocks, n] of the blocks that are fitted.

    Half are compact; the others are spread, to show the longer ranges.
    """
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
