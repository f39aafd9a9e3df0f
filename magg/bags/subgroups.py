"""Whether a count is a subgroup: some of the people who are its weights, and so never more."""

from __future__ import annotations

import numpy as np

from ..kinds import KINDS
from ..kinds.subgroup import exceeds_weights
from .data import BagData

_NEAR_EXPECTED = 0.5  # of the weights. Counts over those expected are seldom less, all together


def is_subgroup(bags: BagData) -> bool:
    """Whether one target is a subgroup: as the user or the fit said, or else as it looks."""
    if not KINDS[bags.kind].discrete or KINDS[bags.kind].composed:
        return False
    if bags.response in bags.knowledge.subgroups:
        return bags.knowledge.subgroups[bags.response]
    is_within = bags.is_observed.any() and not exceeds_weights(bags).any()
    return bool(is_within and weights_may_be_people(bags))


def weights_may_be_people(bags: BagData) -> bool:
    """Whether the bags of one target have weights that are no mask, and no expected counts."""
    first = bags[bags.by_target_and_time()[0]] if bags.time else bags
    layer, landscape = first.overlay or next(iter(first.layers.values())), first.landscape
    most = (layer.weights / layer.pixels.clip(min=1e-9)).max()
    if landscape is None:
        return not bags.geography.landscapes and most > 1
    if column := landscape.zone_weights:
        seen, values = bags.is_observed, np.nan_to_num(column.values)
        is_near = bags.y[seen].sum() > _NEAR_EXPECTED * bags.exposure[seen].sum()
        return values.max() > 1 and not (is_near and (values % 1).any())
    raster = landscape.raster_weights
    return bool(raster and most * landscape.pixel_area(raster.grid) / landscape.unit_area > 1.05)
