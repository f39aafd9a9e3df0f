"""The scales of the residual process, the prior of their variances, and what a fit learns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import priors
from ..arrays import Array
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..bags.variation import region_width

RATIO = 2.5  # between one length and the next
PIXEL, ZONE = -2, -1  # the places of the two nuggets among the variances, after the fields'


@dataclass(frozen=True, eq=False)
class Scales:
    """The lengths of the fields, in the model's standard units. All targets share them."""

    lengths: Array  # [K], rising
    pixel: float  # the side of one
    dims: tuple[int, ...]  # the columns of x and y. With none, lengths are counted in pixels

    @classmethod
    def of(cls, bags: BagData, units: Scaling) -> Scales:
        """From the pixel up to the whole map, in steps from the width of the median region."""
        layer = bags.matched("A map")
        width, pixel = region_width(units.pixels(bags)) if bags.spatial else (0.0, 0.0)
        if width:
            dims = tuple(bags.space_dims)
            extent = np.ptp(units.inputs(layer.values[:, dims], list(dims)), axis=0).max()
        else:
            width = extent = np.sqrt(np.median(np.bincount(layer.bag, layer.pixels)))
            dims, pixel = (), 1.0
        least, most = np.log([pixel / width, max(extent / width, 1)]) / np.log(RATIO)
        steps = np.arange(np.floor(least - 0.5) + 1, most + 0.3)
        return cls(width * RATIO**steps, pixel, dims)


@dataclass(frozen=True, eq=False)
class Spread:
    """How the variance at fine scales follows the level of f and the size of the regions."""

    width: float  # of the median region
    levels: tuple[float, float, float]  # of f: the least that counts, the usual, and the most
    unit: float  # of those
    tilts: Array  # [2]: the slopes of the log variance on the level, and on the log area
    zone_sizes: tuple[float, float] | None  # the mean and sd of the zones' log weights

    def level(self, f: Array) -> Array:
        least, usual, most = self.levels
        return ((f.clip(least, most) - usual) / self.unit).clip(-priors.MOST_TILT, priors.MOST_TILT)

    def by_level(self, f: Array) -> Array:
        """The factor on an sd."""
        return np.exp(self.tilts[0] * self.level(f) / 2)

    def zone_size(self, zones: Array) -> Array:
        """The standard log weight of each piece's zone."""
        assert self.zone_sizes is not None
        return ((zones[:, 1] - self.zone_sizes[0]) / self.zone_sizes[1]).clip(-3, 3)

    def by_zone_size(self, zones: Array) -> Array:
        """The factor on the sd of a zone's nugget."""
        assert self.zone_sizes is not None
        return np.exp(-priors.ZONE_SIZE_POWER * self.zone_sizes[1] * self.zone_size(zones) / 2)


@dataclass(frozen=True, eq=False)
class Corrections:
    """The posterior of the factors on the covariates' effects, less 1; then of the zones' line."""

    columns: tuple[tuple[int, ...], ...]  # that each effect reads
    centres: Array  # [F]: the averages of the effects, which the factors leave alone
    mean: Array  # [F]
    root: Array  # [F, F], of the covariance


@dataclass(frozen=True, eq=False)
class Law:
    """The posterior of one target's residual process, in the units of f."""

    scales: Scales
    variances: Array  # [R, K + 2]: draws of those of the fields, and of the two nuggets
    spread: Spread
    corrections: Corrections
    unseen: Array  # [U, 3]: a column that the regions hardly see, its mean, and its slope's sd


class Prior(NamedTuple):
    """The log variances [K + 2] are `centre + loadings @ z`, where z is standard normal."""

    centre: Array
    loadings: Array

    @classmethod
    def of(cls, scales: Scales, width: float, variance: float) -> Prior:
        """For regions of this median width, between which f has this variance."""
        law, count = priors.RESIDUAL, len(scales.lengths)
        logs = np.log(np.append(scales.lengths, [scales.pixel, 3 * scales.pixel]) / width)
        # The finest field fades as its length nears the pixel's, so that no variance jumps.
        faded = (np.log(scales.lengths / scales.pixel) / np.log(RATIO) + 0.5).clip(1e-6, 1)
        offsets = np.append(np.log(faded), [law.pixel_nugget, law.zone_nugget])
        centre = np.log(law.share * variance) + law.exponent * logs + offsets
        departures = np.diag([*[law.departure_sd] * count, law.nugget_sd, law.nugget_sd])
        shared = law.share_sd + 0 * logs, law.exponent_sd * logs, law.bend_sd * logs.clip(max=0)
        return cls(centre, np.column_stack([*shared, departures]))

    def variances(self, z: Array) -> Array:
        return np.exp(self.centre + z @ self.loadings.T)
