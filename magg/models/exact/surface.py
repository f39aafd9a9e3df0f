"""The exact model's summarised bags, and joint draws of f that are conditioned on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import tensorflow as tf

from ...bags.data import BagData
from ...covariances import Term
from ...covariances.bases import Field, over_bags
from ...covariances.batches import SummaryBatch
from ...covariances.distances import DistanceTable, binned
from ...covariances.summaries import Separable
from ...covariances.terms import terms_of
from ...tabular.rows import Array
from ..observations import LikelihoodInputs
from ..surface import MatheronSurface, layer_of
from .solvers import Solver


@dataclass(frozen=True, eq=False)
class Summarised:
    batch: SummaryBatch
    terms: list[Term]
    X: tf.Tensor  # [B, D]: the bags' means, scaled
    observed: dict[str, LikelihoodInputs]  # by target
    order: Array  # [B]: each bag's place among those

    def each(self, part: Callable[[str, LikelihoodInputs], tf.Tensor]) -> tf.Tensor:
        """Join `part(target, observations)` of every target, in the order of the bags, [B, 1]."""
        return tf.gather(tf.concat([part(*pair) for pair in self.observed.items()], 0), self.order)

    @property
    def gain(self) -> tf.Tensor:
        return self.each(lambda _, observed: observed.gain)


class ExactSurface(MatheronSurface):
    def condition(self, known: BagData, data: Summarised, solver: Solver, noise: tf.Tensor) -> None:
        """Condition the draws on the `known` bags, whose pixels are in standard units."""
        terms, gain = terms_of(self._kernel, len(known.columns)), data.gain.numpy()
        prior = np.sqrt(noise) * self._normal(len(known))
        tables = [s.inner if isinstance(s, Separable) else s for s in data.batch.terms]
        for term, table in zip(terms, tables, strict=True):
            inner, outer = term.split(self._labels)
            layer = layer_of(inner, known)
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
                np.add.at(
                    pull, summary.index, outer.kernel(data.X, self._label_values).numpy() * alpha
                )
            painted = binned(basis.term, table.layer, basis.lattice).T @ pull
            self.coefficients[t] += basis.lattice.convolve(basis.profile, painted)
