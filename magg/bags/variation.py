"""How the pixels' values vary between the regions, which a fit sees, and within them."""

import numpy as np
from scipy.spatial import KDTree

from ..kinds import KINDS
from ..tabular.rows import Array, group_means
from .data import BagData
from .layer import Layer
from .samples import is_sampled


def between_share(layer: Layer) -> float:
    """Return r, the share of the variance of a layer's columns that lies between its bags.

    >>> values = np.array([[0.0], [2.0], [2.0], [4.0]])
    >>> between_share(Layer.from_rows(np.array([0, 0, 1, 1]), 2, values, np.ones(4), ["v"]))
    0.5
    """
    return _share(layer.means().var(axis=0).sum(), within_variance(layer).sum())


def between_share_of_classes(layer: Layer) -> float:
    """Return `between_share` for a column of classes, each taken as a column of 0s and 1s."""
    shares = class_shares(layer)[1]
    return _share(shares.var(axis=0).sum(), (shares * (1 - shares)).mean(axis=0).sum())


def _share(between: float, within: float) -> float:
    return float(between / (between + within)) if between + within > 1e-20 else 1.0


def within_variance(layer: Layer) -> Array:
    """Each column's variance within a bag, on average over the bags, [D]."""
    pairs = zip(layer.values.T, layer.means().T, strict=True)
    return np.array([layer.shares @ (x - mean[layer.bag]) ** 2 for x, mean in pairs]) / len(layer)


def class_shares(layer: Layer) -> tuple[Array, Array]:
    """The codes [C] in a layer of one column, and each bag's share of each, [B, C]."""
    codes, which = np.unique(layer.values[:, 0], return_inverse=True)
    shares = np.bincount(layer.bag * len(codes) + which, layer.shares, len(layer) * len(codes))
    return codes, shares.reshape(len(layer), -1)


def has_class_rates(bags: BagData) -> bool:
    """Say whether classes set rates through a link, which takes a fit many steps to learn."""
    return bool(bags.categorical) and KINDS.priors_for(bags.kinds.values()).classes_set_rates


def coordinates(bags: BagData) -> list[Array]:
    """Return the pixels' x and y [N, 2] at each of the bags' places, if they have any."""
    pairs = bags.places.values() if bags.spatial else ()
    return [bags.marginal(bags.column_dims(pair)).values for pair in pairs]


def region_width(bags: BagData) -> tuple[float, float]:
    """The side of a square like the median region, and of one of its pixels. Points have 0.

    A sample is left out, however numerous, since the map is made within the regions.
    """
    sampled = is_sampled(bags)
    layer = (bags[~sampled] if sampled.any() else bags).marginal(bags.space_dims)
    x, y = (layer.values - group_means(layer.bag, layer.values, layer.pixels)[layer.bag]).T
    xx, xy, yy = group_means(layer.bag, np.column_stack([x * x, x * y, y * y]), layer.pixels).T
    sides, pixels = np.sqrt(12 * np.sqrt((xx * yy - xy**2).clip(min=0))), _pixels(layer)
    wide = (sides > 1e-6 * np.ptp(layer.values, axis=0).max()) & (pixels >= 4)
    if not wide.any():
        return 0.0, 0.0
    return float(np.median(sides[wide])), float(np.median((sides / np.sqrt(pixels))[wide]))


def _pixels(layer: Layer) -> Array:
    return np.bincount(layer.bag, layer.pixels, len(layer))


def mean_of_neighbours(bags: BagData, values: Array) -> Array:
    """Average values [B, K] over each bag's four nearest, or over all if they have no places."""
    if not bags.spatial or len(bags) <= 5:
        return np.broadcast_to(values.mean(axis=0), values.shape)
    means, averages = bags.means(), np.empty(values.shape)
    for rows in bags.by_target_and_time():
        places = means[rows][:, bags.space_dims]
        near = KDTree(places).query(places, list(range(min(2, len(rows)), min(5, len(rows)) + 1)))[
            1
        ]
        averages[rows] = values[rows][near].mean(axis=1)
    return averages


def association(bags: BagData) -> Array:
    """The size of each column's correlation with a response, between neighbouring regions, [D].

    Differences between neighbours leave out a shared trend. The best target counts.
    """
    correlations = [np.zeros(len(bags.columns))]
    for target in bags.observed().each_target() if bags.is_observed.any() else ():
        values = np.column_stack([target.means(), KINDS[target.kind].to_baseline(target)])
        values -= mean_of_neighbours(target, values)
        sizes = np.linalg.norm(values, axis=0).clip(min=1e-150)
        correlations.append(np.abs(values[:, -1] @ values[:, :-1]) / sizes[-1] / sizes[:-1])
    return np.max(correlations, axis=0)
