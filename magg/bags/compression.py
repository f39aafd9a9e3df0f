"""Standing in for a bag's many pixels with a few weighted ones."""

from functools import partial

import numpy as np

from ..tabular.rows import Array, distinct, group_means, offsets_of
from .layer import Layer


def clusters(layer: Layer, most: int, fixed: Array) -> Array:
    """Group each bag's rows into at most `most` compact clusters: the cluster of each row, [N].

    Every round halves each bag's widest clusters at the mean of their widest column. Rows that
    differ in a `fixed` column (a mask, [D]) never share a cluster, even if that exceeds `most`.
    """
    X, shares = layer.values, layer.shares + 1e-12
    small = np.where(layer.lengths[layer.bag] <= most, np.arange(len(X)), -1)
    group, first = distinct(layer.bag, small, *X[:, fixed].T)
    while True:
        offset = X - group_means(group, X, shares)[group]
        scatter = np.column_stack([np.bincount(group, shares * d**2) for d in offset.T])
        owner, width = layer.bag[first], scatter.max(axis=1).round(14)
        room = most - np.bincount(owner)
        order = np.lexsort((-width, owner))
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(owner[order], owner[order])
        split = (rank < room[owner]) & (width > 0)
        if not split.any():
            return group
        axis = scatter.round(14).argmax(axis=1)
        upper = split[group] & (offset[np.arange(len(X)), axis[group]] > 1e-12)
        count = len(first)
        group, first = distinct(2 * group + upper)
        if len(first) == count:
            return group


def merge_rows(layer: Layer, group: Array, fixed: Array) -> Layer:
    """Merge each group of a bag's rows into one, at their weighted mean.

    A `fixed` column (a mask, [D]) holds classes, and takes the group's heaviest.
    """
    first, shares = distinct(group)[1], layer.shares + 1e-12
    values = group_means(group, layer.values, shares)
    for d in np.flatnonzero(fixed):
        pair, pair_first = distinct(group, layer.values[:, d])
        rising = pair_first[np.argsort(np.bincount(pair, shares), kind="stable")]
        values[group[rising], d] = layer.values[rising, d]  # the heaviest class is written last
    sums = np.bincount(group, layer.weights), np.bincount(group, layer.pixels)
    offsets = offsets_of(np.bincount(layer.bag[first], minlength=len(layer)))
    return Layer(values, *sums, offsets, layer.columns)


def compress(layer: Layer, most: int, fixed: Array) -> tuple[Layer, Array]:
    """The clusters' centres as a layer, and for each old row its new one.

    Centres lie closer together than the pixels they stand for, so they are moved apart until the
    bag's mean and covariance are the pixels' own. The error of a smooth kernel is then of third
    order in the clusters' size.
    """
    return layer.reduced(partial(_compressed, most=most, fixed=fixed))


def _compressed(layer: Layer, most: int, fixed: Array) -> tuple[Layer, Array]:
    group = clusters(layer, most, fixed)
    few = merge_rows(layer, group, fixed)
    centres = few.values
    if len(centres) < len(group) and not fixed.all():
        mean = layer.means()[:, ~fixed]
        wanted = _covariance_power(layer, ~fixed, 0.5)
        stretch = _covariance_power(few, ~fixed, -0.5) @ wanted  # [B, D, D]
        offset = centres[:, ~fixed] - mean[few.bag]
        moved = mean[few.bag] + np.einsum("nd,nde->ne", offset, stretch[few.bag])
        compressed = (few.lengths < layer.lengths)[few.bag, None]
        centres[:, ~fixed] = np.where(compressed, moved, centres[:, ~fixed])
    return few, group


def _covariance_power(layer: Layer, columns: Array, power: float) -> Array:
    offset = layer.values[:, columns] - layer.means()[layer.bag][:, columns]
    each = np.split(offset * np.sqrt(layer.shares)[:, None], layer.offsets[1:-1])
    variances, axes = np.linalg.eigh([rows.T @ rows for rows in each])
    kept = variances > 1e-9 * variances[:, -1:] + 1e-300
    scaled = np.where(kept, np.where(kept, variances, 1) ** power, 0)
    return (axes * scaled[:, None, :]) @ axes.transpose(0, 2, 1)


def padded(layer: Layer) -> tuple[Array, Array]:
    """The values [B, n, D] and shares [B, n]. Padding repeats a bag's last row, with no share."""
    slot = np.arange(layer.lengths.max())
    rows = layer.offsets[:-1, None] + np.minimum(slot, layer.lengths[:, None] - 1)
    return layer.values[rows], layer.shares[rows] * (slot < layer.lengths[:, None])
