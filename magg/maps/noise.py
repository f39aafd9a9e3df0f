"""How far real cells scatter about the smooth surface.

The regions' residuals are taken to be the sum of independent scatter inside them. That is the
most scatter that they allow: if the residuals are smooth in truth, the intervals are too wide.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..bags.compression import thin
from ..bags.data import BagData
from ..covariances.histogram import averaging
from ..models.links import Link, overdispersion
from .surface import Surface

# Taylor's law. At 1, people come in clumps of one size; at 2, every cell has the same cv.
POWER = 1.5
_BAGS, _ROWS = 256, 256


def volatility(kind: str, value: Array) -> Array:
    """The scatter of a pixel with this expected value, for a unit of weight and of `strength`."""
    return value**POWER if kind == "count" else value * (1 - value)


@dataclass(frozen=True)
class PixelNoise:
    """The mean over a weight w has the variance strength * volatility / w, on any grid."""

    strength: float = 0.0

    @classmethod
    def of(cls, surface: Surface, bags: BagData, link: Link) -> PixelNoise:
        """The strength at which the regions scatter, on average, as the likelihood has learnt."""
        known = np.flatnonzero(bags.is_observed if bags.is_observed.any() else bags.exposure > 0)
        if bags.kind not in ("count", "proportion") or not len(known):
            return cls()
        some = bags[known[:: len(known) // _BAGS + 1]]
        likelihood = surface.model.likelihood_of(bags.response)
        if not (
            residual := overdispersion(likelihood, bags.kind, surface.units.inputs(some.means()))
        ):
            return cls()
        layer = thin(some.matched("A map"), _ROWS)
        values = link.mean(surface.at(layer.values)[0][:, 1:]).mean(axis=1)
        mean, inside = averaging(layer) @ values, averaging(layer) @ volatility(bags.kind, values)
        whole = mean**2 if bags.kind == "count" else mean * (1 - mean)
        return cls(residual / np.mean(inside / some.exposure / whole))


def share_of_most(mean: Array, variance: Array) -> Array:
    """A proportion's variance over p (1 - p), which no distribution between 0 and 1 can pass."""
    return (variance / (mean * (1 - mean)).clip(min=1e-300)).clip(max=0.99)


def scattered(kind: str, value: Array, variance: Array, rng: np.random.Generator) -> Array:
    """Gamma, beta or normal draws with these means [n, S] and variances [n, 1]."""
    if not variance.any():
        return value
    if kind == "count":
        shape = (value.mean(axis=1, keepdims=True) ** 2 / variance.clip(min=1e-300)).clip(
            1e-8, 1e12
        )
        return value * rng.gamma(shape, 1 / shape, value.shape)
    if kind == "proportion":
        mean = value.mean(axis=1, keepdims=True)
        size = 1 / share_of_most(mean, variance).clip(min=1e-12) - 1
        return rng.beta((value * size).clip(min=1e-12), ((1 - value) * size).clip(min=1e-12))
    return value + np.sqrt(variance) * rng.standard_normal(value.shape)
