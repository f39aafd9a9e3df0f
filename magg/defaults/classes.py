"""How far the rates of classes may differ under a link, where an exponential magnifies them."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from .. import priors
from ..bags.data import BagData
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
    """Between the priors of idle and of decisive classes, by what they alone explain.

    Regions cannot tell a small rate from none, so the variance that they ask for is too small
    where the classes decide everything. Yet a wide prior makes wild maps from sparse counts.
    """
    idle, decisive, found = priors.IDLE_CLASS_STRENGTH, priors.DECISIVE_CLASS_STRENGTH, []
    for own in bags.observed().each_target() if bags.is_observed.any() else ():
        own = own[:: len(own) // _MOST_REGIONS + 1]
        levels = KINDS[own.kind].levels(own)
        if (
            KINDS[own.kind].priors.classes_set_rates
            and len(own) > 2
            and levels.min() >= 0
            and np.ptp(levels) > 0
        ):
            shares = class_shares(own.marginal([own.columns.index(column)]))[1]
            explained, contrast = _mixture(shares, levels / levels.mean())
            most = np.clip(priors.CLASS_VARIANCE_PER_CONTRAST * contrast, idle.mode, decisive.mode)
            trust = np.clip(explained / priors.DECISIVE_EXPLAINED, 0, 1)
            found.append(trust * np.log(most / idle.mode) / np.log(decisive.mode / idle.mode))
    prior = idle.towards(decisive, max(found, default=0))
    crowded = replace(most := priors.CROWDED_CLASS_STRENGTH, mode=min(prior.mode, most.mode))
    return prior.towards(crowded, _crowding(bags, column))


def _crowding(bags: BagData, column: str) -> float:
    """From 0, where the regions can tell each class's rate, to 1, where they are far too few."""
    classes = len(np.unique(bags.marginal([bags.columns.index(column)]).values))
    told = max(priors.CLASSES_TOLD_APART, len(np.unique(bags.ids[bags.is_observed])) / 2)
    return float(np.clip(np.log2(classes / told), 0, 1))


def _mixture(shares: Array, levels: Array) -> tuple[float, float]:
    """With each region a mixture of its classes' rates: the share of the levels' variance that
    this explains in held-out regions, and the squared coefficient of variation of those rates.
    """
    weights, fold = 1 / np.sqrt(1 + levels), np.arange(len(levels)) % _FOLDS

    def rates(rows: Array) -> Array:
        weighted = (shares * weights[:, None])[rows], (levels * weights)[rows]
        return optimize.lsq_linear(*weighted, (0, np.inf), "bvls").x.clip(min=0)

    guess = np.empty(len(levels))
    for k in np.unique(fold):
        guess[fold == k] = shares[fold == k] @ rates(fold != k)
    roots, ground, fitted = np.sqrt(levels), shares.mean(axis=0), rates(fold >= 0)
    explained = 1 - np.mean((np.sqrt(guess) - roots) ** 2) / roots.var()
    return float(explained), float(ground @ fitted**2 / (ground @ fitted) ** 2 - 1)
