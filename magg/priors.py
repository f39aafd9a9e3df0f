"""The priors of the default model, each with its reason.

They are in the standard units of `Scaling.of`, so they follow the data's extent and spread. Every
covariate has an sd of 1, and so have x and y together: the regions span about 3.5. A mean or a
total has a variance of 1. Under a link f is a log rate or a logit, and is not scaled.

A variance's prior lets the fit shrink a term that does not help.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .tabular.rows import Values

if TYPE_CHECKING:
    pass


@dataclass(frozen=True, kw_only=True)
class LogNormal:
    """A prior for a positive parameter. At a spread of 1, two sds are a factor of 7."""

    mode: Values
    spread: float  # the sd of its logarithm

    def shared_by(self, count: int) -> LogNormal:
        """Return the prior of each of several terms that share one budget of variance."""
        return replace(self, mode=self.mode / count)

    def times(self, factor: Values) -> LogNormal:
        return replace(self, mode=self.mode * factor)

    def towards(self, other: LogNormal, way: float) -> LogNormal:
        """The prior that lies this share of the way to another."""
        mode = self.mode * (other.mode / self.mode) ** way
        return LogNormal(mode=mode, spread=self.spread + way * (other.spread - self.spread))

    def set_on(self, parameter: Any) -> None:
        """Give a GPflow parameter this prior, and start it at the mode."""
        from tensorflow_probability import distributions  # the table itself needs no TensorFlow

        parameter.assign(np.broadcast_to(self.mode, parameter.shape))
        middle = np.log(self.mode) + self.spread**2
        parameter.prior = distributions.LogNormal(middle, np.float64(self.spread))


@dataclass(frozen=True, kw_only=True)
class Blur:
    """The size and the weight of one blur of a covariate's surroundings."""

    sd: float  # of the Gaussian, in widths of the median region
    weight: float  # its claim on the covariate's strength, where the pixel's own is 1


@dataclass(frozen=True, kw_only=True)
class Effects:
    """The priors of the covariates of regions that are numbers.

    A covariate's strength is split between its pixel and its blurs, in proportion to the weight of
    each times r ** power. r is the share of its variance that lies between the regions.
    """

    strength: LogNormal  # shared by all the covariates
    bands_share: bool  # whether a raster's few bands share its strength, or each has it whole
    power: float
    blurs: dict[str, Blur]
    zonal_blurs: dict[str, Blur]  # further ones, for a column of zones
    curve_share: LogNormal  # of the line's variance
    curve_lengthscale: LogNormal  # it grows with the root of the number of columns


@dataclass(frozen=True, kw_only=True)
class KindPriors:
    """The priors that depend on whether f passes through a link."""

    effects: Effects
    classes_set_rates: bool  # whether classes have the priors of rates, which may differ vastly
    most_skew: float  # of a covariate. Beyond it, its tails are drawn in
    pixel_noise: LogNormal | None  # its variance
    space_variance: LogNormal
    space_lengthscale: LogNormal
    rough_field: bool  # whether an exact model's field is rough
    regions_per_inducing_point: int
    level_tilt_sd: float  # of the slope of the residual's log variance on the level


@dataclass(frozen=True, kw_only=True)
class PowerLaw:
    """The prior of the residual's variance v at each length h, where regions are W wide.

        log v = log(share V) + exponent log(h / W) + bend min(log(h / W), 0) + a departure

    V is the variance of f between the regions. Each term is normal, and each sd is of a logarithm.
    """

    share: float
    share_sd: float
    exponent: float
    exponent_sd: float
    bend_sd: float
    reach: float  # below W, log(h / W) levels off at minus this in the terms that are uncertain
    departure_sd: float  # of each length
    nugget: float  # the variance of a pixel's and of a zone's, over that of a field of its length
    nugget_sd: float


