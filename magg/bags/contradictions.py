"""Refusing sources of one quantity that no map could meet together.

Overlapping regions are cut into atoms, and a linear program looks for their amounts.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components

from ..errors import InputError, listed
from ..geometry.landscape import Landscape
from ..geometry.polygons import SLIVER, partition
from ..kinds import KINDS
from ..kinds.ranges import range_text
from ..tabular.rows import Array
from .data import BagData
from .scaling import bounded_kind
from .schema import time_text

_SDS = 6  # within which a value with a standard error is taken to be sure
_OF_AN_AMOUNT, _OF_THE_SPREAD = 1e-4, 2e-3  # by which an amount, or an average, may be missed
_THIN = 0.05  # a sliver's area, over that of a circle with its perimeter
_MOST_IN_A_SLIVER = 5  # times the level of a region that holds it


def check_sources_agree(bags: BagData) -> None:
    """Refuse one target's bags if, at some time, two of their sources contradict each other."""
    if len(bags.by_source()) < 2:
        return
    for rows in bags.by_target_and_time():
        now = bags[rows[bags.is_observed[rows]]]
        if len(now.by_source()) > 1 and (conflicts := _conflicts(now)):
            raise InputError(_message(now, conflicts))


def _conflicts(bags: BagData) -> list[Array]:
    """Find the sets of bags, each of several sources, whose values cannot all hold."""
    landscape, kind = bags.landscape, KINDS[bags.kind]
    assert landscape is not None
    assert bags.source is not None
    atoms, members = partition(landscape.grid.in_pixels(landscape.regions.loc[bags.ids]))
    rows = np.flatnonzero(members @ (members.sum(axis=0) > 1))
    if not len(rows):
        return []
    used = np.unique(members[rows].indices)
    atoms, members = atoms[used], members[rows][:, used]
    weight = _weights(landscape, atoms)
    size = (members @ weight).clip(min=1e-300)
    least, most = (end[rows] * (1 if kind.extensive else size) for end in _allowed(bags))
    levels = _level_limits(bags, atoms, members, kind.levels(bags)[rows], most / size)
    limits = np.where(weight > 0, levels, 0) * weight
    unit = float(np.median(np.abs(least)) or np.abs(least).max() or 1)

    # The least that the regions must miss their values by, in all.
    misses, capped = sparse.eye_array(len(rows)), np.isfinite(most)
    sums = sparse.hstack([members, misses, -misses], format="csr")
    result = optimize.linprog(
        np.append(np.zeros(len(atoms)), np.ones(2 * len(rows))),
        sparse.vstack([-sums, sums[capped]]),
        np.append(-least, most[capped]) / unit,
        bounds=np.vstack([limits.T / unit, np.tile([0, np.inf], (2 * len(rows), 1))]),
    )
    missed = result.x[len(atoms) :].reshape(2, -1).sum(axis=0) > 1e-6
    binding = np.abs(result.ineqlin.marginals) > 1e-9
    involved = binding[: len(rows)] | missed
    involved[capped] |= binding[len(rows) :]
    group = connected_components(members[involved] @ members[involved].T)[1]
    sets = (rows[involved][group == g] for g in np.unique(group[missed[involved]]))
    return [some for some in sets if len(set(bags.source[some])) > 1]


def _weights(landscape: Landscape, atoms: Array) -> Array:
    bare = replace(landscape, covariates=landscape.covariates if landscape.excluded else ())
    weights = np.zeros(len(atoms))
    for pieces in bare.cut(atoms, landscape.grid, 1):
        weights += np.bincount(pieces.owner, pieces.weight, len(atoms))
    return weights


def _allowed(bags: BagData) -> tuple[Array, Array]:
    """Return the least and the most that each bag's real value can be."""
    kind, y = KINDS[bags.kind], bags.y
    slack = (
        _OF_AN_AMOUNT * np.abs(y) if kind.extensive else np.full(len(y), _OF_THE_SPREAD * y.std())
    )
    for rows in () if kind.discrete else bags.by_source().values():
        slack[rows] += _last_digit(y[rows]) / 2
    slack += 0 if bags.standard_error is None else _SDS * bags.standard_error
    ends = np.array([y - slack, y + slack])
    return tuple(ends if bags.ranges is None else np.where(bags.is_suppressed, bags.ranges.T, ends))


def _last_digit(values: Array) -> float:
    """Return the step to which some values were rounded, if it is small beside them."""
    for step in 10.0 ** -np.arange(6):
        if np.allclose(values / step, np.round(values / step), 0, 1e-3):
            return min(step, 0.05 * np.abs(values).mean())
    return 0.0


def _level_limits(
    bags: BagData, atoms: Array, members: sparse.csr_array, levels: Array, highest: Array
) -> Array:
    """Return the least and the most level of each atom, [2, A].

    A sliver, where borders were drawn apart, could otherwise take up any difference.
    """
    low, high = bounded_kind(bags).level_range
    area, holders = shapely.area(atoms), sparse.csc_array(members)

    def most_among_holders(values: Array) -> Array:
        return np.maximum.reduceat(values[holders.indices], holders.indptr[:-1])

    small = area < SLIVER * -most_among_holders(-(members @ area))
    sliver = small & (4 * np.pi * area < _THIN * shapely.length(atoms) ** 2)
    if KINDS[bags.kind].extensive:
        most = _MOST_IN_A_SLIVER * most_among_holders(np.fmax(np.abs(levels), highest))
        plausible = np.array([-most, most])
    else:
        reach = _MOST_IN_A_SLIVER * levels.std()
        plausible = np.array(
            [-most_among_holders(-levels) - reach, most_among_holders(levels) + reach]
        )
    return np.where(sliver, plausible, [[-np.inf], [np.inf]]).clip(low, high)


def _message(bags: BagData, conflicts: list[Array]) -> str:
    assert bags.source is not None

    def value(b: int) -> str:
        if bags.ranges is not None and bags.is_suppressed[b]:
            return range_text(*bags.ranges[b])
        error = 0 if bags.standard_error is None else bags.standard_error[b]
        return f"{bags.y[b]:,.7g}" + f" ± {error:,.3g}" * bool(error)

    def of_source(name: str, rows: Array) -> str:
        each = listed(
            (f"{str(bags.ids[b]).removeprefix(f'{name}: ')} ({value(b)})" for b in rows), 4
        )
        adds = len(rows) > 1 and KINDS[bags.kind].extensive and bags.is_exact[rows].all()
        return f"in {name}, {each}" + f", which make {bags.y[rows].sum():,.7g}" * bool(adds)

    first, sources = conflicts[0], bags.source[conflicts[0]]
    parts = "; ".join(of_source(name, first[sources == name]) for name in dict.fromkeys(sources))
    when = f" at {time_text(bags.index.get_level_values('time')[0])}" if bags.time else ""
    others = listed(bags.ids[some[np.argmax(bags.exposure[some])]] for some in conflicts[1:])
    return (
        f"The sources of {bags.response!r} contradict each other{when}, so no map can meet them "
        f"all: {parts}.{f' So they do about {others}.' * bool(others)} Check their units, years "
        "and borders, and the weights of an average; or give the less sure a standard_error."
    )
