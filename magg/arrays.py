"""Grouping and summing NumPy rows. Ragged arrays are flat rows, and the offset of each bag."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]


def offsets_of(lengths: Array) -> Array:
    """Where each bag starts, and where the last one ends.

    >>> offsets_of(np.array([2, 3]))
    array([0, 2, 5])
    """
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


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
        codes, values = pd.factorize(column)
        if count > 1:
            codes, values = pd.factorize(group * len(values) + codes)
        group, count = codes, len(values)
    first = np.empty(count if size else 0, np.int64)
    first[group[::-1]] = np.arange(size)[::-1]
    return group, first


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


def weighted_quantiles(values: Array, weights: Array, levels: Any) -> Array:
    order = np.argsort(values)
    below = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(below, np.asarray(levels) - 1e-9).clip(0, len(order) - 1)]
