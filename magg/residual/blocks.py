"""The likelihood of the residual's law, for a compact block of regions.

Once the link is linearised, the regions are normal, with a covariance that is a weighted sum of
fixed matrices. The likelihoods of the blocks are multiplied.
"""

from __future__ import annotations

import numpy as np

from .. import priors
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..kinds import KINDS
from ..protocols import Surface
from ..tabular.rows import Array, compact_parts
from . import terms
from .law import Scales, Spread
from .regions import Regions, sample_in_standard_units

_BLOCK = 200  # regions


def compact_groups(bags: BagData) -> list[Array]:
    """The positions of the observed bags, in blocks."""
    places = bags.means()[:, bags.space_dims] if bags.spatial else np.zeros((len(bags), 1))
    return compact_parts(places, np.flatnonzero(bags.is_observed), _BLOCK)


def is_density(bags: BagData) -> bool:
    """Whether f is of things that gather, by area and not by any weights."""
    return KINDS[bags.kind].clumped and any(
        landscape.weights is None for landscape in bags.geography.landscapes
    )


class Explained:
    """What a model's terms explain of some observed bags.

    A term that reads x and y is left out. It has fitted the residual too, and would hide it.
    """

    def __init__(self, bags: BagData, surface: Surface, scales: Scales) -> None:
        self.bags, self.scales, self.link = bags, scales, surface.link_for(bags)
        self.rows = sample_in_standard_units(bags, surface.units or Scaling())
        every = surface.expansion(bags.matched("A map").values[:1]).parts
        self.parts = [part for part in every if not set(part.reads) & set(scales.dims)]
        self.f = terms.expected(self.parts, self.rows, self.link, terms.FEW_DRAWS)
        read = {d for part in self.parts for d in part.reads} | {*bags.class_dims, *scales.dims}
        self.lost = sorted({d for part in every for d in part.reads} - read)  # with those terms

    def effects(self) -> dict[tuple[int, ...], Array]:
        """Each covariate's, at the rows, by the columns that it reads."""
        names = dict.fromkeys(part.reads for part in self.parts if part.reads)
        groups = {name: [part for part in self.parts if part.reads == name] for name in names}
        return {name: terms.values(parts, self.rows.values)[:, 0] for name, parts in groups.items()}


class Block:
    """A block of regions, whose residual is N(U corrections, sum_k variance_k grams_k + fixed).

    Each of the `errors` counts as a further residual, so the model's own doubt is averaged over.
    """

    def __init__(
        self, explained: Explained, spread: Spread, variance: float, corrected: bool
    ) -> None:
        rows, self._lost, self._variance = explained.rows, explained.lost, variance
        self.regions = Regions(
            explained.bags, rows, explained.link, explained.scales, spread, explained.f
        )
        effects = explained.effects() if corrected else {}
        sizes = spread.zone_features(rows.zones, len(rows.values))[:, : None if corrected else 0]
        self.effects, self.features = tuple(effects), np.column_stack([*effects.values(), sizes])
        # The prior of the corrections. Of the zones' features, the first is the line.
        unit, count = min(variance**0.5, spread.unit), len(effects)
        self.means, self.sds = np.zeros((2, self.features.shape[1]))
        self.sds[:count] = priors.EFFECT_FACTOR_SD
        if spread.zone_sizes:
            self.sds[count:] = priors.ZONE_SIZE_SD * min(spread.zone_sizes[1], 1) * unit
        if spread.zone_sizes and corrected and is_density(explained.bags):
            self.means[count] = priors.CLUMPS.zone_slope * spread.zone_sizes[1] * unit
        drawn, self._leftover = terms.averages(explained.parts, rows, self.regions.J)
        self.errors = (drawn[:, 1:] - drawn[:, :1]) / terms.FEW_DRAWS**0.5
        self.summarise()

    def summarise(self) -> None:
        """Form the block's matrices about the regions' present pilot."""
        regions = self.regions
        self.grams, self.U = regions.grams(), regions.J @ self.features
        lines = regions.J @ regions.rows.values[:, self._lost]  # stand for the terms left out
        noise = regions.sampling[regions.known] + self._leftover + 1e-6 * self._variance
        # A region far from all the others, such as a 0 among thousands, must not set their law.
        away = (regions.residual - np.median(regions.residual)) ** 2
        noise += (away - priors.OUTLYING**2 * np.median(away) - 9 * noise).clip(min=0)
        self.fixed = self._variance * (priors.LEVEL_VARIANCE + lines @ lines.T) + np.diag(noise)

    def covariance(self, variances: Array) -> Array:
        summed = variances @ self.grams.reshape(len(variances), -1)  # quicker than tensordot
        return summed.reshape(self.fixed.shape) + self.fixed
