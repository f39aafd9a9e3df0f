"""Checking the parts of a composition against each other, and against their whole."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, listed, refuse
from ..kinds import KINDS
from ..kinds.base import Observed
from ..kinds.ranges import expected_in_ranges, scaled_to_total
from ..kinds.subgroup import TOLERANCE
from ..tabular.rows import Array
from .knowledge import Knowledge

TOTAL = "total"  # what results call the whole
MOST_PARTS, _MOST_VALUES = 30, 50_000_000
_FEW = 0.1  # of the regions. If no more exceed their weights, those were meant to be the whole


class Parts(Observed, Protocol):
    """A `BagData` of several targets."""

    @property
    def kinds(self) -> dict[str, str]: ...
    @property
    def index(self) -> pd.Index: ...
    @property
    def source(self) -> Array | None: ...
    @property
    def knowledge(self) -> Knowledge: ...
    @property
    def is_weighted(self) -> bool: ...
    def by_target(self) -> dict[str, Array]: ...


def is_composition(bags: Parts) -> bool:
    return any(KINDS[kind].composed for kind in bags.kinds.values())


def part_rows(bags: Parts) -> Array:
    """Return the position [B, K] of each region's bag of each part."""
    each = [*bags.by_target().values()]
    if len(each) < max(len(bags.kinds), 2):
        raise InputError(
            f"A composition needs all of its parts, two or more, and here are only: "
            f"{listed(bags.by_target())}. Give them all, and pick a part from the result."
        )
    regions = bags.index.droplevel(-1)
    rows = [own[regions[own].get_indexer(regions[each[0]])] for own in each]
    is_alike = len({*map(len, each)}) == 1 and all(
        regions[r].equals(regions[rows[0]]) for r in rows
    )
    if not (is_alike and np.allclose(bags.exposure[rows], bags.exposure[rows[0]])):
        raise InputError("The parts of a composition differ in regions or weights. Give the same.")
    return np.transpose(rows)


def part_ends(bags: Parts) -> Array:
    """Return the least and the most [2, B, K] of each part, or NaN if it is to be predicted."""
    ends = np.array([bags.y, bags.y])
    if bags.ranges is not None:
        ends = np.where(bags.is_suppressed, bags.ranges.T, ends)
    return ends[:, part_rows(bags)]


def adds_up_to(ends: Array, whole: Array) -> Array:
    """Whether each region's parts, between their `ends`, can add up to this whole, [B]."""
    least, most = ends.sum(axis=2)
    return np.abs(whole.clip(least, most) - whole) <= TOLERANCE * whole


def completed_parts(bags: Parts) -> dict[str, Any]:
    """Return the fields that the parts settle together. Other kinds have none.

    Each bag's `trials` become its region's whole. An empty part beside others can be any count.
    What suppressed parts are expected to hold is made to add up to the whole, if that is known.
    """
    if not is_composition(bags):
        return {}
    _check_alone(bags)
    rows, ends = part_rows(bags), part_ends(bags)
    ids, weight, y = bags.ids[rows[:, 0]], bags.exposure[rows[:, 0]], bags.y[rows]
    seen = ~np.isnan(y).all(axis=1)
    blank = np.isnan(y) & seen[:, None]
    ends[:, blank] = [[0], [np.inf]]
    hidden, errors = blank | bags.is_suppressed[rows], np.zeros(y.shape)
    size = np.nansum(np.where(hidden, ends[0], y), axis=1) + seen  # says more than any weights
    for k in np.flatnonzero(hidden.any(axis=0)):
        ranges = np.where(hidden[:, k, None], ends[..., k].T, np.nan)
        y[hidden[:, k], k], variance = expected_in_ranges(y[:, k], size * (weight > 0), ranges)
        errors[hidden[:, k], k] = np.sqrt(variance)

    stated = np.full(len(ids), np.nan) if bags.trials is None else bags.trials[rows[:, 0]]
    _check_against_trials(ids, ends, stated, seen)
    weights_are_whole = _check_against_weights(bags, ids, ends, weight, seen & (weight > 0))
    whole = np.where(np.isnan(stated) & weights_are_whole, weight, stated)
    whole = np.where(np.isclose(whole, whole.round(), 1e-6), whole.round(), whole)
    known = seen & ~np.isnan(whole)
    y[known] = scaled_to_total(y[known], ends[0, known], ends[1, known], whole[known])
    if seen.any() and not y[seen].any():
        raise InputError("Every part is 0 in every region, so there is nothing to map.")

    order = rows.ravel().argsort()
    whole = y.sum(axis=1)
    whole = np.where(np.isclose(whole, whole.round(), 1e-9), whole.round(), whole)
    fields = {"y": y.ravel()[order], "trials": np.repeat(whole, y.shape[1])[order]}
    if not hidden.any():
        return fields
    ranges = np.where(hidden, ends, np.nan).reshape(2, -1).T
    return fields | {"ranges": ranges[order], "standard_error": errors.ravel()[order]}


