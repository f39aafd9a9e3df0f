"""The mean of the residual's fields, given the regions' residuals.

Up to some thousands of regions are one sparse system. More are taken in neighbourhoods, each with a
margin: regions screen off those behind them, so time and memory then grow only as their number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..compute.machine import in_threads
from ..compute.runner import with_progress
from ..tabular.rows import Array, compact_parts
from .fields import Bumps, add_fields

_MOST_TOGETHER, _CORE, _MARGIN = 6000, 1000, 100  # regions; the last, the nearest to each of a core


class Field(NamedTuple):
    """One scale of the residual, as a sum of n bumps."""

    variance: float
    is_fine: bool  # whether it is no longer than a region is wide
    averages: sparse.csr_array  # [B, n]: of each bump, over each region
    bumps: Bumps


class Neighbourhood(NamedTuple):
    """The regions from which some nodes are kriged."""

    regions: Array
    is_core: Array  # of those, the ones whose own part is taken from here
    nodes: Array | slice


def neighbourhoods(centres: Array, nodes: Callable[[], Array] | None) -> list[Neighbourhood]:
    """Divide regions at some centres [B, 2], and the nodes [G, 2] of any lattice among them."""
    every = np.arange(len(centres))
    if nodes is None or len(centres) <= _MOST_TOGETHER:
        return [Neighbourhood(every, every >= 0, slice(None))]
    cores, tree, part = compact_parts(centres, every, _CORE), KDTree(centres), 0 * every
    for number, core in enumerate(cores):
        part[core] = number
    owner, each = part[tree.query(nodes())[1]], []
    for number, core in enumerate(cores):
        regions = np.union1d(core, tree.query(centres[core], _MARGIN)[1])
        each.append(
            Neighbourhood(regions, part[regions] == number, np.flatnonzero(owner == number))
        )
    return each


class Kriging(NamedTuple):
    """The regions' covariance: a level, some fields, and a diagonal in two parts [B]."""

    fields: Sequence[Field]
    level_sd: float
    own: Array  # the variance of what is finer than the fields
    sampling: Array
    amplitude: Array  # [G]: of the fine fields
    parts: Sequence[Neighbourhood]

    def posterior_mean(self, residuals: Array) -> tuple[Array, Array]:
        """Return the fields at the nodes [G, S], and each region's own part [B, S]."""
        nodes, rest = (
            np.zeros((len(self.amplitude), residuals.shape[1]), np.float32),
            residuals.copy(),
        )
        self.update(nodes, residuals, rest)
        return nodes, rest

    def update(self, nodes: Array, residuals: Array, rest: Array | None = None) -> None:
        """Add the fields to `nodes` in place, since they may be large; and fill in any `rest`."""

        def solved(part: Neighbourhood) -> tuple[list[sparse.csr_array], Array, Array]:
            averages = [field.averages[part.regions] for field in self.fields]
            return averages, *self._solved(averages, part.regions, residuals[part.regions])

        parts = with_progress(self.parts, "Kriging", "neighbourhoods")
        each = zip(parts, in_threads(solved, self.parts), strict=True)
        for (regions, is_core, at), (averages, weights, level) in each:
            self._add_fields(nodes, at, averages, weights)
            nodes[at] += level.astype(np.float32)
            if rest is not None:
                rest[regions[is_core]] = (self.own[regions, None] * weights)[is_core]

    def _add_fields(
        self, nodes: Array, at: Array | slice, averages: list[sparse.csr_array], weights: Array
    ) -> None:
        pairs = list(zip(self.fields, averages, strict=True))
        if isinstance(at, slice):  # the whole lattice
            for is_fine in True, False:
                some = ((field, H) for field, H in pairs if field.is_fine == is_fine)
                fields = [
                    (f.bumps, (f.variance * H.T @ weights).astype(np.float32)) for f, H in some
                ]
                add_fields(nodes, fields, self.amplitude if is_fine else None)
            return
        for field, H in pairs:
            used = np.unique(H.indices)
            heights = (field.variance * (H[:, used].T @ weights)).astype(np.float32)
            values = field.bumps.values[at][:, used] @ heights
            values *= self.amplitude[at, None] if field.is_fine else 1
            nodes[at] += values

    def _solved(
        self, averages: list[sparse.csr_array], regions: Array, residuals: Array
    ) -> tuple[Array, Array]:
        """Return the inverse covariance of some regions times their residuals, and the level.

        It is sparse for the fine fields, and of low rank for the others. So the others' bumps are
        kept as unknowns of one sparse system.
        """
        C = sparse.diags_array((self.own + self.sampling)[regions])
        wide = [sparse.csr_array(np.full((len(regions), 1), self.level_sd))]
        for field, H in zip(self.fields, averages, strict=True):
            if field.is_fine:
                C = C + field.variance * (H @ H.T)
            else:
                wide.append(field.variance**0.5 * H[:, np.unique(H.indices)])
        U = sparse.hstack(wide)
        system = sparse.block_array([[C, U], [U.T, -sparse.eye_array(U.shape[1])]], format="csc")
        factors = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        solution = factors.solve(np.pad(residuals, [(0, U.shape[1]), (0, 0)]))
        return solution[: len(regions)], self.level_sd * solution[len(regions)]
