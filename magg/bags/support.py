"""What the fitted regions can tell of each covariate, and where other ground goes beyond that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caution, listed
from ..kinds.base import KINDS
from ..tabular.rows import Array
from .data import BagData
from .knowledge import CONTEXT
from .layer import Layer
from .scaling import Scaling
from .variation import between_share, between_share_of_classes, class_shares

_INFORMING, _WORTH_SAYING, _GRAVE = 0.05, 0.02, 1 / 3  # shares of a region; these two of the map
_LEAST_BETWEEN = 0.05  # of a covariate's variance, if its effect is to count as seen
_SAME_GROUND = 0.1  # in sds of the fitted x and y
_UNITS = "Check that it has the units that were fitted"


class Support(NamedTuple):
    """What the fitted regions of one target inform: the values that a twentieth of one reaches."""

    observations: int  # regions or points
    ranges: dict[str, tuple[float, float]]  # that are informed, by column
    classes: dict[str, Array]  # likewise
    between: dict[str, float]  # the share of each column's variance that lies between the regions

    @classmethod
    def from_bags(cls, seen: BagData) -> Support:
        """Find what the observed bags of one target support."""
        support = cls(len(seen) if seen.is_point_data else len(set(seen.ids)), {}, {}, {})
        for name in seen.knowledge.acting_on(seen.response, [*seen.features, *seen.categorical]):
            layer = _column(seen, name)
            if name in seen.categorical:
                codes, shares = class_shares(layer)
                support.classes[name] = codes[shares.max(axis=0) >= _INFORMING]
            else:
                support.ranges[name] = _informed(layer)
            if seen.knowledge.effects.get(name) != CONTEXT and np.ptp(layer.values) > 0:
                measure = between_share_of_classes if name in seen.categorical else between_share
                support.between[name] = measure(layer)
        return support

    def hidden(self, bags: BagData) -> list[Caution]:
        """Cautions about covariates that vary almost only within the regions."""
        slight = [name for name, share in self.between.items() if share < _LEAST_BETWEEN]
        return [
            Caution(
                f"The effect of {listed(names)} is mostly extrapolated: only {share:.1%} of its "
                "variance lies between the regions, and the rest within them, where no fit can see "
                "it.",
                "The real effect may be far from the map's. Add smaller regions or some points, "
                "which would show it; or run again without the covariate, and see what changes.",
            )
            for names in _by_layer(bags, slight)
            for share in [np.mean([self.between[name] for name in names])]
        ]

    def beyond_range(self, bags: BagData) -> list[Caution]:
        shares, cautions = {}, []
        for name, (low, high) in self.ranges.items():
            layer = _column(bags, name)
            beyond = (layer.values[:, 0] < low) | (layer.values[:, 0] > high)
            if (share := layer.weights[beyond].sum() / layer.weights.sum()) > _WORTH_SAYING:
                shares[name] = share
        whole, seen = ("the points", "points") if bags.is_point_data else ("the map", "regions")
        for names in _by_layer(bags, [*shares]):
            name = max(names, key=shares.__getitem__)
            (low, high), grave = self.ranges[name], bool(shares[name] > _GRAVE)
            finding = (
                f"On {shares[name]:.0%} of {whole}, {name} lies outside {low:.4g} to {high:.4g}, "
                f"the range that the observed {seen} inform. The map is an extrapolation there."
            )
            finding += f" So it is for {listed(names)}." * (len(names) > 1)
            remedy = _UNITS if grave else "Check such places against what you know of them"
            remedy += ", or add observations there."
            cautions.append(Caution(finding, remedy, grave=grave))
        return cautions

    def rare_classes(self, bags: BagData) -> list[Caution]:
        cautions = []
        for name, informed in self.classes.items():
            codes, shares = class_shares(_column(bags, name))
            coverage = bags.exposure @ shares / bags.exposure.sum()
            rare = ~np.isin(codes, informed) & (coverage > 0)
            if (share := coverage[rare].sum()) > _WORTH_SAYING:
                names = (bags.knowledge.class_name(name, code) for code in codes[rare])
                finding = (
                    f"On {share:.0%} of the map, {name} has classes ({listed(names)}) that fill "
                    "under a twentieth of every observed region. Their values are little more than "
                    "a guess."
                )
                remedy = "Merge them with like classes, or exclude those that hold nothing."
                cautions.append(Caution(finding, remedy, grave=bool(share > _GRAVE)))
        return cautions


def check_informative(bags: BagData) -> None:
    """Refuse bags in which some target has nothing to fit, or nothing to map."""
    for target in bags.each_target():
        KINDS[target.kind].check_informative(target.observed())


def other_units(bags: BagData, scaling: Scaling, anywhere: bool = False) -> list[Caution]:
    """Cautions about covariates whose level or spread is far from that in a model's `scaling`.

    That shows metres given for feet, which lie within the fitted range. A part of the ground, or
    one of several times, may differ in any case. So it is said only of the same ground, unless
    values that lie far out are to be named `anywhere`.
    """
    if not np.ndim(scaling.centre):
        return []

    def moments(name: str) -> tuple[float, float]:
        layer = _column(bags, name)
        values = scaling.inputs(layer.values, bags.column_dims([name]))[:, 0]
        mean = np.average(values, weights=layer.shares)
        return float(mean), float(np.average((values - mean) ** 2, weights=layer.shares) ** 0.5)

    same = bool(bags.spatial) and not bags.time
    if same:
        centre, spread = np.transpose([*map(moments, bags.spatial)])
        same = max(np.hypot(*centre), abs(np.mean(spread**2) ** 0.5 - 1)) < _SAME_GROUND
    changed = {}
    for name in bags.knowledge.acting_on(bags.response, bags.features) if same or anywhere else ():
        mean, sd = moments(name)
        if np.hypot(mean, sd) > 2 or (same and sd > 1e-6 and (abs(mean) > 1 or sd < 0.5)):
            changed[name] = mean, sd
    return [
        Caution(
            f"{listed(names)} is not as it was in the fit: its mean has moved by {mean:.1f} of the "
            f"fitted sds, and its sd is {sd:.2g} times the fitted one.",
            f"{_UNITS}, or fit again.",
            grave=bool(np.hypot(mean, sd) > 2 or sd < 0.4),
        )
        for names in _by_layer(bags, [*changed])
        for mean, sd in [changed[names[0]]]
    ]


def _column(bags: BagData, name: str) -> Layer:
    return bags.marginal([bags.columns.index(name)])


def _by_layer(bags: BagData, columns: list[str]) -> list[list[str]]:
    """The bands of a raster go together, so that 64 of them make one caution."""
    if not bags.geography.landscapes:
        return [[name] for name in columns]
    groups = ([c for c in layer.columns if c in columns] for layer in bags.layers.values())
    return [names for names in groups if names]


def _informed(layer: Layer) -> tuple[float, float]:
    layer = layer.sorted()
    values, shares = layer.values[:, 0], pd.Series(layer.shares)
    below = shares.groupby(layer.bag).cumsum()
    low, high = values[below >= _INFORMING].min(), values[below - shares <= 1 - _INFORMING].max()
    return float(low), float(high)
