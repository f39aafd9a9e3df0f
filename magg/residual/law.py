"""The scales of the residual process, the prior of their variances, and what a fit learns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .. import priors
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..bags.variation import region_width
from ..tabular.rows import Array

RATIO = 2.5  # between one length and the next
_PIXELS_ACROSS_A_ZONE = 3  # the median one, on the grid that zones are cut on
_KNOTS = np.linspace(-2.5, 2.5, 6)  # of the curve on a zone's standard log weight
PIXEL, ZONE = -2, -1  # the places of the two nuggets among the variances, after the fields'


@dataclass(frozen=True, eq=False)
class Scales:
    """The lengths of the fields, in the model's standard units. All targets share them."""

    lengths: Array  # [K], rising
    pixel: float  # the side of one
    dims: tuple[int, ...]  # the columns of x and y. With none, lengths are counted in pixels

    @classmethod
    def from_bags(cls, bags: BagData, units: Scaling) -> Scales:
        """Choose lengths from the pixel to the whole map, in steps from a region's width."""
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
    clumped: bool  # as the kind is
    bounded: bool  # as the link is
    zone_sizes: tuple[float, float] | None  # the mean and sd of the zones' log weights

    def is_fine(self, scales: Scales) -> Array:
        """Whether each field is no longer than a region is wide, and so follows the level."""
        return scales.lengths <= 1.1 * self.width

    def level(self, f: Array) -> Array:
        """The distance of f from its usual level, within the range that the regions show."""
        least, usual, most = self.levels
        least = usual - priors.CLUMPS.shown_below if self.clumped else least
        return (f.clip(least, most) - usual) / self.unit

    def by_level(self, f: Array) -> Array:
        """The factor on an sd. On ground emptier than the regions show, the prior's tilt holds."""
        (least, usual, most), shown = self.levels, self.level(f)
        unshown = (f.clip(least, most) - usual) / self.unit - shown
        return np.exp((self.tilts[0] * shown + priors.CLUMPS.tilt * unshown) / 2)

    def nugget_factor(self, f: Array) -> Array:
        """The further factor on the sd of a pixel's nugget.

        With it, the variance of clumps grows about as their rate, and that of a share as p (1 - p).
        """
        if self.bounded:
            least, usual, most = self.levels
            return np.cosh(f.clip(least, most) / 2) / np.cosh(usual / 2)
        return self.by_level(f) ** self.clumped

    def has_zones(self, zones: Array | None) -> bool:
        """Whether both the law and some pieces have."""
        return self.zone_sizes is not None and zones is not None and zones.size > 0

    def by_zone_size(self, zones: Array) -> Array:
        """The factor on the sd of a zone's nugget."""
        assert self.zone_sizes
        return np.exp(-priors.ZONE_SIZE_POWER * self.zone_sizes[1] * self._size(zones) / 2)

    def zone_features(self, zones: Any, count: int) -> Array:
        """Return a line and a curve's bumps on the size of so many pieces' zones, [N, .]."""
        if not self.has_zones(zones):
            return np.zeros((count, (1 + len(_KNOTS)) * bool(self.zone_sizes)))
        size = self._size(zones)[:, None]
        return np.hstack([size, np.exp(-((size - _KNOTS) ** 2) / 2)])

    def _size(self, zones: Array) -> Array:
        assert self.zone_sizes
        return ((zones[:, 1] - self.zone_sizes[0]) / self.zone_sizes[1]).clip(-3, 3)


@dataclass(frozen=True, eq=False)
class Corrections:
    """The posterior of the factors on the covariates' effects, less 1.

    After them come the weights of any `zone_features`.
    """

    columns: tuple[tuple[int, ...], ...]  # that each effect reads
    within: Array  # of each effect's slope between regions, the share that holds within them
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

    @property
    def is_fine(self) -> Array:
        return self.spread.is_fine(self.scales)

    def zone_features(self, zones: Array | None, count: int) -> Array:
        """The features of zones' sizes that the law has weights for. Only a fit gives it any."""
        weighted = len(self.corrections.mean) - len(self.corrections.columns)
        return self.spread.zone_features(zones, count)[:, :weighted]


class Prior(NamedTuple):
    """The prior of the variances [K + 2]: a log-normal power law, plus log-normal clumps."""

    centres: Array  # [2, K + 2]: the medians
    loadings: Array  # [2, K + 2, Z]: of their logs, on some standard normals z

    @classmethod
    def for_regions(
        cls, scales: Scales, width: float, variance: float, contrast: float | None
    ) -> Prior:
        """Build the prior for regions of this median width, between which f has this variance.

        `contrast` is the squared cv of the rates that the covariates give the pixels of a region.
        It is None for what does not come in clumps.
        """
        law, clumps, count = priors.RESIDUAL, priors.CLUMPS, len(scales.lengths)
        pixels = np.append(scales.lengths / scales.pixel, [1, _PIXELS_ACROSS_A_ZONE])
        logs = np.log(pixels * scales.pixel / width)
        # The finest field fades as its length nears the pixel's, so that no variance jumps.
        faded = (np.log(pixels[:count]) / np.log(RATIO) + 0.5).clip(0, 1)
        shares = law.share * np.append(faded, [law.nugget, law.nugget])
        centres = np.array([shares * variance * np.exp(law.exponent * logs), 0 * logs])
        if contrast is not None:
            finest = clumps.in_fields * contrast * pixels[:count] ** -clumps.decay
            centres[1, :count] = faded * (clumps.share * variance + finest)
            centres[1, PIXEL] = clumps.in_nugget * contrast
            centres[1] *= np.expm1(logs.clip(max=0) / clumps.onset) ** 2
        departures = np.diag([*[law.departure_sd] * count, law.nugget_sd, law.nugget_sd])
        below = law.reach * np.tanh(logs.clip(max=0) / law.reach)
        shared = (
            law.share_sd + 0 * logs,
            law.exponent_sd * (below + logs.clip(min=0)),
            law.bend_sd * below,
        )
        each = np.column_stack([*shared, departures]), clumps.sd * np.eye(count + 2)
        return cls(centres, linalg.block_diag(*each).reshape(2, count + 2, -1))

    def whitened(self, variance: float, zoned: bool) -> Prior:
        """Return the other law that a residual may follow: but for clumps, it is all one nugget."""
        white, nugget = priors.WHITE, ZONE if zoned else PIXEL
        centres, loadings = self.centres * [[white.fields], [1]], self.loadings.copy()
        centres[1, nugget] += white.share * variance
        loadings[1, nugget] *= white.sd / priors.CLUMPS.sd
        return Prior(centres, loadings)

    def parts(self, z: Array) -> Array:
        return self.centres * np.exp(self.loadings @ z)

    def variances(self, z: Array) -> Array:
        return self.parts(z).sum(axis=0)
