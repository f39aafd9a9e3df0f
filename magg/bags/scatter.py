"""`ScatterPrior`: how real cells scatter about a surface, so far as the regions can hint at it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .. import priors
from ..arrays import Array
from ..kinds import KINDS
from .data import BagData
from .scaling import Scaling
from .variation import class_shares, neighbours_mean, within_variance


@dataclass(frozen=True)
class ScatterPrior:
    """Of one target, in standard units. The default model has one, and its maps follow it.

    Under a link its numbers are not used, since the kind says how scatter grows with the level.
    """

    patches: float = priors.PATCHES_IN_A_REGION
    unseen: float = 0.0  # the variance of effects that the regions cannot reveal
    tilt: float = 0.0  # the slope of the scatter's log variance on the level
    levels: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the least, the usual and the greatest
    zonal: float = 0.0  # the variance of each zone's own level, whatever its size

    @classmethod
    def of(cls, bags: BagData, units: Scaling) -> ScatterPrior:
        """From the observed bags of one target."""
        if KINDS[bags.kind].linked or len(bags) < 3:
            return cls()
        scaled, own = units.pixels(bags), units.for_target(bags.response)
        levels = own.standard_levels(KINDS[bags.kind].levels(bags))
        around = neighbours_mean(bags, levels[:, None])[:, 0]
        if not (contrasts := (levels - around) ** 2).any():
            return cls()
        tilt, usual = _tilt(middles := (levels + around) / 2, contrasts / contrasts.mean())
        span = float(middles.min()), usual, float(middles.max())
        bare = bags.landscapes and not (bags.features or bags.categorical)
        zonal = _unexplained(scaled, levels) if bags.knowledge.zonal or bare else 0.0
        unseen = _unseen(scaled, contrasts.mean())
        return cls(unseen=unseen, tilt=tilt, levels=span, zonal=zonal)


def _unseen(bags: BagData, noise: float) -> float:
    """A covariate that varies within regions, and not between them, may do anything there."""
    means, dims = bags.means(), bags.column_dims(bags.features)
    inside = np.concatenate([within_variance(layer) for layer in bags.layers.values()])[dims]
    contrasts = ((means - neighbours_mean(bags, means))[:, dims] ** 2).sum(axis=0)
    doubt = 1 / (1 + priors.UNSEEN_EFFECT_VARIANCE * contrasts / noise)  # posterior over prior
    return float(priors.UNSEEN_EFFECT_VARIANCE * np.max(inside * doubt**2, initial=0))


def _unexplained(bags: BagData, levels: Array) -> float:
    """The variance of the contrasts between neighbouring regions, less the covariates' lines.

    Zones are drawn small where things change fast, so they differ about as much, at any size.
    """
    left, freedom = unexplained_contrasts(bags, levels)
    return float(left @ left / freedom)


def unexplained_contrasts(bags: BagData, levels: Array) -> tuple[Array, int]:
    """Each region less its neighbours and the covariates' lines; and the degrees of freedom."""
    classes = (class_shares(bags.marginal([d]))[1] for d in bags.column_dims(bags.categorical))
    means = np.column_stack([levels, bags.means()[:, bags.column_dims(bags.features)], *classes])
    means -= neighbours_mean(bags, means)
    contrasts, X = means[:, 0], means[:, 1:] / np.abs(means[:, 1:]).max(axis=0).clip(min=1e-9)
    if not 0 < X.shape[1] < len(X) - 2:
        return contrasts, len(X)
    slopes, _, rank, _ = np.linalg.lstsq(X, contrasts, rcond=1e-6)
    return contrasts - X @ slopes, len(X) - rank


def _tilt(levels: Array, contrasts: Array) -> tuple[float, float]:
    """A gamma regression of squared contrasts, whose mean is 1: its slope, and where it is 1."""

    def usual(slope: float) -> float:
        return float(np.log(np.mean(np.exp(slope * levels))) / slope) if slope else 0.0

    def loss(slope: float) -> float:
        fit = np.log(np.mean(contrasts * np.exp(-slope * levels))) + slope * levels.mean()
        return len(levels) * fit / 4 + (slope / priors.SCATTER_TILT_SD) ** 2 / 2  # they overlap

    slope = float(optimize.minimize_scalar(loss, bounds=(-2, 2)).x)
    return slope, usual(slope)
