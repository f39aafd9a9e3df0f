"""Which bags are held out together."""

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans

from ..bags.data import BagData
from ..bags.ragged import Array
from ..errors import InputError


def splits(bags: BagData, scheme: str, folds: int, seed: int) -> list[tuple[Array, Array]]:
    """For each fold, masks of the bags to fit and of those to predict."""
    if scheme == "forward":
        return _forward(bags, folds)
    if scheme not in ("random", "spatial"):
        raise InputError(f'scheme is {scheme!r}. Use "random", "spatial" or "forward".')
    region, ids = pd.factorize(bags.ids)  # all times and targets of a region go together
    if not 2 <= folds <= len(ids):
        raise InputError(f"folds is {folds}. Give 2 to {len(ids)}, the number of observed regions.")
    if scheme == "random":
        fold = (np.random.default_rng(seed).permutation(len(ids)) % folds)[region]
    elif bags.spatial:
        centres = pd.DataFrame(bags.means()[:, bags.dims(*bags.spatial)]).groupby(region).mean()
        fold = KMeans(folds, n_init=4, random_state=seed).fit_predict(centres)[region]
    else:
        raise InputError('Spatial folds need x and y. Mark them spatial, or use "random".')
    return [(fold != k, fold == k) for k in np.unique(fold)]


def _forward(bags: BagData, folds: int) -> list[tuple[Array, Array]]:
    """The times are cut into runs, and each run but the first is predicted from all before it."""
    when = bags.means()[:, bags.dims(bags.time.column)[0]] if bags.time else np.zeros(1)
    if len(times := np.unique(when)) < 2 or folds < 1:
        raise InputError("Forward folds need two times or more, and a fold. Name the time column.")
    runs = np.array_split(times, min(folds + 1, len(times)))[1:]
    return [(when < run[0], np.isin(when, run)) for run in runs]