@dataclass(frozen=True, kw_only=True)
class Clumps:
    """What the residual of counts has besides, since people and things gather.

    At a length h of n pixels, with c the squared cv of the rates that covariates give in a region:

        v = (share V + in_fields c n^-decay) (1 - (h / W)^(1 / onset))^2,   and in_nugget c
    """

    share: float
    in_fields: float
    in_nugget: float
    decay: float
    onset: float
    sd: float  # of the log of each
    tilt: float  # the slope of the log variance on the log rate; for a pixel's nugget, twice that
    shown_below: float  # how far under the usual log rate the regions' own tilt holds
    steps: float  # the variance of a region's own level, over that which the fine fields give it
    within: float  # a numeric covariate's slope within regions, over that between them
    zone_slope: float  # of a log density on a zone's log area, over the root of V, up to V = 1


@dataclass(frozen=True, kw_only=True)
class White:
    """A residual that is nearly all independent from pixel to pixel, or from zone to zone."""

    chance: float
    share: float  # its variance, over V
    sd: float  # of the log of that
    fields: float  # the factor on the power law's variances


# f is centred already. This is wide enough to leave the level free, and is not learnt.
LEVEL_VARIANCE = 10.0

# ---- Covariates of regions

# A continuous field is smoother than most covariates, so it takes them mostly by their blurs.
EFFECTS = Effects(
    # Low, since a useless covariate spoils a map, and the regions soon raise a useful one.
    strength=LogNormal(mode=0.06, spread=1.5),
    bands_share=True,
    power=3.0,
    blurs={"near": Blur(sd=0.08, weight=0.5), "around": Blur(sd=0.6, weight=0.5)},
    zonal_blurs={},
    # Averaging over regions hides curvature, so a curve starts below its line.
    curve_share=LogNormal(mode=0.3, spread=1.5),
    # A turn or two over a covariate's range. A shorter one would follow a few regions' noise.
    curve_lengthscale=LogNormal(mode=2.0, spread=0.5),
)
# What is counted is as rough as its covariates, so under a link they act mostly on their pixel.
LINKED_EFFECTS = Effects(
    # With a heavier tail, a few odd regions would set a pixel and its surroundings at odds.
    strength=LogNormal(mode=0.15, spread=1.3),
    bands_share=False,
    power=1.0,
    blurs={"around": Blur(sd=0.37, weight=0.2)},
    # A zone's value steps at a border that someone drew, and what it stands for does not.
    zonal_blurs={"near": Blur(sd=0.08, weight=0.5)},
    # An exponential magnifies a curve's ends, so its variance and its length are held tighter.
    curve_share=LogNormal(mode=0.03, spread=1.0),
    curve_lengthscale=LogNormal(mode=1.5, spread=0.4),
)
# In place of `power`. A zone's value is an average already, so little of its variance is noise.
ZONAL_POWER = 1.0
# For a covariate of which the user says that only its surroundings act, and not how far they reach.
ASKED_BLURS = {"near": Blur(sd=0.12, weight=1.0), "around": Blur(sd=0.37, weight=1.0)}
# So many covariates get a curve: the most promising.
MOST_CURVES = 12
# In pixels. A narrower blur would be the pixel again.
LEAST_BLUR = 0.6
# Each band's share of its raster's strength. They differ, but few regions cannot tell by how much.
BAND_SHARE = LogNormal(mode=1.0, spread=1.0)

# The t statistic of two covariates' product, above which they get a surface. Regions that share
# some unseen cause are not independent, and so pass the usual 2 or 3 with ease.
CLEAR_INTERACTION = 5.0
# And the share that it must explain of what the rest leave. Many regions make a slight one clear,
# and on real maps two that explained a seventh did not hold within their regions.
INTERACTION_EXPLAINS = 0.3
# Of that surface, or of a parabola. The regions have shown it, so it is as strong as a covariate.
INTERACTION_STRENGTH = LogNormal(mode=0.2, spread=1.5)
# Long, so that it is little more than the product, as a curve is little more than a parabola.
INTERACTION_LENGTHSCALE = LogNormal(mode=2.0, spread=0.5)

