"""Where the correlations between targets start. From 0, minibatch steps find them only slowly."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..bags.data import BagData
from ..bags.ragged import Array

_TRUST = 0.8


def starting_angles(bags: BagData) -> Array:
    """From the rank correlation of each coarser target's bags with the finer one's nearest."""
    if not bags.spatial or set(bags.observed().by_target()) != set(bags.targets):
        return np.full(len(bags.targets) * (len(bags.targets) - 1) // 2, np.pi / 2)
    seen = [bags.select(target=name).observed() for name in bags.targets]
    R = np.eye(len(seen))
    for a, b in combinations(range(len(seen)), 2):
        R[a, b] = R[b, a] = _correlation(*sorted((seen[a], seen[b]), key=len))
    while np.linalg.eigvalsh(R).min() < 1 - _TRUST - 1e-9:
        R = 0.9 * R + 0.1 * np.eye(len(R))
    angles = []
    for o, row in enumerate(np.linalg.cholesky(R)):
        angles += [np.arctan2(np.linalg.norm(row[k + 1 :]), row[k]) for k in range(o)]
    return np.array(angles)


def _correlation(coarse: BagData, fine: BagData) -> float:
    xy = coarse.dims(*coarse.spatial)
    nearest = KDTree(coarse.means()[:, xy]).query(fine.means()[:, xy])[1]
    ranks = pd.DataFrame({"coarse": _levels(coarse), "fine": _levels(fine).groupby(nearest).mean()})
    return float(np.nan_to_num(ranks.corr("spearman", min_periods=5).iloc[0, 1]))


def _levels(bags: BagData) -> pd.Series:
    return pd.Series(bags.y / bags.exposure if bags.kind in ("count", "total") else bags.y).rank()
