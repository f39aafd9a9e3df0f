"""Joint posterior draws of f, as sums of bases. The cost is linear in the pixels."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction

from ..backend.copies import frozen
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import Scaling
from ..covariances import Term
from ..covariances.bases import ROWS, Basis, Classes, ContextBasis, Features, Field
from ..covariances.context import context_of
from ..covariances.distances import profile_of
from ..covariances.lattice import Lattice
from ..kinds import KINDS
from ..protocols import Surface
from ..protocols.expansion import Expansion, Lookup, Part
from ..tabular.rows import Array, Matrix, distinct
from .base import LikelihoodModel
from .gp import ScaledGP

_MOST_NODES, _FEWEST_NODES = 2**19, 100  # in all; and along a side, if there are the pixels
# Of a field's correlation from one node to the next; and where the residual process will add
# finer fields, and put right what the regions then miss.
_MOST_LOST, _MOST_LOST_UNDER_RESIDUAL = 5e-4, 5e-3


class BasisSurface(Surface):
    """A surface that is a mean function plus each basis times its coefficients [G, 1 + draws]."""

    units: Scaling

    def __init__(self, model: LikelihoodModel, bags: BagData, draws: int) -> None:
        self.draws, self.link = draws, model.link_for(bags)
        self.units = model.units.for_target(bags.response)
        self.complete = model.residual is None and not KINDS[bags.kind].linked
        self._reads: dict[int, tuple[int, ...]] = {}  # the columns of each term
        self.bases: list[Any] = []
        self.coefficients: list[Array] = []
        self._mean = gpflow.functions.Zero()
        self._direct: dict[int, Callable[[Array], Array]] = {}  # updates that no basis can hold
        self._variances: dict[int, float] = {}  # by which the target and time multiply a basis

    def at(self, X: Array) -> tuple[Array, Array]:
        return self.expansion(X[:1]).at(X)

    def expansion(self, probe: Array) -> Expansion:
        return Expansion(self._parts, self.units, probe)

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        """The expansion's parts, in the user's units.

        They are made once all the bases are there.
        """
        scale, parts = self.units.scale, []
        for t, (basis, table) in enumerate(zip(self.bases, self.coefficients, strict=True)):
            part = basis.part(table if scale == 1 else scale * table)
            at = partial(_in_units, part.at, self._direct.get(t), scale, self._variances.get(t, 1))
            parts.append(Part(at, part.table, self._reads.get(t, ())))
        return *parts, Part(partial(_mean_function, self._mean, self.units))  # no hold on the bags

    def terms(self, X: Array) -> list[Array]:
        parts = [b.at(X)[0] @ c for b, c in zip(self.bases, self.coefficients, strict=True)]
        return [f + self._direct[t](X) if t in self._direct else f for t, f in enumerate(parts)]


def _mean_function(mean: MeanFunction, units: Scaling, X: Array) -> Lookup:
    level = np.zeros((len(X), 1)) if type(mean) is gpflow.functions.Zero else mean(X).numpy()
    return Lookup(given=units.shift + units.scale * level)


def _in_units(
    at: Callable[[Array], Lookup],
    update: Callable[[Array], Array] | None,
    scale: float,
    variance: float,
    X: Array,
) -> Lookup:
    """A basis, with any `update` that it cannot hold, and its leftover in the user's units."""
    basis, leftover, given = at(X)
    given = given + scale * update(X) if update else given
    return Lookup(basis, scale**2 * variance * leftover, given)


