"""How far real cells scatter about the smooth surface.

The regions' residuals are taken to be the sum of independent scatter inside them. That is the
most scatter that they allow: if the residuals are smooth in truth, the intervals are too wide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..bags.compression import thin
from ..bags.data import BagData
from ..covariances.histogram import averaging
from ..kinds.base import KINDS
from ..kinds.links import Link
from .surface import Surface

# Taylor's law. At 1, people come in clumps of one size; at 2, every cell has the same cv.
_BAGS, _ROWS = 256, 256


@dataclass(frozen=True)
class PixelNoise:
    """The mean over a weight w has the variance strength * pixel_variance / w, on any grid."""

    strength: float = 0.0

    @classmethod
    def of(cls, surface: Surface, bags: BagData, link: Link) -> PixelNoise:
        """The strength at which the regions scatter, on average, as the likelihood has learnt."""
        known = np.flatnonzero(bags.is_observed if bags.is_observed.any() else bags.exposure > 0)
        if not (kind := KINDS[bags.kind]).linked or not len(known):
            return cls()
        some = bags[known[:: len(known) // _BAGS + 1]]
        likelihood = surface.model.likelihood_of(bags.response)
        if not (residual := kind.overdispersion(likelihood, surface.units.inputs(some.means()))):
            return cls()
        layer = thin(some.matched("A map"), _ROWS)
        values = link.mean(surface.at(layer.values)[0][:, 1:]).mean(axis=1)
        mean, inside = averaging(layer) @ values, averaging(layer) @ kind.pixel_variance(values)
        whole = kind.variance_function(mean)
        return cls(residual / np.mean(inside / some.exposure / whole))
