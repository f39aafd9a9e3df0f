"""Cautions about covariates whose effects the map must carry beyond what the regions show."""

import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..bags.knowledge import CONTEXT
from ..bags.layer import Layer
from ..bags.variation import between_share, between_share_of_classes
from ..errors import Caution, listed
from .baselines import class_shares

_INFORMING, _WORTH_SAYING = 0.05, 0.02  # shares of a region, and of the map
_LEAST_BETWEEN = 0.05  # of a covariate's variance, if its effect is to count as seen


def extrapolations(bags: BagData, seen: BagData) -> list[str]:
    """`seen` are the observed ones among some bags of one target."""
    return [*_hidden(seen), *_beyond_range(bags, seen), *_rare_classes(bags, seen)]


def _hidden(seen: BagData) -> list[str]:
    shares = {}
    for name in seen.acting([*seen.features, *seen.categorical]):
        layer = seen.marginal([seen.columns.index(name)])
        if seen.knowledge.effects.get(name) != CONTEXT and np.ptp(layer.values) > 0:
            measure = between_share_of_classes if name in seen.categorical else between_share
            shares[name] = measure(layer)
    return [
        Caution(
            f"The effect of {listed(names)} is mostly extrapolated: only {share:.1%} of its "
            "variance lies between the regions, and the rest within them, where no fit can see it.",
            "The real effect may be far from the map's. Add smaller regions or some points, which "
            "would show it; or run again without the covariate, and see what changes.",
        )
        for names in _by_layer(seen, [name for name in shares if shares[name] < _LEAST_BETWEEN])
        for share in [np.mean([shares[name] for name in names])]
    ]


def _beyond_range(bags: BagData, seen: BagData) -> list[str]:
    """A value is informed if a twentieth of some observed region reaches it."""
    found = {}
    for name in bags.acting(bags.features):
        d = [bags.columns.index(name)]
        layer, (low, high) = bags.marginal(d), _informed(seen.marginal(d))
        beyond = (layer.values[:, 0] < low) | (layer.values[:, 0] > high)
        if (share := layer.weights[beyond].sum() / layer.weights.sum()) > _WORTH_SAYING:
            text = (
                f"On {share:.0%} of the map, {name} lies outside {low:.4g} to {high:.4g}, the "
                "range that the observed regions inform. The map is an extrapolation there."
            )
            found[name] = share, text
    return [
        Caution(
            max(found[name] for name in names)[1]
            + f" So it is for {listed(names)}." * (len(names) > 1),
            "Check such places against what you know of them, or add observations there.",
        )
        for names in _by_layer(bags, list(found))
    ]


def _rare_classes(bags: BagData, seen: BagData) -> list[str]:
    """A class is informed if it fills a twentieth of some observed region."""
    found: list[str] = []
    for name in bags.acting(bags.categorical):
        ground = bags.exposure @ class_shares(bags, name) / bags.exposure.sum()
        most = class_shares(seen, name).max().reindex(ground.index, fill_value=0)
        rare = ground[(most < _INFORMING) & (ground > 0)]
        if rare.sum() > _WORTH_SAYING:
            names = (bags.knowledge.class_name(name, code) for code in rare.index)
            finding = (
                f"On {rare.sum():.0%} of the map, {name} has classes ({listed(names)}) that fill "
                "under a twentieth of every observed region. Their values are little more than a "
                "guess."
            )
            remedy = "Merge them with like classes, or exclude those that hold nothing."
            found.append(Caution(finding, remedy))
    return found


def _by_layer(bags: BagData, columns: list[str]) -> list[list[str]]:
    """The bands of a raster go together, so that 64 of them make one caution."""
    if not bags.landscapes:
        return [[name] for name in columns]
    groups = ([c for c in layer.columns if c in columns] for layer in bags.layers.values())
    return [names for names in groups if names]


def _informed(layer: Layer) -> tuple[float, float]:
    layer = layer.sorted()
    values, shares = layer.values[:, 0], pd.Series(layer.shares)
    below = shares.groupby(layer.bag).cumsum()
    return values[below >= _INFORMING].min(), values[below - shares <= 1 - _INFORMING].max()
