"""Grouping and summing NumPy rows. Ragged arrays are flat rows, and the offset of each bag."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = Array | float  # one number, or an array of them
Matrix: TypeAlias = Array | sparse.csr_array


def offsets_of(lengths: Array) -> Array:
    """Return the row at which each bag starts, and that at which the last one ends.

    >>> offsets_of(np.array([2, 3]))
    array([0, 2, 5])
    """
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def spans_of(lengths: Sequence[int]) -> list[slice]:
    """The slices of some parts that follow each other.

    >>> spans_of([2, 3])
    [slice(0, 2, None), slice(2, 5, None)]
    """
    return [slice(start, stop) for start, stop in pairwise(accumulate(lengths, initial=0))]


def rows_of(offsets: Array, bags: Array) -> Array:
    """The rows of some bags, one bag after another.

    >>> rows_of(np.array([0, 2, 5]), np.array([1, 0]))
    array([2, 3, 4, 0, 1])
    """
    lengths = offsets[bags + 1] - offsets[bags]
    return np.repeat(offsets[bags] - offsets_of(lengths)[:-1], lengths) + np.arange(lengths.sum())


def distinct(*columns: Array) -> tuple[Array, Array]:
    """Group equal rows: each row's group, numbered as met, and each group's first row.

    >>> distinct(np.array([7, 7, 3, 7]), np.array([1, 1, 1, 2]))
    (array([0, 0, 1, 2]), array([0, 2, 3]))
    """
    size = len(columns[0])
    group, count = np.zeros(size, np.int64), 1
    for column in columns:
        if count >= size:
            break
        codes, values = _codes(column)
        if count > 1 and values > 1:
            codes = group * values + codes
            if count * values >= size:  # they may all differ
                codes, values = _numbered(codes)
            else:
                values *= count
        if values > 1:
            group, count = codes, values
    group, count = _numbered(group)
    first = np.empty(count, np.int64)
    first[group[::-1]] = np.arange(size)[::-1]
    return group, first


def _codes(column: Array) -> tuple[Array, int]:
    """Whole numbers from 0 that tell the values apart, and a bound on them that is under N.

    Or if all the values differ, N.
    """
    if column.dtype.kind in "iub" or _seems_whole(column):
        low, high = column.min(), column.max()
        if float(high) - float(low) < len(column) - 1 and abs(float(low)) < 2**52:
            codes = column.astype(np.int64)
            if column.dtype.kind != "f" or np.array_equal(codes, column):
                return codes - int(low), int(high) - int(low) + 1
    return _numbered(column)


def _seems_whole(column: Array) -> bool:
    few = column[:: len(column) // 16 + 1]
    return column.dtype.kind == "f" and np.array_equal(few, few.round())


def _numbered(column: Array) -> tuple[Array, int]:
    """The values, numbered as met; and their count. A small table is quicker than a hash."""
    size = len(column)
    if column.dtype == np.int64 and size > 1000:
        low = int(column.min())
        if (span := int(column.max()) - low + 1) <= 8 * size:
            column, rows, table = column - low, np.arange(size), np.empty(span, np.int64)
            table[column[::-1]] = rows[::-1]
            met = column[table[column] == rows]
            table[met] = rows[: len(met)]
            return table[column], len(met)
    codes, values = pd.factorize(column)
    return codes, len(values)


def group_means(group: Array, values: Array, weights: Array) -> Array:
    """The weighted mean of `values` [N, D] in each group; 0 in a group with no weight."""
    total = np.bincount(group, weights)
    means = np.zeros((len(total), values.shape[1]))
    for d, column in enumerate(values.T):
        means[:, d] = np.bincount(group, weights * column) / np.where(total > 0, total, 1)
    return means


def sum_matrix(group: Array, weights: Array, count: int | None = None) -> sparse.csc_array:
    """The matrix [groups, N] that adds up the weighted rows of each group."""
    shape = count or group.max() + 1, len(group)
    return sparse.csc_array((weights, group, np.arange(len(group) + 1)), shape)


def group_shares(group: Array, weight: Array, pixels: Array) -> Array:
    """Each row's share of its group: by weight, or by area in a group that has no weight."""
    measure = np.where(np.bincount(group, weight)[group] > 0, weight, pixels)
    return measure / np.bincount(group, measure)[group]


def weighted_quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(below, np.asarray(levels) - 1e-9).clip(0, len(order) - 1)]


def hashed(*columns: Any) -> Array:
    """A random number from 0 to 2^63 for each row of some whole numbers, the same in any company.

    >>> hashed(7, np.array([1, 2, 1])) % 100
    array([28, 93, 28])
    """
    state = np.zeros(np.broadcast_shapes((1,), *map(np.shape, columns)), np.uint64)
    for column in columns:  # a round of SplitMix64 for each
        state += np.atleast_1d(column).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
    return (state >> np.uint64(1)).view(np.int64)


def has_more_distinct(values: Array, count: int) -> bool:
    """Whether a quick look at some rows of `values` [N, D] finds more than `count` that differ."""
    some = values[:: len(values) // (4 * count) + 1]
    return len(distinct(np.zeros(len(some)), *some.T)[1]) > count


def compact_parts(places: Array, rows: Array, most: int) -> list[Array]:
    """Halve some rows along the longer side of their places, until no part has more than `most`.

    >>> compact_parts(np.array([[0], [9], [1], [8]]), np.arange(4), 2)
    [array([0, 2]), array([1, 3])]
    """
    if (count := -(-len(rows) // most)) <= 1:
        return [np.sort(rows)] * count
    along = places[rows, places[rows].std(axis=0).argmax()]
    halves = np.split(rows[np.argsort(along, kind="stable")], [len(rows) * (count // 2) // count])
    return [part for half in halves for part in compact_parts(places, half, most)]
