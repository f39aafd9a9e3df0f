"""Reasons to doubt a map, in plain words."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..bags.data import BagData
from ..bags.layer import Layer
from ..errors import listed
from ..protocols import History, LeaveOneOut, Model, Predictor, require, supports
from .baselines import area_weights, class_shares

_FEW, _INFORMING, _WORTH_SAYING = 20, 0.05, 0.02


def cautions(model: Model, bags: BagData, history: History | None = None) -> list[str]:
    """What a reader of the map should be told. `bags` are all that are mapped, observed or not."""
    if (own := supports(model, LeaveOneOut)) and len(own.bags) == len(bags.observed()):
        table = own.leave_one_out()
    else:
        table = require(model, Predictor).predict_bags(bags.observed())
    return doubts(bags, table["mean"].to_numpy(), history is None or history.converged)


def doubts(bags: BagData, predicted: Array, converged: bool) -> list[str]:
    """`predicted` is for the observed bags."""
    found = [] if converged else ["The fit did not converge. Give it more steps."]
    observed, units = bags.observed(), "points" if bags.reader else "regions"
    for name, rows in observed.by_target().items():
        seen = observed[rows]
        count = len(seen) if bags.reader else len(set(seen.ids))
        if count < max(_FEW, 2 * len(bags.features)):
            found.append(
                f"Only {count} {units} have a value of {name}. With so few, the map rests more "
                "on the priors than on the data. Find more, or use fewer covariates."
            )
        found += _against_area_weights(seen, predicted[rows])
        if not bags.reader:
            found += _uninformed(bags.select(target=name), seen)
    return list(dict.fromkeys(found))


def _against_area_weights(seen: BagData, predicted: Array) -> list[str]:
    miss, even = np.abs(predicted - seen.y), np.abs(area_weights(seen, seen) - seen.y).mean()
    if not miss.mean() > 0.9 * even > 0:
        return []
    percent, worst = round(100 * miss.mean() / even), miss.argmax()
    ratio = f"{percent}% of their error"
    if percent <= 100:
        return [
            f"For {seen.response} the fit is hardly better than area weights ({ratio}), so the "
            "covariates explain little of it. Find others."
        ]
    return [
        f"For {seen.response} the fit is worse than area weights ({ratio}). It misses "
        f"{seen.ids[worst]} most: {predicted[worst]:,.7g} for {seen.y[worst]:,.7g} observed. Check "
        "the values and shapes there and nearby, or find other covariates."
    ]


def _uninformed(bags: BagData, seen: BagData) -> list[str]:
    """A value is informed if a twentieth of some observed region reaches it, or is of its class."""
    found = []
    for name in bags.features:
        d = [bags.columns.index(name)]
        layer, (low, high) = bags.marginal(d), _informed(seen.marginal(d))
        share = (
            layer.weights[(layer.values[:, 0] < low) | (layer.values[:, 0] > high)].sum()
            / layer.weights.sum()
        )
        if share > _WORTH_SAYING:
            found.append(
                f"On {share:.0%} of the map, {name} lies outside {low:.4g} to {high:.4g}, the "
                "range that the observed regions inform. The map is an extrapolation there."
            )
    for name in bags.categorical:
        ground, most = (
            bags.exposure @ class_shares(bags, name) / bags.exposure.sum(),
            class_shares(seen, name).max(),
        )
        rare = ground[most.reindex(ground.index, fill_value=0) < _INFORMING]
        if rare.sum() > _WORTH_SAYING:
            which = f" ({listed(map(int, rare.index))})" if rare.index.min() >= 0 else ""
            found.append(
                f"On {rare.sum():.0%} of the map, {name} has classes{which} that fill under a "
                "twentieth of every observed region. Their values are little more than a guess."
            )
    return found


def _informed(layer: Layer) -> tuple[float, float]:
    values = layer.values[:, 0]
    order = np.argsort(values, kind="stable")
    shares = pd.Series(layer.shares[order])
    below = shares.groupby(layer.bag[order]).cumsum()
    return values[order][below >= _INFORMING].min(), values[order][
        below - shares <= 1 - _INFORMING
    ].max()
