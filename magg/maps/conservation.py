"""Making each draw of a map meet the observations: exact values, ranges, and noisy values."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..bags.data import BagData
from ..bags.scaling import bounded_kind
from ..bags.subgroups import is_subgroup
from ..errors import Caution, InputWarning, listed
from ..geometry.polygons import disjoint_rounds
from ..kinds import Kind
from ..kinds.subgroup import Subgroup
from ..tabular.rows import Array, distinct
from .inexact import InexactRegions
from .rounding import rounded

_SWEEPS = 500
_LEAST_REST = 0.002  # of a region's weight. Less is left by borders that were drawn apart
_AT_ONCE = 2**21  # amounts


@dataclass(frozen=True)
class Adjustment:
    """The change that makes draws add up: gain * value + shift, with both [A, ...] by atom."""

    gain: Array
    shift: Array

    def apply(self, value: Array, atom: Array) -> Array:
        adjusted = self.gain[atom]
        adjusted *= value
        if self.shift.any():
            adjusted += self.shift[atom]
        return adjusted

    def of_draws(self, *index: int | slice | Array) -> Adjustment:
        return Adjustment(self.gain[(slice(None), *index)], self.shift[(slice(None), *index)])


class Conservation:
    """What the bags of one target and time ask of the amounts in their atoms.

    An amount is a weighted sum of levels. If `pinned`, values with standard errors are exact.
    """

    def __init__(
        self, bags: BagData, members: sparse.csr_array, pinned: bool, seed: list[int]
    ) -> None:
        self.bags, self.members, self.kind, self._seed = bags, members, bounded_kind(bags), seed
        exact = bags.is_observed & ~bags.is_suppressed if pinned else bags.is_exact
        self.ends = np.where(exact, bags.y, np.nan) * np.ones((2, 1))  # [2, B]: least and most
        if bags.ranges is not None:
            self.ends = np.where(bags.is_observed & bags.is_suppressed, bags.ranges.T, self.ends)
        self.is_exact = bool((exact == bags.is_observed).all())
        self.fixed = members[bags.is_observed].sum(axis=0) > 0  # [A]: has a total in each draw

    def atom_limits(self) -> tuple[Array, Array]:
        """Return the least and the most that each atom of a count can hold."""
        entries, alone = self.members.tocoo(), np.diff(self.members.indptr) == 1
        least, most = np.zeros(len(self.fixed)), np.full(len(self.fixed), np.inf)
        np.fmax.at(least, entries.col, (self.ends[0] * alone)[entries.row])
        np.fmin.at(most, entries.col, self.ends[1][entries.row])
        return least, most

    def of_draws(self, weight: Array, amounts: Array) -> Adjustment:
        """Find the adjustment of draws [A, 2, S] of the surface's amounts and of the real ones.

        With no inexact values, any draws [A, ...] serve. They may be many, and are overwritten.
        """
        if self.is_exact:
            return self._adjustment(weight, amounts, None, self.kind)
        rng = np.random.default_rng(self._seed)
        inexact = InexactRegions(self.bags, self.members, self.ends, weight, amounts, rng)
        return self._adjustment(weight, amounts, inexact, self.kind)

    def of_means(self, weight: Array, amounts: Array) -> Adjustment:
        """Find the adjustment that brings mean amounts [A] to the exact values and the ranges."""
        kind = Subgroup() if is_subgroup(self.bags) else self.kind
        return self._adjustment(weight, amounts[:, None].copy(), None, kind).of_draws(0)

    def blocks(self) -> Array:
        """Number the atoms [A] by the exact regions that hold them, and so fix their sum."""
        exact = self.members[self.ends[0] == self.ends[1]]
        holders = [exact[some].T @ (1 + some) for some in disjoint_rounds(exact)]
        return distinct(np.zeros(len(self.fixed)), *holders)[0]

    def _adjustment(
        self, weight: Array, amounts: Array, inexact: InexactRegions | None, kind: Kind
    ) -> Adjustment:
        limits = _Limits.from_regions(self, weight)._replace(kind=kind)
        size = np.where(weight > 0, weight, np.inf).reshape(-1, *[1] * (amounts.ndim - 1))
        # Levels that have a bound are mostly scaled, and others shifted. That part takes the place
        # of the amounts, and the other's zeros take no memory until they are written to.
        scaled, spare = np.isfinite(self.kind.level_range).any(), np.zeros(amounts.shape)
        (gain, shift), worst = (amounts, spare) if scaled else (spare, amounts), 0 * limits.size
        step = max(_AT_ONCE // amounts[..., 0].size, 1)
        for start in range(0, amounts.shape[-1], step):
            some = (..., slice(start, start + step))
            met = limits.met(inexact.redrawn(amounts[some]) if inexact else amounts[some])
            if inexact and self.kind.discrete:
                met[:, 1] = limits.met(rounded(met[:, 1], inexact.nested_order, inexact.rng))
            worst = np.maximum(worst, limits.misses(met))
            factor, term = kind.adjustment(amounts[some] / size, met / size)
            for whole, part in (gain, factor - 1), (shift, term):
                if whole is amounts or part[weight > 0].any():
                    whole[some] = part * np.isfinite(size)
        self._warn(weight, limits.rows[worst > 1e-4 * limits.scale])
        gain = np.add(gain, 1, out=gain) if gain.any() else np.broadcast_to(1.0, gain.shape)
        return Adjustment(gain, shift)

    def _warn(self, weight: Array, missed: Array) -> None:
        bags, messages = self.bags, []
        if (lost := bags.is_observed & ~(self.members @ weight > 0) & (bags.y != 0)).any():
            finding = (
                f"These regions have too little weight to be found on the map's grid, and their "
                f"values are left off it: {listed(bags.ids[lost])}."
            )
            messages.append(Caution(finding, "Use the weights' own grid."))
        if len(missed):
            finding = (
                f"Overlapping regions disagree, so no map adds up to them all: "
                f"{listed(bags.ids[missed])}. The smallest regions are kept exact."
            )
            remedy = "Check their values, or drop the regions that you trust least."
            messages.append(Caution(finding, remedy))
        for message in messages:
            warnings.warn(message, InputWarning, stacklevel=4)


class _Limits(NamedTuple):
    """The least and the most amount of some sets of atoms: the regions, less those within them."""

    kind: Kind
    weight: Array  # [A]
    rows: Array  # [R]: their bags
    members: sparse.csr_array  # [R, A]
    ends: Array  # [2, R]
    size: Array  # [R]: the weight of each whole region
    rounds: list[Array]

    @classmethod
    def from_regions(cls, regions: Conservation, weight: Array) -> _Limits:
        """Take each exact region out of those that hold it, so that nested ones are met at once."""
        size = regions.members @ weight
        rows = np.flatnonzero(~np.isnan(regions.ends[0]) & (size > 0))
        members, size = regions.members[rows] @ sparse.diags_array(1.0 * (weight > 0)), size[rows]
        members = sparse.csr_array(members)
        members.eliminate_zeros()
        ends = regions.ends[:, rows] * (1 if regions.kind.extensive else size)
        rounds = disjoint_rounds(members)
        for number, inner in reversed(list(enumerate(rounds))[1:]):
            inner, outer = inner[ends[0, inner] == ends[1, inner]], np.concatenate(rounds[:number])
            shared = (members[outer] @ members[inner].T).tocoo()
            within = shared.data == members[inner].sum(axis=1)[shared.col]
            pairs = outer[shared.row[within]], inner[shared.col[within]]
            holds = sparse.csr_array((np.ones(within.sum()), pairs), (len(rows), len(rows)))
            rest = (members - holds @ members) @ weight / size
            holds = sparse.diags_array(1.0 * ((rest == 0) | (rest > _LEAST_REST))) @ holds
            ends = ends - holds @ np.nan_to_num(ends[0] * (ends[0] == ends[1]))
            members = sparse.csr_array(members - holds @ members)
            members.eliminate_zeros()
        held = np.flatnonzero(np.diff(members.indptr))
        rounds = [held[some] for some in disjoint_rounds(members[held])]
        return cls(regions.kind, weight, rows, members, ends, size, rounds)

    @property
    def scale(self) -> float:
        """The size of the levels, against which a miss is judged."""
        return float(np.abs(self.ends[0] / self.size).max(initial=0))

    def misses(self, amounts: Array) -> Array:
        """Return the most by which any of some amounts [A, ...] misses each region's level."""
        sums = self.members @ amounts.reshape(len(amounts), -1)
        return np.abs(sums - sums.clip(*self.ends[..., None])).max(axis=1) / self.size

    def met(self, amounts: Array) -> Array:
        """Adjust amounts [A, ...] to each round of regions in turn, until they meet them all."""
        met = amounts.reshape(len(amounts), -1).astype(float)
        for _ in range(_SWEEPS if len(self.rounds) > 1 else 1):
            before = met.copy() if len(self.rounds) > 1 else met
            for some in self.rounds:
                members = self.members[some]
                sums, size = members @ met, (members @ self.weight)[:, None]
                wanted = (sums.clip(*self.ends[:, some, None]) / size).clip(*self.kind.level_range)
                gain, shift = self.kind.adjustment(sums / size, wanted)
                region, atom = members.nonzero()
                met[atom] = met[atom] * gain[region] + shift[region] * self.weight[atom, None]
            if np.allclose(met, before, 1e-11, 0):
                break
        return met.reshape(amounts.shape)
