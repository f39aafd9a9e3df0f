"""Scores of predictions, and the simple baselines that a model has to beat."""

from functools import partial

import numpy as np
import pandas as pd
from scoringrules import crps_quantile

from ..bags.data import BagData
from ..bags.variation import class_shares
from ..kinds import KINDS
from ..tabular.rows import Array

_PROBABILITIES = (np.arange(200).reshape(20, 10) + 0.5) / 200
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


def area_weights(train: BagData, test: BagData) -> Array:
    """Predict the same value, or the same amount for each unit of weight, everywhere."""
    if KINDS[train.kind].extensive:
        return test.exposure * train.y.sum() / train.exposure.sum()
    return np.full(len(test), np.average(train.y, weights=train.exposure))


def forest(train: BagData, test: BagData, seed: int) -> Array:
    """Predict by a random forest on the bags' means and class shares."""
    from sklearn.ensemble import RandomForestRegressor

    X, kind = _features(train), KINDS[train.kind]
    trees = RandomForestRegressor(200, random_state=seed).fit(X.to_numpy(), kind.to_baseline(train))
    guess = trees.predict(_features(test).reindex(columns=X.columns, fill_value=0).to_numpy())
    return kind.from_baseline(guess) * (test.exposure if kind.extensive else 1)


def _features(bags: BagData) -> pd.DataFrame:
    means = pd.DataFrame(bags.means(), columns=bags.columns).drop(columns=list(bags.categorical))
    shares = []
    for name in bags.categorical:
        codes, each = class_shares(bags.marginal(bags.column_dims([name])))
        shares.append(pd.DataFrame(each, columns=codes).add_prefix(f"{name}="))
    return pd.concat([means, *shares], axis=1)


def scores(table: pd.DataFrame, kind: str) -> dict[str, float]:
    """Score some predictions.

    A prediction with no sd has its absolute error for a CRPS, and no coverage.
    """
    miss = (table["mean"] - table["observed"]).to_numpy()
    result = {"rmse": np.sqrt(np.mean(miss**2)), "mae": np.abs(miss).mean()}
    if "sd" not in table or table["sd"].isna().all():
        return result | {"crps": result["mae"]}
    held = table["observed"].between(table["lower"], table["upper"])
    result |= {"crps": crps(table, kind).mean(), "coverage": held.mean()}
    return result | ({"log_density": table["log_density"].mean()} if "log_density" in table else {})


def crps(table: pd.DataFrame, kind: str) -> Array:
    """Compute each CRPS from the quantiles of the distribution behind the intervals."""
    y, mean, sd = (table[name].to_numpy() for name in ("observed", "mean", "sd"))
    total = np.zeros(len(table))
    for some in _PROBABILITIES:
        total += crps_quantile(y, KINDS[kind].quantiles(mean, sd, some[:, None]).T, some)
    return total / len(_PROBABILITIES)


def calibration(table: pd.DataFrame, kind: str) -> pd.Series:
    """The share of the observations inside the interval of each level."""
    interval = partial(KINDS[kind].interval, table["mean"].to_numpy(), table["sd"].to_numpy())
    held = [table["observed"].between(*interval(level)).mean() for level in LEVELS]
    return pd.Series(held, pd.Index(LEVELS, name="level"))