# ---- Classes, for regions

# With no link. It is lax, since a map of classes may explain nothing or nearly everything.
CLASS_STRENGTH = LogNormal(mode=0.1, spread=2.0)
# Classes have sharp edges, which a continuous field seldom has, so their blurs claim more.
CLASS_BLURS = {"near": Blur(sd=0.08, weight=1.0), "around": Blur(sd=0.6, weight=1.0)}
# Under a link, for classes that explain nothing by themselves: rates within about a quarter.
IDLE_CLASS_STRENGTH = LogNormal(mode=0.05, spread=1.5)
# For those that explain nearly all, as land cover does people: rates differ a thousandfold.
DECISIVE_CLASS_STRENGTH = LogNormal(mode=16.0, spread=0.25)
# The share of the variance between held-out regions that such classes explain.
DECISIVE_EXPLAINED = 0.85
# They must also differ that much: the variance is at most this times their rates' squared cv.
CLASS_VARIANCE_PER_CONTRAST = 4.0
# A fit can tell apart the rates of so many classes, or of one for every two regions.
CLASSES_TOLD_APART = 48
# With twice as many it would pile each region's count onto a few of them, at any cost in the prior.
CROWDED_CLASS_STRENGTH = LogNormal(mode=1.0, spread=0.05)
# Under a link the classes nearby only adjust a pixel's rate, as a town is denser than a village.
LINKED_CLASS_BLURS = {"near": Blur(sd=0.08, weight=1.0)}
# By about a tenth, for a usual difference in those classes' shares.
LINKED_CLASS_CONTEXT_STRENGTH = LogNormal(mode=0.02, spread=1.5)
# A usual difference is never taken to be less than this, or a rare class would make spikes.
LEAST_SD_OF_SHARES = 0.01
# Through an exponential a rare class can take any region's excess, and the map would pile people
# onto it. A class on this share of the ground is half way from the least variance to the full one.
RARE_CLASS_SHARE = 0.01
# The share of the classes' variance that the rarest of them keeps, so that it can still differ.
RARE_CLASS_FLOOR = 0.3

# ---- Space, for regions

# A smooth trend, which the exact model's rough field would be too rough for. Lax, as for a curve.
TREND_VARIANCE = LogNormal(mode=0.1, spread=3.0)
# Over half of the extent, so that it is a trend and not a second field.
TREND_LENGTHSCALE = LogNormal(mode=2.0, spread=0.7)
# All the slopes that the user asks to vary, together.
SLOPE_VARIANCE = LogNormal(mode=0.1, spread=1.5)
# A slope needs several regions to be seen, so it changes slowly.
SLOPE_LENGTHSCALE = LogNormal(mode=1.0, spread=0.7)

# ---- What depends on the kind's link

# For means and totals.
UNLINKED = KindPriors(
    effects=EFFECTS,
    classes_set_rates=False,
    # No link magnifies a tail, so only an extreme one is drawn in.
    most_skew=5.0,
    # The scatter of real cells is mostly the residual's, so this is held small.
    pixel_noise=LogNormal(mode=0.003, spread=0.7),
    # A continuous quantity is much like its neighbours, so space starts level with the covariates.
    space_variance=LogNormal(mode=0.5, spread=1.5),
    # A little under half of the extent.
    space_lengthscale=LogNormal(mode=1.5, spread=1.0),
    rough_field=True,
    regions_per_inducing_point=1,
    # The level is in sds, and the variance may double from one end to the middle.
    level_tilt_sd=0.25,
)
# For counts and proportions.
LINKED = KindPriors(
    effects=LINKED_EFFECTS,
    classes_set_rates=True,
    # An exponential magnifies a tail.
    most_skew=2.0,
    pixel_noise=None,
    # The likelihood has a residual for each region, which leaves the field little to do.
    space_variance=LogNormal(mode=0.05, spread=1.5),
    # Held well above the size of a region, where the field would be that residual again.
    space_lengthscale=LogNormal(mode=1.0, spread=0.5),
    rough_field=False,
    # That residual takes whatever is as fine as one region.
    regions_per_inducing_point=3,
    # A link has taken up most of that already, and a logit spans many units.
    level_tilt_sd=0.15,
)
# For targets of both sorts: covariates that are safe under a link, and a field that serves a mean.
MIXED = replace(
    UNLINKED, effects=LINKED_EFFECTS, classes_set_rates=True, most_skew=2.0, pixel_noise=None
)