def check_cells(bags: Parts, cells: int) -> None:
    """Refuse a map of a composition that is too large to hold, as it must be to be raked."""
    values = cells * len(bags.index.droplevel(0).unique()) if is_composition(bags) else 0
    if values > _MOST_VALUES:
        raise InputError(
            f"This map has {values:,} cells, over all parts and times, and a composition's limit "
            f"is {_MOST_VALUES:,}. Give coarser cells, fewer parts, or zones alone."
        )


def check_apart(ids: Array, members: sparse.csr_array) -> None:
    """Refuse regions that share any of the atoms [B, A] into which they are divided."""
    overlaps = members @ (members.sum(axis=0) > 1) > 0
    fault = "The regions of a composition must lie apart, and these overlap"
    refuse(ids, overlaps, fault, "Keep one level of regions, or mend their borders.")


def _check_alone(bags: Parts) -> None:
    names = [*bags.kinds]
    if others := [name for name, kind in bags.kinds.items() if not KINDS[kind].composed]:
        raise InputError(f"A composition is fitted by itself. Map {listed(others)} apart from it.")
    if len(names) > MOST_PARTS:
        raise InputError(
            f"There are {len(names)} parts, and the limit is {MOST_PARTS}. Merge the smallest."
        )
    for name in (name for name in names if name.casefold() == TOTAL):
        raise InputError(
            f"A part is called {name!r}, as results call the whole. If it is the whole, name it "
            "as the trials. If not, rename it."
        )
    noisy = bags.standard_error is not None and (bags.standard_error > 0)[~bags.is_suppressed].any()
    if noisy or bags.source is not None or bags.is_point_data:
        raise InputError(
            "A composition is of one set of regions, with exact or suppressed counts. For points, "
            'several sources or standard errors, map each part with kind = "count".'
        )


def _check_against_trials(ids: Array, ends: Array, whole: Array, seen: Array) -> None:
    unfit = seen & ~np.isnan(whole) & ~adds_up_to(ends, whole)
    over = ends[0].sum(axis=1) > whole
    remedy = "Mend those regions, or leave out the trials."
    refuse(ids, unfit & over, "The parts exceed their whole, the trials, in", remedy)
    remedy = "Add the rest as one more part, or leave out the trials."
    refuse(ids, unfit, "The parts fall short of their whole, the trials, in", remedy)


def _check_against_weights(
    bags: Parts, ids: Array, ends: Array, weight: Array, seen: Array
) -> bool:
    """Refuse parts above weights that are meant for their whole. Returns whether all add up."""
    stated = set(bags.knowledge.subgroups.values())
    if not seen.any() or not bags.is_weighted or False in stated:
        return False
    equal = adds_up_to(ends, weight)
    over = seen & ~equal & (ends[0].sum(axis=1) > weight)
    if stated or equal[seen].mean() >= 0.5 or over.sum() <= max(_FEW * seen.sum(), seen.sum() > 2):
        remedy = "Mend those regions. If the weights are not the whole, give subgroup = false."
        refuse(ids, over, "The parts exceed their whole, the weights, in", remedy)
    return bool(equal[seen].all())
