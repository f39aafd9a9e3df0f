"""A mean or a total that is known to stay above a minimum, below a maximum, or both."""

from __future__ import annotations

from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import priors
from ..tabular.rows import Array
from .base import Kind
from .count import Count
from .links import Link
from .mean import Mean
from .proportion import Proportion

if TYPE_CHECKING:
    from tensorflow import Tensor

_NEAREST = 0.01  # softnesses from a bound. A value on it would need an infinite f


@dataclass(frozen=True)
class Warp(Link):
    """A softplus link, which is f itself far from the bounds and nears each as an exponential.

    >>> warp = Warp(minimum=0, softness=1)
    >>> warp.inverse(np.array([-2.0, 20.0])).round(3), warp.forward(np.array([0.127])).round(1)
    (array([ 0.127, 20.   ]), array([-2.]))
    """

    name = "softplus"
    minimum: float = -np.inf
    maximum: float = np.inf
    softness: float = 1.0  # how far from a bound the bend reaches

    @classmethod
    def from_levels(cls, bounds: tuple[float, float], levels: Array) -> Warp:
        """Choose the warp for some bounds and some observed levels."""
        (low, high), spread = bounds, float(np.std(levels)) if len(levels) else 0.0
        gap = float(np.minimum(levels - low, high - levels).mean()) if len(levels) else 0.0
        softness = priors.SOFTNESS * (spread if spread > 1e-12 * gap else gap or 1.0)
        return cls(minimum=low, maximum=high, softness=min(softness, (high - low) / 4))

    @property
    def range(self) -> tuple[float, float]:
        return self.minimum, self.maximum

    def forward(self, mean: Any, math: ModuleType = np) -> Any:
        """Return the f that gives a `mean`. Pass `tf.math` for a tensor."""
        above, below = self._room(mean, math)
        return mean + self.softness * math.log(above / below)

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        def softplus(x: Array) -> Array:
            return self.softness * np.logaddexp(0, x / self.softness)

        if np.isinf(self.minimum):
            return np.subtract(self.maximum, softplus(self.maximum - f), out=out)
        rise = softplus(f - self.minimum) - softplus(f - self.maximum)
        return np.minimum(self.minimum + rise, self.maximum, out=out)  # but for rounding

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        import tensorflow as tf

        def softplus(x: Tensor) -> Tensor:
            return self.softness * tf.nn.softplus(x / self.softness)

        if np.isinf(self.minimum):
            return self.maximum - softplus(self.maximum - f)
        return self.minimum + softplus(f - self.minimum) - softplus(f - self.maximum)

    def slope(self, f: Any) -> Any:
        low, high = ((f - bound) / self.softness / 2 for bound in (self.minimum, self.maximum))
        return (np.tanh(low) - np.tanh(high)) / 2

    def slope_at(self, mean: Any, math: ModuleType = np) -> Any:
        """Return the slope of the warp where it gives this `mean`."""
        above, below = self._room(mean, math)
        return above * below / -np.expm1((self.minimum - self.maximum) / self.softness)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Return the mean and variance of the level, where f is normal with these."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        levels = self.inverse(mean[..., None] + np.sqrt(variance.clip(min=0))[..., None] * nodes)
        centre = np.average(levels, -1, weights)
        return centre, np.average((levels - centre[..., None]) ** 2, -1, weights)

    def _room(self, mean: Any, math: ModuleType) -> list[Any]:
        """Above the minimum and below the maximum: from 0 on a bound to 1 far from it."""
        gaps = mean - self.minimum, self.maximum - mean
        return [-math.expm1(-math.maximum(gap / self.softness, _NEAREST)) for gap in gaps]


class Bounded(Mean):
    """A kind as maps and limits see it within bounds.

    The distance from one bound has the limits and adds up as a rate does, and the place between two
    as a proportion does.
    """

    def __init__(self, kind: Kind, bounds: tuple[float, float]) -> None:
        self.name, self.extensive, (low, high) = kind.name, kind.extensive, bounds
        both = np.isfinite(bounds).all()
        self._like, self._origin = Proportion() if both else Count(), low if low > -np.inf else high
        self._span: float = high - low if both else 1 if low > -np.inf else -1
        self._most, self._bounds = 1 if both else np.inf, bounds

    @property
    def level_range(self) -> tuple[float, float]:
        return self._bounds

    def _unit(self, level: Array) -> Array:
        return np.clip((level - self._origin) / self._span, 0, self._most)  # but for rounding

    def quantiles(self, mean: Array, sd: Array, probabilities: Array) -> Array:
        facing = probabilities if self._span > 0 else 1 - probabilities
        shares = self._like.quantiles(self._unit(mean), sd / abs(self._span), facing)
        return self._origin + self._span * shares

    def adjustment(self, levels: Array, wanted: Array) -> tuple[Array, Array]:
        gain, shift = self._like.adjustment(self._unit(levels), self._unit(wanted))
        return gain, self._origin * (1 - gain) + self._span * shift