class MatheronSurface(BasisSurface):
    """Draws by Matheron's rule: a prior draw of each term, plus the kriging of what that misses.

    A subclass says what it misses: the inducing values, or in the exact model the responses.
    """

    def __init__(
        self,
        model: ScaledGP,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        antithetic: bool,
    ) -> None:
        """Start a surface.

        Its bases and random numbers depend only on `among`, so all of their bands are joint.
        """
        super().__init__(model, bags, draws)
        self._rng, self._detail = rng, model.detail
        self._count = (draws + 1) // 2 if antithetic else draws
        self._kernel, self._mean = map(frozen, model.standard[:2])  # there are many chunks to come
        self.bags = model.units.pixels(bags)
        self._among = self.bags if among is bags else model.units.pixels(among)
        self._labels, self._label_values = bags.dims(*bags.labels), self.bags[:1].means()
        self._bands = self._among.means()[[rows[0] for rows in among.by_target_and_time()]]
        own = np.abs(self._bands - self._label_values)[:, self._labels].sum(1).argmin()
        self._mixture = 1.0 * (np.arange(len(self._bands)) == own)  # of the bands, that is drawn

    def follow(self, bags: BagData) -> None:
        """Give pixels the surroundings of these bags, once the surface is conditioned."""
        for basis in (basis for basis in self.bases if isinstance(basis, ContextBasis)):
            basis.table = None if basis.context.uniform else basis.context.around(bags)

    def _add(self, term: Term, also: Array, lattice: Lattice | None) -> Basis:
        """A basis over the bags' pixels and some more."""
        context, reads = context_of(term), term.dims
        if term.is_noise():  # with no link, it is a fit's stand-in for the residual's finest scale
            reads = () if KINDS[self.bags.kind].linked else tuple(self.bags.space_dims)
        reads = context.columns.tolist() if context else reads
        self._reads[len(self.bases)] = tuple(d for d in reads if d not in self._labels)
        if context:
            self.bases.append(ContextBasis.for_term(term, context))
            return self.bases[-1]
        X = np.vstack([also, term.widen(layer_of(term, self._among).values)])
        basis: Basis | None = None
        planar = term.planar()
        if planar and len(X) > 1000:
            xy, detail = X[:, list(planar.xy)], self._detail
            side = min(detail.lattice if detail else 400, int(2 * len(X) ** 0.5) + 16)
            lost = _MOST_LOST if self.complete else _MOST_LOST_UNDER_RESIDUAL
            lattice = lattice.covering(xy) if lattice else _lattice_for(term, xy, side, lost)
            basis = Field(term, lattice) if lattice.size <= _MOST_NODES else None
        self.bases.append(
            basis or Classes.for_term(term, X) or Features.for_term(term, X, self._rng)
        )
        return self.bases[-1]

    def _prior(
        self,
        outer: Term | None,
        X: Array,
        weights: Matrix,
        leftover: Array,
        at_points: Term | None = None,
    ) -> Array:
        """Prior draws of the last basis: kept for this target and time, returned for those in X.

        They are sums of independent fields, whose loadings are the root of the `outer` kernel. If
        the `weights` read a term `at_points` X, a field that no band has is drawn only there.
        """
        basis, root = self.bases[-1], _root(outer, np.vstack([self._bands, X]))
        on_map = root[: len(self._bands)].any(axis=0) | (at_points is None)
        for_band, root = self._mixture @ root[: len(self._bands), on_map], root[len(self._bands) :]
        variance = leftover * (root[:, on_map] ** 2).sum(axis=1, keepdims=True)
        prior, kept = np.sqrt(variance) * self._normal(len(X)), np.zeros(())
        for loading, loadings in zip(for_band, root[:, on_map].T, strict=True):
            field = self._with_mean(basis.prior(self._count, self._rng))
            prior += loadings[:, None] * (weights @ field)
            field *= loading
            kept = np.add(field, kept, out=field) if kept.ndim else field
        if at_points is not None and not on_map.all():
            inner = _root(at_points, X)
            for loadings in root[:, ~on_map].T:
                prior += loadings[:, None] * (inner @ self._normal(inner.shape[1]))
        self.coefficients.append(kept)
        self._variances[len(self.bases) - 1] = for_band @ for_band
        return prior

    def _update(self, t: int, cross: Callable[[Array], tf.Tensor], alpha: Array) -> None:
        labels, values = self._labels, self._label_values

        def update(X: Array) -> Array:
            X = X.copy()
            X[:, labels] = values[:, labels]
            return kriged(cross, alpha, X)

        if not self.bases[t].complete:
            self._direct[t] = update
        elif len(self.bases[t].nodes):
            self.coefficients[t] += self.bases[t].coefficients(update(self.bases[t].nodes))

    def _normal(self, rows: int) -> Array:
        return self._with_mean(self._rng.standard_normal((rows, self._count)))

    def _with_mean(self, draws: Array) -> Array:
        padded = np.zeros((len(draws), 1 + self.draws))
        padded[:, 1 : 1 + self._count] = draws
        np.negative(padded[:, 1 : 1 + self.draws - self._count], out=padded[:, 1 + self._count :])
        return padded


def kriged(cross: Callable[[Array], tf.Tensor], weights: Array, X: Array) -> Array:
    """Return `cross(X) @ weights`, from a few rows of X at a time."""
    return np.vstack([cross(X[i : i + ROWS]).numpy() @ weights for i in range(0, len(X), ROWS)])


def _lattice_for(term: Term, xy: Array, side: int, lost: float) -> Lattice:
    """Lay a lattice of at most `side` nodes a side. A smooth field needs fewer."""
    finest, factors = Lattice.over(xy, side), np.geomspace(1, max(side / _FEWEST_NODES, 1), 16)
    same, *apart = profile_of(term, finest, np.append(0, factors))
    smooth = np.cumprod(same - np.array(apart) < lost * same).astype(bool)
    return Lattice.over(xy, round(side / factors[smooth].max(initial=1)))


def _root(term: Term | None, X: Array) -> Array:
    """Return a root R [N, r] of k(X) that has only one entry in its first row."""
    if term is None:
        return np.ones((len(X), 1))
    label, first = distinct(*X[:, list(term.dims)].T)
    K = term.kernel(X[first]).numpy()
    lead = K[:, :1] / np.sqrt(max(K[0, 0], 1e-300))
    sizes, axes = np.linalg.eigh(K - lead * lead.T)
    kept = sizes > 1e-6 * K.max()
    root = np.hstack([lead, axes[:, kept] * np.sqrt(sizes[kept])])
    root[0, 1:] = 0  # as it is, but for rounding
    return root[label]


def layer_of(term: Term, bags: BagData) -> Layer:
    """The pixels that a term needs. For a linear one, each bag's mean is enough."""
    if not term.is_linear():
        return bags.marginal(term.dims)
    count, means = len(bags), bags.means()[:, list(term.dims)]
    layer = Layer.from_rows(np.arange(count), count, means, np.ones(count), ())
    return replace(layer, columns=tuple(bags.columns[d] for d in term.dims))
