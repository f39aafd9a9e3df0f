"""Draws of one part of a composition, as its log odds against all the others."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import special

from ... import priors
from ...bags.data import BagData
from ...covariances import Term
from ...protocols.expansion import Lookup, Part
from ...tabular.columns import code_of
from ...tabular.rows import Array
from ..gp import ScaledGP
from ..surface import kriged
from .posterior import VariationalSurface, folded

Table = Callable[[Array], Array]  # one term's mean for each part, [N, K], at standard inputs


class LogOddsSurface(VariationalSurface):
    """Draws of f_k - log sum of exp f_j over the other parts j.

    Each term is that of the contrast f_k - sum of c_j f_j, where c are the others' usual shares,
    so it is a table as for any kind. One further part holds what that leaves of the posterior
    mean. With two parts it leaves nothing.
    """

    def __init__(
        self,
        model: ScaledGP,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        antithetic: bool,
        within: float,
    ) -> None:
        """Prepare to draw. `within` is the share of the covariates' effects that acts on pixels."""
        super().__init__(model, bags, among, draws, rng, antithetic)
        names, times = [*model.units.targets], len(self._bands)
        self._own, count = names.index(bags.response), len(names)
        self._levels = np.array([model.units.targets[name][0] for name in names])
        others = np.exp(self._levels) * (np.arange(count) != self._own)
        self._contrast = np.eye(count)[self._own] - others / others.sum()
        self._bands = np.repeat(self._bands, count, axis=0)
        self._bands[:, -1] = np.tile([*map(code_of, names)], times)
        self._now = np.repeat(self._mixture, count) > 0
        self._mixture = np.kron(self._mixture, self._contrast)
        self._means: list[tuple[bool, Table]] = []  # whether each is a covariate's, and its table
        # How much of an effect is the bag's own is unknown, and the same for all parts.
        doubt = priors.WITHIN_DOUBT * (1 - within)
        self._within = within + doubt * self._normal(1)[0] if doubt else None

    def _is_replaced(self, t: int) -> bool:
        """Never where effects are split with the bag, since the residual then replaces no part."""
        return self._within is None and super()._is_replaced(t)

    def _krige(self, t: int, inner: Term, outer: Term | None, Z: Array, alpha: Array) -> None:
        super()._krige(t, inner, outer, Z, alpha)
        assert outer is not None
        if self._within is not None and self._reads[t]:
            self._add_bags_own_effect(t, outer, Z)
        weights = alpha[:, :1] * outer.kernel(Z, self._bands[self._now]).numpy()  # [M, K]
        weights, Z = folded(weights, Z, inner)
        basis, table = self.bases[t], partial(kriged, partial(inner.kernel, X2=Z), weights)
        if basis.complete:
            at_nodes = table(basis.nodes) if len(basis.nodes) else weights[:0]
            table = partial(_looked_up, basis.part(basis.coefficients(at_nodes)))
        self._means.append((bool(self._reads[t]), table))

    def _add_bags_own_effect(self, t: int, outer: Term, Z: Array) -> None:
        """Add an effect that the bags cannot tell from their own: a draw from the term's prior."""
        assert self._within is not None
        self._prior(outer, Z[:0], self.bases[t].at(Z)[0][:0], np.zeros((0, 1)))
        unseen = self.coefficients.pop()
        self.coefficients[t] += priors.UNSEEN_EFFECT * (1 - self._within[0]) * unseen

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        *terms, _ = super()._parts
        within = 1.0 if self._within is None else self._within[0]
        if self._within is not None:  # as they read nothing, the residual's law corrects none
            terms = [Part(p.at, p.table * self._within) if p.reads else p for p in terms]
        factors = [(within if is_effect else 1.0, table) for is_effect, table in self._means]
        return *terms, Part(partial(_rest, factors, self._levels, self._contrast, self._own))


def _looked_up(part: Part, X: Array) -> Array:
    basis, _, given = part.at(X)
    return given if basis is None else basis @ part.table + given


def _rest(
    terms: list[tuple[float, Table]], levels: Array, contrast: Array, own: int, X: Array
) -> Lookup:
    """Return the mean log odds, less the terms' contrasts."""
    f = np.zeros((len(X), len(levels)))
    for factor, table in terms if len(levels) > 2 else ():
        f += factor * table(X)
    odds = (f + levels)[:, own] - special.logsumexp(np.delete(f + levels, own, 1), 1)
    return Lookup(given=(odds - f @ contrast)[:, None])
