"""Simple ways to predict a region, of one target, that a model has to beat."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..bags import variation
from ..bags.data import BagData
from ..kinds import KINDS


def area_weights(train: BagData, test: BagData) -> Array:
    """The same value, or the same amount for each unit of weight, everywhere."""
    if KINDS[train.kind].extensive:
        return test.exposure * train.y.sum() / train.exposure.sum()
    return np.full(len(test), np.average(train.y, weights=train.exposure))


def forest(train: BagData, test: BagData, seed: int) -> Array:
    """On the bags' means and class shares."""
    from sklearn.ensemble import RandomForestRegressor

    X, kind = _features(train), KINDS[train.kind]
    trees = RandomForestRegressor(200, random_state=seed).fit(X.to_numpy(), kind.to_baseline(train))
    guess = trees.predict(_features(test).reindex(columns=X.columns, fill_value=0).to_numpy())
    return kind.from_baseline(guess) * (test.exposure if kind.extensive else 1)


def class_shares(bags: BagData, column: str) -> pd.DataFrame:
    """Each bag's share of each class, by its code."""
    codes, shares = variation.class_shares(bags.marginal([bags.columns.index(column)]))
    return pd.DataFrame(shares, columns=codes)


def _features(bags: BagData) -> pd.DataFrame:
    means = pd.DataFrame(bags.means(), columns=bags.columns).drop(columns=list(bags.categorical))
    shares = [class_shares(bags, name).add_prefix(f"{name}=") for name in bags.categorical]
    return pd.concat([means, *shares], axis=1)
