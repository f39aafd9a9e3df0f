"""Whole numbers that keep their totals."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from ..tabular.rows import Array

_WHOLE = 1e-3  # a sum that is so near a whole number stands for it
_UNLIKELY = 0.1  # a fraction. A smaller one is rounded up only if nothing else keeps the totals


def rounded(amounts: Array, order: Array, rng: np.random.Generator) -> Array:
    """Round some rows of amounts [A, S] at random, and with no bias.

    Any run of them in this `order` keeps its sum to less than 1, and so keeps a whole sum exactly.

    >>> halves = np.full((4, 1), 0.5)
    >>> rounded(halves, np.arange(4), np.random.default_rng(0)).reshape(2, 2).sum(axis=1)
    array([1., 1.])
    """
    whole, offset = amounts.copy(), rng.uniform(1e-4, 1 - 1e-4, amounts.shape[1])
    whole[order] = np.diff(np.floor(amounts[order].cumsum(axis=0) + offset), axis=0, prepend=0)
    return whole


def is_whole(values: Array) -> Array:
    return np.abs(values - np.round(values)) < _WHOLE


def apportioned(amounts: Array, group: Array, totals: Array, start: Array | float = 0.5) -> Array:
    """Round amounts [n] so that each group has its whole total, which is within 1 of its sum.

    What rounding takes from one is carried to the next, so small amounts are not all lost. `start`
    says, from 0 to 1, where a group's carry begins.

    >>> apportioned(np.full(6, 1 / 3), np.zeros(6, int), np.array([2]))
    array([0., 1., 0., 0., 1., 0.])
    """
    order, sums = np.argsort(group, kind="stable"), np.bincount(group, amounts, len(totals))
    gap, group = totals - sums, group[order]
    carry = gap.clip(min=0) + (1 - np.abs(gap)) * np.clip(start, 1e-4, 1 - 1e-4)
    reached = amounts[order].cumsum() - (sums.cumsum() - sums - carry)[group]
    reached[np.diff(group, append=-1) != 0] = np.inf  # the last of a group reaches its total
    reached = np.floor(reached).clip(0, totals[group]) + (totals.cumsum() - totals)[group]
    whole = np.empty(len(amounts))
    whole[order] = np.diff(reached, prepend=0)
    return whole


def controlled_rounding(
    amounts: Array,
    row: Array,
    column: Array,
    block: Array | None = None,
    rng: np.random.Generator | None = None,
) -> Array:
    """Round the entries [n] of a table, each up or down, as are the sums of its rows and columns.

    So a sum that is whole is kept. That of each `block` of columns is too, given by column. Each
    column is apportioned, and a flow through the table then mends the rows (Cox and Ernst 1982).

    >>> row, column = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    >>> controlled_rounding(np.array([0.5, 2.5, 1.5, 0.5]), row, column)
    array([0., 3., 2., 0.])
    """
    count, width, height = len(amounts), column.max() + 1, row.max() + 1
    # Slack in further rows, and in one further column, makes every sum whole.
    block = np.zeros(width, int) if block is None else block[:width]
    amounts = np.append(amounts, _slack(np.bincount(column, amounts)))
    row, column = np.append(row, height + block), np.append(column, np.arange(width))
    slack = _slack(np.bincount(row, amounts))
    amounts, row = np.append(amounts, slack), np.append(row, np.arange(len(slack)))
    column = np.append(column, np.full(len(slack), width))

    floors = np.floor(amounts + 1e-9)
    fractions = (amounts - floors).clip(min=0)
    totals, wanted = (np.bincount(line, fractions).round() for line in (column, row))
    totals[-1] += wanted.sum() - totals.sum()  # what many sums that are all but whole add up to
    up = apportioned(fractions, column, totals, rng.random(len(totals)) if rng else 0.5)
    spare = slice(-len(slack), None)
    up[spare] = (up[spare] + wanted - np.bincount(row, up)).clip(0, slack > 0)  # as far as it can
    for least in _UNLIKELY, 1e-9:
        supply = np.append(np.bincount(row, up) - wanted, totals - np.bincount(column, up))
        if supply.any():
            movable = np.flatnonzero(np.where(up > 0, 1 - fractions, fractions) > least)
            ends = row[movable], len(wanted) + column[movable]
            first, last = np.where(up[movable] > 0, ends, ends[::-1])
            flipped = movable[_carrying(first, last, supply)]
            up[flipped] = 1 - up[flipped]
    return (floors + up)[:count]


def _slack(sums: Array) -> Array:
    return np.where(is_whole(sums), 0, np.ceil(sums) - sums)


def _carrying(first: Array, last: Array, supply: Array) -> Array:
    """Return which edges carry a unit each, from the nodes with a supply to those that lack one.

    A row passes a unit to a column by an entry that goes down, and takes one by one that goes up.
    """
    nodes = np.arange(len(supply))
    middle = len(nodes) + np.arange(len(first))  # a node each, since two edges may be parallel
    source, sink = len(nodes) + len(first) + np.arange(2)
    tails = np.concatenate([first, middle, np.where(supply > 0, source, nodes)])
    heads = np.concatenate([middle, last, np.where(supply > 0, nodes, sink)])
    room = np.append(np.ones(2 * len(first)), np.abs(supply)).astype(np.int32)
    graph = sparse.csr_matrix((room, (tails, heads)), (sink + 1, sink + 1))
    flow = maximum_flow(graph, source, sink).flow
    return np.ravel(flow[middle, last]) > 0 if len(first) else np.zeros(0, bool)
