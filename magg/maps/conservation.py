"""Making maps add up to the observations."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gpflow
import numpy as np
from scipy import linalg, sparse

from ..arrays import Array
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.scaling import Scaling
from ..covariances import Term
from ..covariances.bases import Field, over_bags
from ..covariances.distances import binned
from ..covariances.lattice import Lattice
from ..errors import InputWarning, listed
from ..kinds import KINDS
from ..protocols import Surface

_SWEEPS, _MOST_SMOOTHED = 500, 5000


@dataclass(frozen=True)
class Adjustment:
    """value -> gain * value + shift, for each atom and draw: both are [A, S]."""

    gain: Array
    shift: Array

    @classmethod
    def to_match(
        cls, bags: BagData, members: sparse.csr_array, weight: Array, sums: Array
    ) -> Adjustment:
        """From each atom's weight [A], and its weighted sums of values [A, S]."""
        held = members @ weight > 0
        if (lost := bags.is_observed & ~held & (bags.y != 0)).any():
            message = (
                f"These regions have too little weight to be found on the map's grid, and their "
                f"values are left off it: {listed(bags.ids[lost])}. Use the weights' own grid."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        known = np.flatnonzero(bags.is_observed & held)
        members, y = members[known], bags.y[known, None]
        total = (members @ weight)[:, None]
        wanted = y / total if KINDS[bags.kind].extensive else y
        gain, shift, weight = np.ones(sums.shape), np.zeros(sums.shape), weight[:, None]
        rounds = _disjoint_rounds(members)
        for _ in range(_SWEEPS if len(rounds) > 1 else 1):
            miss = np.zeros(len(known))
            for some in rounds:
                now = members[some] @ (gain * sums + shift * weight) / total[some]
                miss[some] = np.abs(now - wanted[some]).max(axis=1)
                a, b = KINDS[bags.kind].adjustment(now, wanted[some])
                atoms, owner = members[some].indices, members[some].tocoo().row
                gain[atoms], shift[atoms] = (
                    gain[atoms] * a[owner],
                    shift[atoms] * a[owner] + b[owner],
                )
            if len(rounds) <= 1 or miss.max() <= 1e-10 * np.abs(wanted).max():
                return cls(gain, shift)
        if (off := miss > 1e-4 * np.abs(wanted).max()).any():
            message = (
                f"Overlapping regions disagree, so no map adds up to them all: "
                f"{listed(bags.ids[known][off])}. The smallest regions are kept exact."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        return cls(gain, shift)

    def of(self, value: Array, atom: Array) -> Array:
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
            rounds.append(free := ([], set()))
        free[0].append(region)
        free[1].update(atoms)
    return [np.array(regions) for regions, _ in rounds]


def kriged_residuals(
    surface: Surface, bags: BagData, dtype: Any
) -> Callable[[Array], Array] | None:
    """For a continuous field: the kriging, at pixels, of what each draw misses of the observations.

    A shift for each region would do as much, and would leave steps at the borders.
    """
    known = np.flatnonzero(bags.is_observed)
    if not bags.spatial or bags.overlay is None or not 0 < len(known) <= _MOST_SMOOTHED:
        return None
    seen, units, dims = bags[known], surface.units or Scaling(), sorted(bags.dims(*bags.spatial))
    reached, _ = over_bags(seen.matched(""), surface.at, lambda X: X)
    missed = KINDS[bags.kind].levels(seen)[:, None] - reached

    everywhere = bags.marginal(dims)
    everywhere = replace(everywhere, values=units.inputs(everywhere.values, dims))
    places = everywhere.take(known)
    lattice = Lattice.over(everywhere.values, max(128, int(8 * len(known) ** 0.5)))
    radius = np.sqrt(np.median(np.bincount(places.bag, places.shares * _squared_offsets(places))))
    reach = max(2 * radius, lattice.step)
    term = Term.of(gpflow.kernels.Matern32(lengthscales=reach, active_dims=dims), len(bags.columns))
    field, H = Field(term, lattice, noisy=False), binned(term, places, lattice)
    widths, variances = lattice.mixture(field.profile)
    K = sum(
        v * lattice.pair_sums(H, np.array([w]))[0] for w, v in zip(widths, variances, strict=True)
    )
    # Regions that the lattice cannot tell apart would make the field swing: they keep their steps.
    alpha = linalg.solve(K + 1e-3 * np.diag(np.diag(K)), missed, assume_a="pos")
    coefficients = lattice.convolve(field.profile, H.T @ alpha).astype(dtype, copy=False)
    return lambda X: field.at(units.inputs(X))[0].astype(dtype) @ coefficients


def _squared_offsets(layer: Layer) -> Array:
    return ((layer.values - layer.means()[layer.bag]) ** 2).sum(axis=1)