# ---- Compositions with no geography, as in ecological inference

# Voters follow their place as well as their party, so bags overstate how their pixels differ.
# Left free, a fit would read that as classes that are nearly pure. So their variance is held.
UNPLACED_CLASS_STRENGTH = LogNormal(mode=0.75, spread=0.03)
# And so is each part's factor on it.
UNPLACED_PART_SCALE = LogNormal(mode=1.0, spread=0.04)
# This share of each effect is still taken to be the bag's own, and not to act on its pixels.
BAGS_OWN_SHARE = 0.25
# In full once the bags' squared misfit is this much above their sampling noise; with none, not.
CLEAR_EXCESS = 1.0
# The sd of that share, over the share itself.
WITHIN_DOUBT = 0.5
# Bags also bias each effect by itself, with an sd of this times that share times its prior sd.
UNSEEN_EFFECT = 2.2

# ---- Bags with no geography, whose pixels are instances. See `python -m benchmarks instances`

# All the lines together. It is lax: labels that features decide have logits of 10 and more.
INSTANCE_LINE_STRENGTH = LogNormal(mode=1.0, spread=2.5)
# Each feature's share of that. They differ, but few bags cannot tell by how much.
INSTANCE_LINE_SHARE = LogNormal(mode=1.0, spread=1.0)
# All the curves together. They start far below the lines, and the bags soon raise a real one.
INSTANCE_CURVE_STRENGTH = LogNormal(mode=0.01, spread=2.0)
# A turn or two over a feature's range.
INSTANCE_CURVE_LENGTHSCALE = LogNormal(mode=1.5, spread=0.5)
# One surface over all the features, for their interactions. A product needs much variance.
INSTANCE_SURFACE_STRENGTH = LogNormal(mode=0.3, spread=3.0)
# One for each feature, times the root of their number. It is so long that a feature is idle, and
# so the surface pays for each one that it uses.
INSTANCE_SURFACE_LENGTHSCALE = LogNormal(mode=8.0, spread=1.6)
# Where those two start. From the modes, a fit would settle on the lines before it saw the surface.
INSTANCE_SURFACE_START = (30.0, 0.8)
# Of means and totals. Features seldom tell all of an instance, and no field takes the rest.
INSTANCE_NOISE_VARIANCE = LogNormal(mode=0.1, spread=2.0)
# Labels whose chances differ vary less than a binomial, and by far where the features decide them.
LABEL_PRECISION = LogNormal(mode=1.5, spread=0.8)

# ---- Points, which show interactions and fine detail that regions average away

