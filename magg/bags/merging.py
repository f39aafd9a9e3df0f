"""Neighbouring bags joined into larger ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from .data import BagData
from .layer import Layer
from .ragged import Array, distinct


def neighbours(bags: BagData, rng: np.random.Generator) -> Array:
    """Each bag's group, [B]: a near pair, of one target and time, and any bags left over by it."""
    group, centres = np.full(len(bags), -1), bags.means()[:, bags.dims(*bags.spatial)]
    for rows in bags.slices():
        near = rows[KDTree(centres[rows]).query(centres[rows], min(5, len(rows)))[1]]
        for position in rng.permutation(len(rows)):
            bag, others = rows[position], near[position][near[position] != rows[position]]
            if group[bag] < 0:
                partner = next((b for b in others if group[b] < 0), others[0])
                group[[bag, partner]] = group[partner] if group[partner] >= 0 else bag
    return distinct(group)[0]


def merged(bags: BagData, group: Array) -> BagData:
    """One bag for each group, observed as the whole would have been."""
    first, order = distinct(group)[1], np.argsort(group, kind="stable")
    exposure = np.bincount(group, bags.exposure)
    part = (
        np.ones(len(bags)) if bags.kind in ("count", "total") else bags.exposure / exposure[group]
    )
    for name, rows in bags.by_target().items() if bags.targets else ():
        amount = bags.targets[name].kind in ("count", "total")
        part[rows] = 1 if amount else (bags.exposure / exposure[group])[rows]

    def joined(layer: Layer) -> Layer:
        weighed = replace(layer, weights=layer.shares * bags.exposure[layer.bag]).take(order)
        return replace(
            weighed, offsets=weighed.offsets[np.append(0, np.cumsum(np.bincount(group)))]
        )

    error, layers = bags.standard_error, bags.layers.items()
    return replace(
        bags,
        ids=bags.ids[first],
        layers={k: layer.take(first) if k in bags.labels else joined(layer) for k, layer in layers},
        overlay=bags.overlay and joined(bags.overlay),
        y=np.bincount(group, part * bags.y),
        exposure=exposure,
        trials=None if bags.trials is None else np.bincount(group, bags.trials),
        standard_error=None if error is None else np.bincount(group, (part * error) ** 2) ** 0.5,
    ).detached()
