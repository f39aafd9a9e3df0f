"""Standing in for a bag's many pixels with a few weighted ones."""

from dataclasses import replace

import numpy as np

from ..tabular.rows import Array, distinct, group_means
from .layer import Layer

_SORTED = 8  # times the rows that are wanted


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


def compress(layer: Layer, most: int, fixed: Array) -> tuple[Layer, Array]:
    """The clusters' centres as a layer, and for each old row its new one.

    Centres lie closer together than the pixels they stand for, so they are moved apart until the
    bag's mean and covariance are the pixels' own. The error of a smooth kernel is then of third
    order in the clusters' size.
    """
    group = clusters(layer, most, fixed)
    _, first = distinct(group)
    centres = group_means(group, layer.values, layer.shares + 1e-12)
    centres[:, fixed] = layer.values[first][:, fixed]
    few = replace(
        layer.rows(first, np.bincount(layer.bag[first], minlength=len(layer))),
        values=centres,
        weights=np.bincount(group, layer.weights),
        pixels=np.bincount(group, layer.pixels),
    )
    if len(first) < len(group) and not fixed.all():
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
    variances, axes = np.linalg.eigh([own.T @ own for own in each])
    kept = variances > 1e-9 * variances[:, -1:] + 1e-300
    scaled = np.where(kept, np.where(kept, variances, 1) ** power, 0)
    return (axes * scaled[:, None, :]) @ axes.transpose(0, 2, 1)


def thin(layer: Layer, most: int) -> Layer:
    """At most about `most` of each bag's own rows, reweighted to stand for all of them.

    Heavy rows are all kept. The others are sampled at even steps of weight through the sorted
    values, so that each class and range of values keeps its share.
    """
    if layer.lengths.max() <= most:
        return layer
    if layer.lengths.max() > 2 * _SORTED * most:  # sorting them all would take most of the time
        layer = sampled(layer, _SORTED * most)
    return sampled(layer.sorted(), most)


def sampled(layer: Layer, most: int) -> Layer:
    """At even steps of weight through each bag's rows, in their order."""
    chance = np.minimum(most * layer.shares, 1)
    chance[np.repeat(layer.lengths <= most, layer.lengths)] = 1
    running, starts = np.cumsum(chance), layer.offsets[:-1]
    running -= np.repeat(running[starts] - chance[starts], layer.lengths)
    running += 0.5
    kept = np.flatnonzero((np.floor(running) > running - chance) | (chance == 1))
    few = layer.rows(kept, np.bincount(layer.bag[kept], minlength=len(layer)))
    return replace(few, weights=few.weights / chance[kept], pixels=few.pixels / chance[kept])


def calibrated(sample: Layer, means: Array) -> Array:
    """Weights near a sample's own, under which each bag's means [B, D] are the ones given."""
    every, own = np.ones(means.shape[1], bool), sample.means()
    tilt = np.einsum("bde,be->bd", _covariance_power(sample, every, -1), means - own)
    change = np.einsum("nd,nd->n", sample.values - own[sample.bag], tilt[sample.bag])
    return sample.weights * (1 + change).clip(0.2, 5)


def padded(layer: Layer) -> tuple[Array, Array]:
    """The values [B, n, D] and shares [B, n]. Padding repeats a bag's last row, with no share."""
    slot = np.arange(layer.lengths.max())
    rows = layer.offsets[:-1, None] + np.minimum(slot, layer.lengths[:, None] - 1)
    return layer.values[rows], layer.shares[rows] * (slot < layer.lengths[:, None])
