"""What a surface misses of the observations: a smooth field, and the fine scatter of real cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .. import priors
from ..arrays import Array
from ..bags.compression import thin
from ..bags.data import BagData
from ..bags.layer import Layer
from ..expansion import Expansion
from ..kinds import KINDS, Link
from ..protocols import Surface
from ..threads import meanwhile
from .averaging import Averager, Scatter
from .kriging import Kriging

# Rows that stand for a bag. What they miss is put right exactly, by a factor or a shift. A shift
# would show as a step at the border sooner than a factor does among the scatter of counts.
_ROWS_UNDER_A_LINK, _ROWS = 1024, 4096
_FEWER_ROWS = 256  # under a link, for the residuals alone
_SAMPLED_BAGS = 256  # from which the strength of the scatter is set, if they are not all kriged


def sample_of(bags: BagData) -> Layer:
    """The rows that stand for each bag."""
    return thin(bags.matched("A map"), _ROWS_UNDER_A_LINK if KINDS[bags.kind].linked else _ROWS)


class Residuals:
    """Of the bags of one target and time."""

    def __init__(
        self,
        surface: Surface,
        bags: BagData,
        sample: Layer,
        link: Link,
        averager: Callable[..., Averager],
    ) -> None:
        self.surface, self.bags, self.link, self.kind = surface, bags, link, KINDS[bags.kind]
        self.expansion = surface.expansion(bags.matched("A map").values[:1])
        self.sample, self._averager = sample, averager

    def shared_out(self, conserve: bool, rng: np.random.Generator) -> tuple[Expansion, Scatter]:
        """The surface with the residuals' smooth part, and the scatter that is left.

        A shift for each region would add up as well, and would leave steps at the borders.
        """
        if self.kind.linked:
            return self._under_a_link(conserve and bool(self.surface.scatter), rng)
        if not (conserve and (kriging := self._kriging)):
            return self.expansion, self._patches()
        seen, forward = self.bags.observed(), self.link.forward
        reached = self._levels(np.flatnonzero(self.bags.is_observed))[0]
        missed = forward(self.kind.levels(seen)[:, None]) - forward(reached)
        return self.expansion.plus(kriging.field.part(kriging.through(missed))), self._patches()

    @cached_property
    def _kriging(self) -> Kriging | None:
        return Kriging.of(self.bags, self.expansion.units)

    def _levels(self, bags: Array) -> tuple[Array, Array]:
        """Of some bags [B, 1 + S]; and under a link, its pixels' mean `pixel_variance` [B]."""
        layer = self.sample.take(bags)
        layer = thin(layer, _FEWER_ROWS) if self.kind.linked else layer
        averager = self._averager(self.expansion, scatter=Scatter(1.0), size=len(layer.values))
        return averager.over_bags(layer)

    def _under_a_link(self, kriged: bool, rng: np.random.Generator) -> tuple[Expansion, Scatter]:
        """On any grid, the mean over a weight w has the variance strength * pixel_variance / w.

        The strength is that at which the regions scatter, on average, as the model has learnt. That
        takes their residuals for the sum of independent scatter inside them, which is the most that
        they allow. So the default model puts a part of them in a smooth field instead. Below the
        size of a patch, the variance grows no more.
        """
        bags, kriging = self.bags, self._kriging if kriged else None
        known = np.flatnonzero(bags.is_observed if bags.is_observed.any() else bags.exposure > 0)
        if not len(known):
            return self.expansion, Scatter()
        seen = bags[known := known if kriging else known[:: len(known) // _SAMPLED_BAGS + 1]]
        if not (residual := self.surface.overdispersion(seen)):
            return self.expansion, Scatter()
        both = meanwhile(_smooth_and_rough, kriging, bags) if kriging and kriging.radius else None
        reached, inside = self._levels(known)
        usual = self.kind.variance_function(reached[:, 1:].mean(axis=1))
        strength = residual / float(np.mean(inside / seen.exposure / usual))
        patch = residual * _usual_pixels(bags) / priors.MOST_VARIANCE_OF_A_PATCH
        if not (kriging and both):
            return self.expansion, Scatter(strength, patch=patch)
        nodes, share = self._field(*both(), seen, reached, residual, rng)
        scatter = Scatter(share * strength, patch=share * patch)
        return self.expansion.plus(kriging.field.part(nodes)), scatter

    def _field(
        self,
        kriging: Kriging,
        rough: Kriging,
        seen: BagData,
        reached: Array,
        residual: float,
        rng: np.random.Generator,
    ) -> tuple[Array, float]:
        """Draws [G, 1 + S] that are conditioned on the residuals, and the share that is finer.

        The mean is a smooth field's, which is the safer, and the spread is a rough one's.
        """
        kind, link, wanted = self.kind, self.link, self.kind.levels(seen)[:, None]
        missed = (wanted - reached) / _slope(link, (wanted + reached) / 2)  # in units of f
        level = reached[:, 1:].mean(axis=1)
        unit = kind.variance_function(level) / (slope := _slope(link, level)) ** 2
        sampling = kind.sampling_variance(level * seen.exposure) / (seen.exposure * slope) ** 2
        sampling += 0 if seen.trials is None else unit / seen.trials
        residual *= np.median(unit)
        share = kind.most_fine_variance / (kind.most_fine_variance + residual)
        wide, fine = (1 - share) * residual, share * residual + sampling

        noise = fine / wide * kriging.variance
        if kind.steps_at_borders:
            missed = kriging.agreement(missed[:, 1:].mean(axis=1), noise) * missed
        smooth = meanwhile(kriging.through, missed, noise, np.float32)
        errors = rough.errors(fine / wide * rough.variance, missed.shape[1] - 1, rng)
        errors *= np.sqrt(wide / rough.variance)
        (nodes := smooth())[:, 1:] += errors
        return nodes, share

    def _patches(self) -> Scatter:
        """How far real cells scatter about a continuous field, beyond any noise on its pixels.

        A region's residual is taken to be the average of some patches in it, which are independent.
        So a cell has the patches' variance, or less if it holds several. A zone has a variance of
        its own too, which no size averages out.
        """
        bags, prior, units = self.bags, self.surface.scatter, self.surface.units
        if prior is None or units is None or bags.overlay is None:
            return Scatter()
        pixels = _usual_pixels(bags)
        count = (pixels**-2 + prior.patches**-2) ** -0.5  # the lesser of the two, smoothly
        usual = count * self.surface.overdispersion(bags) + prior.unseen

        def variance(size: Array) -> Array:
            return units.scale**2 * (usual / (size * count / pixels).clip(min=1) + prior.zonal)

        least, middle, most = units.shift + units.scale * np.array(prior.levels)
        return Scatter(variance=variance, tilt=(prior.tilt / units.scale, least, middle, most))


def _usual_pixels(bags: BagData) -> float:
    """Of a region, points aside."""
    sizes = np.bincount((layer := bags.matched("A map")).bag, layer.pixels)
    return float(np.median(sizes[sizes > 1])) if (sizes > 1).any() else 1.0


def _smooth_and_rough(smooth: Kriging, bags: BagData) -> tuple[Kriging, Kriging]:
    """With their covariances worked out."""
    rough = smooth.roughened(bags)
    _ = smooth.K, rough.K
    return smooth, rough


def _slope(link: Link, level: Array) -> Array:
    f = link.forward(
        ((level - link.floor) / link.factor).clip(1e-30, 1 - 1e-9 if link.bounded else None)
    )
    return link.factor * link.slope(f)
