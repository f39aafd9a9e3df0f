"""Bags at other resolutions: of one layer, at their centroids, subsampled or merged."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError, listed
from ..kinds import KINDS
from ..tabular.rows import Array, distinct
from .compression import merge_rows
from .data import BagData
from .layer import Layer
from .parts import is_composition, part_rows


def data_rep(bags: BagData) -> BagData:
    """Resample to the finest resolution, by repeating the coarser values.

    It is the multiresolution paper's Data-Rep: a rival to keeping each layer as it is.

    Args:
        bags: whose layers are matched, as those of `read_bags` are.

    Returns:
        The same observations, with one layer that has all the columns.

    Examples:
        >>> import magg
        >>> layers = {"soil": [[1, 2, 3, 4]], "rain": [[70, 70, 90, 90]]}
        >>> bags = magg.BagData.from_arrays(layers, [2.5], matched=True)
        >>> [layer.values.shape for layer in magg.data_rep(bags).layers.values()]
        [(4, 2)]
    """
    return _one_layer(bags, bags.matched("Data-Rep"))


def data_agg(bags: BagData, to: str) -> BagData:
    """Resample to one layer's resolution, by averaging the others over its pixels.

    It is the multiresolution paper's Data-Agg. A category takes its commonest class. Pixels of `to`
    that lie in one bag and have equal values cannot be told apart, and are averaged together.

    Args:
        bags: whose layers are matched, as those of `read_bags` are.
        to: the name of the layer whose pixels are kept.

    Returns:
        The same observations, with one layer that has all the columns.

    Examples:
        >>> import magg
        >>> layers = {"soil": [[1, 2, 3, 4]], "rain": [[70, 70, 90, 90]]}
        >>> bags = magg.BagData.from_arrays(layers, [2.5], matched=True)
        >>> [layer.values.tolist() for layer in magg.data_agg(bags, "rain").layers.values()]
        [[[1.5, 70.0], [3.5, 90.0]]]
    """
    if to not in bags.layers:
        raise InputError(f"No layer is called {to!r}. Use one of: {listed(bags.layers)}.")
    fine = bags.matched("Data-Agg")
    group, _ = distinct(fine.bag, *fine.values[:, bags.dims(to)].T)
    coarse = _averaged(fine, group, bags.categorical + bags.labels)
    return _one_layer(bags, coarse)


def _one_layer(bags: BagData, layer: Layer) -> BagData:
    columns = layer.columns[: len(layer.columns) - len(bags.labels)]
    pixels = replace(layer, values=layer.values[:, : len(columns)], columns=columns)
    labels = {name: bags.layers[name] for name in bags.labels}
    return replace(bags, layers={"pixels": pixels, **labels}, overlay=layer)


def centroids(bags: BagData) -> BagData:
    """Shrink each bag to one pixel at its mean. A GP on these is the *centroid GP*, a baseline.

    Args:
        bags: any. A category takes its commonest class.

    Returns:
        The same observations, as bags of one pixel.

    Examples:
        >>> import magg
        >>> magg.centroids(magg.BagData.from_arrays([[1, 2, 6], [5, 7]], [2.1, 4.8])).overlay.values
        array([[3.],
               [6.]])
    """
    parts = [
        _averaged(layer, layer.bag, bags.categorical + bags.labels)
        for layer in bags.layers.values()
    ]
    values = np.hstack([part.values for part in parts])
    layers = dict(zip(bags.layers, parts, strict=True))
    return replace(
        bags, layers=layers, overlay=replace(parts[0], values=values, columns=bags.columns)
    )


def subsample(bags: BagData, most: int | dict[str, int], *, seed: int = 0) -> BagData:
    """Keep a fixed random sample of each bag's pixels, as the multiresolution paper does.

    magg does not need it to be fast. For large rasters see `pixels` in `read_bags`, whose sample
    keeps each region's means.

    Args:
        bags: any.
        most: how many distinct pixels a bag keeps: in every layer, or as a dict by layer.
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        The same observations, with fewer pixels.

    Examples:
        >>> import magg
        >>> bags = magg.BagData.from_arrays([range(100)], [2.1])
        >>> magg.subsample(bags, 10).layers["x"].values.shape
        (10, 1)
    """
    limits = most if isinstance(most, dict) else dict.fromkeys(bags.layers, most)
    if not set(limits) <= set(bags.layers) or min(limits.values(), default=0) < 1:
        raise InputError(f"most is {most}. Give 1 or more, by layer: {listed(bags.layers)}.")
    sample = _sampler(np.random.default_rng(seed))
    layers = {k: sample(v, limits[k]) if k in limits else v for k, v in bags.layers.items()}
    if len(layers) == 1:
        return replace(bags, layers=layers, overlay=next(iter(layers.values())))
    overlay = bags.overlay and sample(bags.overlay, max(limits.values()))
    return replace(bags, layers=layers, overlay=overlay)


def _sampler(rng: np.random.Generator) -> Callable[[Layer, int], Layer]:
    def sample(layer: Layer, most: int) -> Layer:
        order = np.lexsort((rng.random(len(layer.bag)), layer.weights == 0, layer.bag))
        place = np.arange(len(order)) - layer.offsets[layer.bag]
        return layer.rows(order[place < most], np.minimum(layer.lengths, most))

    return sample


def _averaged(layer: Layer, group: Array, categorical: tuple[str, ...]) -> Layer:
    """Merge each group of rows into one pixel."""
    coarse = merge_rows(layer, group, np.isin(layer.columns, categorical))
    return replace(coarse, pixels=np.ones(len(coarse.values)))


def mergeable(bags: BagData) -> BagData:
    """Return the bags that have published values: of each target, its source of the most weight."""
    if is_composition(bags):
        rows = part_rows(bags)
        return bags[np.sort(rows[~bags.is_suppressed[rows].any(axis=1)].ravel())]
    kept = []
    for rows in bags.by_target().values():
        target = bags[rows]
        own = max(
            target.by_source().values(),
            key=lambda some: target.exposure[some].sum() * (1 + 1e-3 * len(some) / len(target)),
        )
        kept.append(rows[own[~target.is_suppressed[own]]])
    return bags[np.sort(np.concatenate(kept))]


def can_be_merged(bags: BagData) -> bool:
    """Whether they are regions with an x and a y, and six or more of each target at each time."""
    placed = bool(bags.spatial) and len(bags) > 0 and not bags.one_pixel_each
    return placed and min(map(len, bags.by_target_and_time())) >= 6


def neighbours(bags: BagData, rng: np.random.Generator) -> Array:
    """Each bag's group, [B]: a near pair, of one target and time, and any bags left over by it."""
    group, centres = np.full(len(bags), -1), bags.means()[:, bags.space_dims]
    for rows in bags.by_target_and_time():
        near = rows[KDTree(centres[rows]).query(centres[rows], min(5, len(rows)))[1]]
        for position in rng.permutation(len(rows)):
            bag, others = rows[position], near[position][near[position] != rows[position]]
            if group[bag] < 0:
                partner = next((b for b in others if group[b] < 0), others[0])
                group[[bag, partner]] = group[partner] if group[partner] >= 0 else bag
    if is_composition(bags):  # its parts are merged alike
        rows = part_rows(bags)
        group[rows] = group[rows[:, :1]] * rows.shape[1] + np.arange(rows.shape[1])
    return distinct(group)[0]


def merged(bags: BagData, group: Array) -> BagData:
    """Merge each group into one bag, observed as the whole would have been."""
    first, order = distinct(group)[1], np.argsort(group, kind="stable")
    exposure = np.bincount(group, bags.exposure)
    part = bags.exposure / exposure[group]  # of a mean; amounts add up whole
    for name, rows in bags.by_target().items():
        if KINDS[bags.kinds[name]].extensive:
            part[rows] = 1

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
        ranges=None,
        source=None,
        trials=None if bags.trials is None else np.bincount(group, bags.trials),
        standard_error=None if error is None else np.bincount(group, (part * error) ** 2) ** 0.5,
    ).detached()
