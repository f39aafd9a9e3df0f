"""Sources that are a sample of another's ground, as stations and surveyed zones are."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import shapely
from scipy.spatial import KDTree

from ..kinds import KINDS
from ..kinds.base import Observed
from ..tabular.rows import Array
from .layer import Layer


class Sourced(Observed, Protocol):
    """A `BagData`, with its sources and its places."""

    @property
    def source(self) -> Array | None: ...
    @property
    def spatial(self) -> tuple[str, ...]: ...
    @property
    def space_dims(self) -> list[int]: ...
    def marginal(self, dims: Sequence[int]) -> Layer: ...
    def by_target_and_time(self) -> list[Array]: ...


def is_sampled(bags: Sourced) -> Array:
    """Say which bags lie about the widest source, and are of one with under half its ground."""
    sampled = np.zeros(len(bags.y), bool)
    if bags.source is None or not (bags.spatial and len(sampled)):
        return sampled
    layer = bags.marginal(bags.space_dims)
    source = np.unique(bags.source.astype(str), return_inverse=True)[1]
    ground = np.bincount(source, np.bincount(layer.bag, layer.pixels))
    ends = (end.reduceat(layer.values, layer.offsets[:-1]) for end in (np.minimum, np.maximum))
    boxes = shapely.box(*np.hstack([*ends]).T)
    sampled[shapely.STRtree(boxes).query(boxes[source == ground.argmax()])[1]] = True
    return sampled & (ground < ground.max() / 2)[source]


def fitted_precisions(bags: Sourced) -> dict[str, Array]:
    """Return what a likelihood is to know of the noise in one target's bags.

    It has one dispersion for all, and a sampled zone scatters far more than a region does. Left to
    weigh as much, a sample would bend the covariates' effects to its own noise. So a sampled share
    gets the fewer trials that would scatter it so. Counts have heavy tails for that, and means a
    noise on their pixels.
    """
    kind = KINDS[bags.kind]
    precisions = kind.precisions(bags)
    if "trials" not in precisions or not (sampled := is_sampled(bags) & bags.is_observed).any():
        return precisions
    (levels, variance), link = kind.noisy_levels(bags), kind.links[0]
    places, usual = bags.means()[:, bags.space_dims], levels.copy()
    for rows in bags.by_target_and_time():
        own, regions = rows[sampled[rows]], rows[(bags.is_observed & ~sampled)[rows]]
        if len(regions):
            usual[own] = levels[regions[KDTree(places[regions]).query(places[own])[1]]]
    f, around = link.forward(levels[sampled]), link.forward(usual[sampled])
    scatter = np.mean((f - around) ** 2) - np.median(variance[sampled] / link.slope(f) ** 2)
    added = np.where(sampled, max(scatter, 0) * usual * (1 - usual), 0)
    trials = precisions["trials"]
    return precisions | {"trials": trials / (1 + added * (trials - 1).clip(min=0))}
