"""Making maps add up to the observations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..bags.data import BagData
from ..bags.scaling import bounded_kind
from ..errors import Caution, InputWarning, listed
from ..tabular.rows import Array

_SWEEPS = 500


@dataclass(frozen=True)
class Adjustment:
    """The change that makes draws add up: gain * value + shift, with both [A, ...] by atom."""

    gain: Array
    shift: Array

    @classmethod
    def to_match(
        cls, bags: BagData, members: sparse.csr_array, weight: Array, sums: Array
    ) -> Adjustment:
        """Find the adjustment from the atoms' weights [A] and weighted sums [A, ...]."""
        shape, sums = sums.shape, sums.reshape(len(sums), -1)
        held = members @ weight > 0
        lost = bags.is_observed & ~held & (bags.y != 0)
        if lost.any():
            message = Caution(
                f"These regions have too little weight to be found on the map's grid, and their "
                f"values are left off it: {listed(bags.ids[lost])}.",
                "Use the weights' own grid.",
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        known = np.flatnonzero(bags.is_observed & held)
        members, y = members[known], bags.y[known, None]
        total = (members @ weight)[:, None]
        kind = bounded_kind(bags)
        wanted = y / total if kind.extensive else y
        gain, shift, weight = np.ones(sums.shape), np.zeros(sums.shape), weight[:, None]
        rounds = _disjoint_rounds(members)
        for _ in range(_SWEEPS if len(rounds) > 1 else 1):
            miss = np.zeros(len(known))
            for some in rounds:
                now = members[some] @ (gain * sums + shift * weight) / total[some]
                miss[some] = np.abs(now - wanted[some]).max(axis=1)
                a, b = kind.adjustment(now, wanted[some])
                atoms, owner = members[some].indices, members[some].tocoo().row
                gain[atoms], shift[atoms] = (
                    gain[atoms] * a[owner],
                    shift[atoms] * a[owner] + b[owner],
                )
            if len(rounds) <= 1 or miss.max() <= 1e-10 * np.abs(wanted).max():
                return cls(gain.reshape(shape), shift.reshape(shape))
        off = miss > 1e-4 * np.abs(wanted).max()
        if off.any():
            message = Caution(
                f"Overlapping regions disagree, so no map adds up to them all: "
                f"{listed(bags.ids[known][off])}. The smallest regions are kept exact.",
                "Check their values, or drop the regions that you trust least.",
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        return cls(gain.reshape(shape), shift.reshape(shape))

    def apply(self, value: Array, atom: Array) -> Array:
        adjusted = self.gain[atom]
        adjusted *= value
        if self.shift.any():
            adjusted += self.shift[atom]
        return adjusted


def _disjoint_rounds(members: sparse.csr_array) -> list[Array]:
    """The regions in sets that share no atom, those of the most atoms first."""
    if members.sum(axis=0).max(initial=0) <= 1:
        return [np.arange(members.shape[0])]
    rounds: list[tuple[list[int], set[int]]] = []
    for region in np.argsort(-np.diff(members.indptr), kind="stable"):
        atoms = set(members.indices[members.indptr[region] : members.indptr[region + 1]])
        free = next((r for r in rounds if not r[1] & atoms), None)
        if free is None:
            free = ([], set())
            rounds.append(free)
        free[0].append(region)
        free[1].update(atoms)
    return [np.array(regions) for regions, _ in rounds]