# Classes may explain a good part of a response, but seldom all of it.
POINT_CLASS_VARIANCE = LogNormal(mode=0.3, spread=1.5)
# All the lines together. Several other terms compete with them.
POINT_LINE_VARIANCE = LogNormal(mode=0.3, spread=1.5)
# One surface over all the features, for their interactions. It starts below the lines.
POINT_CURVE_VARIANCE = LogNormal(mode=0.1, spread=1.5)
# One for each feature. It grows with the root of their number, as distances do.
POINT_CURVE_LENGTHSCALE = LogNormal(mode=1.5, spread=0.8)
# Steps and spikes along each feature, which trees would find. Most have none, so it starts near 0.
ROUGH_CURVE_VARIANCE = LogNormal(mode=0.01, spread=2.0)
# Short, as a step is, and lax.
ROUGH_CURVE_LENGTHSCALE = LogNormal(mode=0.2, spread=2.0)
# The wide fields of all the places together.
WIDE_FIELD_VARIANCE = LogNormal(mode=0.2, spread=1.5)
# A fifth of the extent: districts of a city, or provinces of a country.
WIDE_FIELD_LENGTHSCALE = LogNormal(mode=0.7, spread=0.8)
# The near fields, for what next-door points share. It is nearly as much.
NEAR_FIELD_VARIANCE = LogNormal(mode=0.15, spread=1.5)
# A tenth of the wide field's, so that the two do not trade places.
NEAR_FIELD_LENGTHSCALE = LogNormal(mode=0.07, spread=1.0)
# The slopes that vary over one place, together: a sixth of the variance of the constant lines.
POINT_SLOPE_VARIANCE = LogNormal(mode=0.05, spread=1.5)
# Points can show a slope in a smaller neighbourhood than regions can.
POINT_SLOPE_LENGTHSCALE = LogNormal(mode=0.5, spread=0.7)
# Points with unusual features scatter more. Without this the slopes' fields would turn to noise.
FEATURE_NOISE_VARIANCE = LogNormal(mode=0.01, spread=1.5)

# ---- Time

# A change that is common to all places. Most of the variance is expected between places.
TIME_VARIANCE = LogNormal(mode=0.05, spread=1.5)
# Over half of the period, for every term in time: a few times can show only a drift.
TIME_LENGTHSCALE = LogNormal(mode=2.0, spread=0.7)
# A change in the spatial pattern, which is expected to be smaller than the common one.
SPACE_TIME_VARIANCE = LogNormal(mode=0.02, spread=1.5)
# Like a slope, such a change needs several regions to be seen.
SPACE_TIME_LENGTHSCALE = LogNormal(mode=1.0, spread=0.7)
# All the slopes that vary over time, together. They are expected to drift least of all.
TIME_SLOPE_VARIANCE = LogNormal(mode=0.01, spread=1.5)
# All the slopes that differ from date to date. Most do not, and it is lax since some reverse.
DATE_SLOPE_VARIANCE = LogNormal(mode=0.002, spread=2.0)
# Short and lax, since one date's weather says little of the next's.
DATE_LENGTHSCALE = LogNormal(mode=0.2, spread=1.5)

# ---- Several targets

# Each target is standardised, so a group of terms matters about as much to each.
TARGET_SCALE = LogNormal(mode=1.0, spread=0.7)
# The sd, in radians, of a normal prior about no correlation. It allows any, and favours none.
TARGET_ANGLE_SD = 1.0
# The strongest correlation to start from. The estimate behind the start is rough.
STRONGEST_STARTING_CORRELATION = 0.8

# ---- The residual process. `python -m benchmarks priors` chooses those that are marked as learnt

