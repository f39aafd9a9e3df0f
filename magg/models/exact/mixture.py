"""One surface from several, each of which gives some of its draws."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ...protocols import Surface
from ...protocols.expansion import Expansion, Lookup, Part
from ...tabular.rows import Array

Member = tuple[Part, Array]  # a surface's part, and the columns of the mixture that its draws fill


class MixedSurface(Surface):
    """An even mixture of K surfaces of one model. Draw j is from surface j modulo K."""

    def __init__(self, surfaces: Sequence[Surface], draws: int, probes: Array) -> None:
        """`probes` [N, D] are pixels at which two bases that differ would show it."""
        first, self._draws, self._probes = surfaces[0], draws, probes
        self.link, self.units, self.complete = first.link, first.units, first.complete
        self._each = [surface.expansion(probes[:1]) for surface in surfaces]

    def at(self, X: Array) -> tuple[Array, Array]:
        return self.expansion(X[:1]).at(X)

    def expansion(self, probe: Array) -> Expansion:
        return Expansion(self._parts, self._each[0].units, probe)

    @cached_property
    def _parts(self) -> tuple[Part, ...]:
        """A part for each term and basis. Surfaces that share a basis share its table too."""
        count, X, parts = len(self._each), self._each[0].units.inputs(self._probes), []
        columns = [np.arange(1 + k, 1 + self._draws, count) for k in range(count)]
        for term in zip(*(expansion.parts for expansion in self._each), strict=True):
            groups: dict[object, list[Member]] = {}
            for part, own in zip(term, columns, strict=True):
                groups.setdefault(_fingerprint(part.at(X).basis), []).append((part, own))
            for members in groups.values():
                tables = [(part.table, own) for part, own in members]
                table = None if tables[0][0] is None else _mixed(tables, count, self._draws)
                lookups = [(part.at, own) for part, own in members]
                parts.append(Part(partial(_at, lookups, count, self._draws), table, term[0].reads))
        return tuple(parts)


def _fingerprint(basis: Any) -> object:
    if basis is None:
        return None
    arrays = (basis.data, basis.indices) if sparse.issparse(basis) else (basis,)
    return basis.shape, *(array.tobytes() for array in arrays)


def _mixed(values: Sequence[tuple[Array, Array]], count: int, draws: int) -> Array:
    """Put some of `count` surfaces' values [., 1 + draws] or [., 1] in their columns."""
    mixed = np.zeros((len(values[0][0]), 1 + draws))
    for value, own in values:
        mixed[:, 0] += value[:, 0] / count
        mixed[:, own] = value[:, 1 : 1 + len(own)] if value.shape[1] > 1 else value
    return mixed


def _at(members: Sequence[tuple[Any, Array]], count: int, draws: int, X: Array) -> Lookup:
    basis, leftover, given = None, 0.0, []
    for at, own in members:
        basis, variance, values = at(X)
        leftover = leftover + variance / count
        given += [(values, own)] * bool(np.ndim(values))
    return Lookup(basis, leftover, _mixed(given, count, draws) if given else 0.0)
