"""How far the rates of classes may differ under a link, where an exponential magnifies them."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .. import priors
from ..bags.data import BagData
from ..bags.parts import is_composition
from ..bags.variation import class_shares
from ..kinds import KINDS
from ..priors import LogNormal
from ..tabular.rows import Array

_FOLDS, _MOST_REGIONS = 10, 2000


def rare_class_weights(bags: BagData, column: str, floor: float) -> dict[float, float]:
    """Each class's share of the full variance, by its code: less for a rare one."""
    codes, shares = class_shares(bags.marginal([bags.columns.index(column)]))
    share, half = shares.mean(axis=0), priors.RARE_CLASS_SHARE
    return dict(zip(codes, floor + (1 - floor) * share / (share + half), strict=True))


def class_strength(bags: BagData, column: str) -> LogNormal:
    """Choose a prior between those of idle and of decisive classes, by what they alone explain.

    Regions cannot tell a small rate from none, so the variance that they ask for is too small
    where the classes decide everything. Yet a wide prior makes wild maps from sparse counts.
    """
    if is_composition(bags) and not bags.spatial:
        return priors.UNPLACED_CLASS_STRENGTH
    idle, decisive, ways = priors.IDLE_CLASS_STRENGTH, priors.DECISIVE_CLASS_STRENGTH, []
    for target in bags.observed().each_target() if bags.is_observed.any() else ():
        target = target[:: len(target) // _MOST_REGIONS + 1]
        levels = KINDS[target.kind].levels(target)
        if (
            KINDS[target.kind].priors.classes_set_rates
            and len(target) > 2
            and levels.min() >= 0
            and np.ptp(levels) > 0
        ):
            shares = class_shares(target.marginal([target.columns.index(column)]))[1]
            explained, contrast = _mixture(shares, levels / levels.mean())
            most = np.clip(priors.CLASS_VARIANCE_PER_CONTRAST * contrast, idle.mode, decisive.mode)
            trust = np.clip(explained / priors.DECISIVE_EXPLAINED, 0, 1)
            ways.append(trust * np.log(most / idle.mode) / np.log(decisive.mode / idle.mode))
    prior = idle.towards(decisive, max(ways, default=0))
    most = priors.CROWDED_CLASS_STRENGTH
    crowded = replace(most, mode=min(prior.mode, most.mode))
    return prior.towards(crowded, _crowding(bags, column))


def _crowding(bags: BagData, column: str) -> float:
    """Rate how crowded the classes are: 0 if the regions can tell each rate, and at most 1."""
    classes = len(np.unique(bags.marginal([bags.columns.index(column)]).values))
    distinguishable = max(priors.CLASSES_TOLD_APART, len(np.unique(bags.ids[bags.is_observed])) / 2)
    return float(np.clip(np.log2(classes / distinguishable), 0, 1))


def _mixture(shares: Array, levels: Array) -> tuple[float, float]:
    """Fit each region as a mixture of its classes' rates.

    Returns the share of the levels' variance that this explains in held-out regions, and the
    squared coefficient of variation of those rates.
    """
    weights, fold = 1 / np.sqrt(1 + levels), np.arange(len(levels)) % _FOLDS

    def rates(rows: Array) -> Array:
        weighted = (shares * weights[:, None])[rows], (levels * weights)[rows]
        return optimize.lsq_linear(*weighted, (0, np.inf), "bvls").x.clip(min=0)

    guess = np.empty(len(levels))
    for k in np.unique(fold):
        guess[fold == k] = shares[fold == k] @ rates(fold != k)
    roots, coverage, fitted = np.sqrt(levels), shares.mean(axis=0), rates(fold >= 0)
    explained = 1 - np.mean((np.sqrt(guess) - roots) ** 2) / roots.var()
    return float(explained), float(coverage @ fitted**2 / (coverage @ fitted) ** 2 - 1)