# Regions show the law down to their own size. Below that it is an extrapolation, and may bend.
RESIDUAL = PowerLaw(
    # Covariates explain some of V, and several lengths share the rest. The regions soon move it.
    share=0.1,
    share_sd=1.5,
    exponent=0.0,
    exponent_sd=0.3,
    bend_sd=0.2,
    # A slope seen between regions is not trusted to go on below a tenth of their width.
    reach=2.5,
    departure_sd=0.5,
    nugget=0.7,  # learnt
    nugget_sd=0.7,
)
# No real truth is so, but a noisy measurement may be. The regions tell: they are then uncorrelated,
# and are off by no more than noise of a plausible size would leave them.
WHITE = White(chance=0.2, share=0.5, sd=1.2, fields=0.003)
# WHITE's chance for means and totals with no x and y, whose instances have no neighbours.
WHITE_AMONG_INSTANCES = 0.98
# Clumps average out, so regions that the covariates explain well say nothing against them.
CLUMPS = Clumps(
    share=0.04,
    # Where covariates show people gathered on a little of the ground, they gather within it too.
    in_fields=0.1,
    in_nugget=0.3,
    decay=1.5,
    onset=1.5,
    sd=0.7,
    # Taylor's law: the variance of a rate grows as its mean to the power of 2 plus this.
    tilt=-0.65,  # learnt
    # Regions can overrule it. But few are under a fifth of the usual rate, and much ground is.
    shown_below=1.5,
    # Borders are often drawn where a town ends, so a residual spills over them only in part.
    steps=1.0,
    # Zones are drawn small where there is much to count, so that they hold about as much each.
    zone_slope=-0.4,
    # Some of what goes with a count from region to region only goes with it by region.
    within=0.85,  # learnt
)
# The V of a log density, with no exposure. Large regions may be alike where their ground is not.
DENSITY_VARIANCE = 1.5
# So a smaller V is drawn towards that, as if so many more regions had shown it.
DENSITY_REGIONS = 20
# Where covariates leave less than this share of V, little can go with them, and `within` nears 1.
NEARLY_EXPLAINED = 0.03
# A residual this many times the median one is an outlier. A normal one never is: that is 5.4 sds.
OUTLYING = 8.0
# Of the log variance's slope on a region's log area. Regions are small where things change fast.
SIZE_TILT_SD = 0.2
# With no link, the variance follows the level only this many sds beyond the regions' own.
TILTED_BEYOND = 0.5
# Under a link, down to about a hundredth of the usual rate, where most ground is empty.
TILTED_BELOW = 5.0
# And as far above it. The busiest places still differ among themselves.
TILTED_ABOVE = 5.0
# The variance of a zone's nugget falls as its weight to this power. Independent parts would give 1.
ZONE_SIZE_POWER = 0.4
# Zones whose log weights differ by less than this are of about one size, and are taken to be.
LEAST_SD_OF_ZONE_SIZES = 0.2
# Of the line on a zone's size and of each bump of its curve, over the root of V. Where the zones'
# log weights have an sd under 1, it is less in proportion.
ZONE_SIZE_SD = 0.2
# Of the factor on a covariate's fitted effect, which was shrunk, and took the residual for noise.
EFFECT_FACTOR_SD = 0.5
# The variance that a covariate may explain unseen, as a share of V.
UNSEEN_SHARE = 0.5
# And at most so many times the residual's own variance within a region, if V is mostly a trend.
UNSEEN_OVER_LOCAL = 2.5
# Of the fields' errors at one place. With more, a few hundred draws could not give a mean rate.
MOST_VARIANCE_OF_A_LOG_RATE = 2.0
# The squared cv of a piece's scatter. At that, it is all but empty in half of the draws.
MOST_SCATTER_OF_A_RATE = 12.0

# ---- Bounds

# The bend at a bound reaches this many sds of the observations, so far values are left as they are.
SOFTNESS = 1.0

# ---- Likelihoods. Each has a residual beyond its sampling noise

# A region's mean has averaged most noise away, and the map is to pass close to it.
REGION_NOISE_VARIANCE = LogNormal(mode=0.003, spread=2.0)
# A point keeps all of its noise.
POINT_NOISE_VARIANCE = LogNormal(mode=0.1, spread=1.5)
# A region's real rate lies about 22% from its expected one, however large its count.
COUNT_DISPERSION = LogNormal(mode=0.05, spread=1.5)
# The share of the regions that may scatter far more, so that a capital does not set the effects.
COUNT_OUTLIER_SHARE = 0.1
# The share that may have many times their expected count, as a city that no covariate shows has.
COUNT_SURGE_SHARE = 0.02
# A region's real proportion lies about 0.05 from an expected one of a half.
PROPORTION_DISPERSION = LogNormal(mode=0.01, spread=1.5)
# Where a beta's scale starts, for shares with no trials: an sd of 0.07 at a half. It has no prior.
BETA_SCALE = 50.0
