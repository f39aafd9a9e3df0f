"""Draws of f as a sum of small tables, which is the form in which a device evaluates them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from ..bags.scaling import Scaling
from ..tabular.rows import Array


class Lookup(NamedTuple):
    """A part at some pixels: f is `basis @ table + given`."""

    basis: Any = None  # [N, G]: an array, or a CSR matrix whose rows all have as many entries
    leftover: Any = 0.0  # [N]: the variance that varies pixel by pixel
    given: Any = 0.0  # [N, 1] or [N, 1 + S]: what no table holds


class Part(NamedTuple):
    at: Callable[[Array], Lookup]
    table: Any = None  # [G, 1 + S]: the mean, then the draws. None if all is given
    reads: tuple[int, ...] = ()  # the columns, if it is one term of a kernel; no time or target


class Design(NamedTuple):
    """The parts at N pixels: f = given + dense @ one table + sum(weights * another[places])."""

    given: Array  # [N, 1] or [N, 1 + S]
    dense: Array  # [N, G]
    places: Array  # [K, N]
    weights: Array  # [K, N]
    leftover: Array  # [N]


@dataclass(frozen=True, eq=False)
class Expansion:
    parts: tuple[Part, ...]
    units: Scaling  # the `Scaling` whose inputs the parts take
    probe: Array  # [1, D]: any pixel

    def at(self, X: Array) -> tuple[Array, Array]:
        """Return f [N, 1 + S] and the leftover variance [N], on the host, for a few pixels."""
        X, f, leftover = self.units.inputs(X), np.zeros((len(X), 1)), np.zeros(len(X))
        for part in self.parts:
            basis, variance, given = part.at(X)
            f = f + given + (0 if basis is None else basis @ part.table)
            leftover = leftover + variance
        return f, leftover

    def tables(self, columns: int, dtype: DTypeLike) -> tuple[Array, Array]:
        """Stack the tables of the dense bases [G, 1 + S], and those of the sparse ones [R, 1 + S].

        The second is large, and so stays in single precision if all its parts came so.
        """
        dense, rows = ([self.parts[p].table for p in group] for group in self._dense_and_sparse)
        none, single = np.empty((0, columns)), all(table.dtype == np.float32 for table in rows)
        stacked = np.vstack([none, *rows], dtype=np.float32 if single else dtype)
        return np.vstack([none, *dense], dtype=dtype), stacked

    def design(self, X: Array, dtype: Any) -> Design:
        """Evaluate every part's basis at inputs in standard units."""
        count = len(X)
        lookups, (dense, tabled) = [part.at(X) for part in self.parts], self._dense_and_sparse
        index, weights, start = [np.empty((0, count), np.int64)], [np.empty((0, count))], 0
        for basis in (lookups[p].basis for p in tabled):
            index.append(start + basis.indices.reshape(count, -1).T)
            weights.append(basis.data.reshape(count, -1).T)
            start += basis.shape[1]
        return Design(
            sum((lookup.given for lookup in lookups), np.zeros((count, 1))).astype(dtype),
            np.hstack([np.empty((count, 0)), *(lookups[p].basis for p in dense)], dtype=dtype),
            np.vstack(index),
            np.vstack(weights, dtype=dtype),
            sum((lookup.leftover for lookup in lookups), np.zeros(count)),
        )

    @cached_property
    def _dense_and_sparse(self) -> tuple[list[int], list[int]]:
        X = self.units.inputs(self.probe)
        bases = {p: part.at(X).basis for p, part in enumerate(self.parts) if part.table is not None}
        tabled = [p for p, basis in bases.items() if sparse.issparse(basis)]
        return [p for p in bases if p not in tabled], tabled
