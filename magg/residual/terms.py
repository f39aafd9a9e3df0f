"""A model's own terms at the rows that stand for some bags, as the residual process needs them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from scipy import sparse

from ..bags.layer import Layer
from ..kinds import Link
from ..protocols.expansion import Part
from ..tabular.rows import Array, sum_matrix

_AT_ONCE = 2**15  # rows
FEW_DRAWS = 8  # that show how far a model is unsure
REPLACED_DIMS = ContextVar[tuple[int, ...]]("replaced", default=())


def is_spatial(part: Part, dims: Sequence[int]) -> bool:
    """Whether it reads only x and y, and so is the fit's stand-in for the residual process."""
    return bool(part.reads) and set(part.reads) <= set(dims)


@contextmanager
def replacing_fields(dims: tuple[int, ...]) -> Iterator[None]:
    """Say that the surfaces of this block need only the means of their fields on some columns.

    Where every region is observed, the residual process takes the place of those fields' errors.
    """
    token = REPLACED_DIMS.set(dims)
    try:
        yield
    finally:
        REPLACED_DIMS.reset(token)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _AT_ONCE) for start in range(0, count, _AT_ONCE))


def values(parts: Sequence[Part], X: Array, columns: int = 1) -> Array:
    """The sum of some parts at standard inputs: its mean, and its first draws, [N, columns]."""
    total = np.zeros((len(X), columns))
    for rows in _chunks(len(X)):
        for part in parts:
            basis, _, given = part.at(X[rows])
            total[rows] += given[:, :columns] if np.ndim(given) else given
            total[rows] += 0 if basis is None else basis @ part.table[:, :columns]
    return total


def expected(parts: Sequence[Part], rows: Layer, link: Link, draws: int) -> Array:
    """The f [N] that gives each row its expected level, from the first few of so many draws."""
    f = values(parts, rows.values, 1 + min(draws, FEW_DRAWS) * link.curved)
    return mean_with_errors(f[:, 0], f[:, 1:] - f[:, :1], rows, link) if link.curved else f[:, 0]


def mean_with_errors(f: Array, errors: Array, rows: Layer, link: Link) -> Array:
    """The f [N] that gives the level which some errors [N, S] about `f` give on average.

    What an error adds to a whole region is left out, since the region's observation settles it.
    """
    errors = errors - (sum_matrix(rows.bag, sensitivities(f, rows, link)) @ errors)[rows.bag]
    levels = (link.inverse(f[:, None] + errors) + link.inverse(f[:, None] - errors)).mean(1) / 2
    return link.forward(levels.clip(*link.range))


def sensitivities(f: Array, rows: Layer, link: Link) -> Array:
    """How far each row's f moves that of its bag, [N]. Those of a bag add up to 1."""
    pull = rows.shares * link.slope(f).clip(min=1e-100)
    return pull / np.bincount(rows.bag, pull)[rows.bag]


def averages(parts: Sequence[Part], rows: Layer, J: sparse.csr_array) -> tuple[Array, Array]:
    """Return J times the parts' sum, [B, 1 + S], and the variance [B] of J times what they omit."""
    J, total, noise = J.tocsc(), np.zeros((J.shape[0], 1)), np.zeros(J.shape[0])
    for some in _chunks(len(rows.values)):
        weights, leftover = J[:, some].tocsr(), np.zeros(len(rows.values[some]))
        reached = np.flatnonzero(np.diff(weights.indptr))
        weights, sums = weights[reached], np.zeros((len(reached), 1))
        for part in parts:
            basis, unexplained, given = part.at(rows.values[some])
            sums = sums + (
                weights @ given if np.ndim(given) else given * weights.sum(axis=1)[:, None]
            )
            sums = sums + (0 if basis is None else weights @ basis @ part.table)
            leftover += unexplained
        total = total if total.shape[1] == sums.shape[1] else np.zeros((len(total), sums.shape[1]))
        total[reached] += sums
        noise[reached] += weights.power(2) @ (leftover / rows.pixels[some].clip(min=1))
    return total, noise
