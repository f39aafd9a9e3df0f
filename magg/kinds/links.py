"""Links between f and the mean of an observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from .. import priors
from ..tabular.rows import Array

if TYPE_CHECKING:
    from tensorflow import Tensor

_TINY = 1e-30
# Of the most variance that a share can have, p (1 - p), about so much may be scatter.
_MOST_SHARE = 0.8
_MOST_LOGIT_VARIANCE = 4.0  # beyond it, `scattered` would not keep the mean


@dataclass(frozen=True)
class Link:
    """The way between f and the mean of an observation. Derive from it for a link of your own.

        mean = floor + factor * inverse(F)

    The base class stands for a link that magg does not know, and cannot map.

    Args:
        floor: added to the mean. GPflow's probit keeps 0.001 from 0 and from 1.
        factor: on the mean, as in `Poisson(binsize)` and `Gamma(shape)`.
        positive: whether the mean is never below 0.
        description: for errors, as in "This Gamma likelihood has the log link".

    Attributes:
        name: by which two links are known to be the same.
        bounded: whether the mean lies between 0 and 1.

    Examples:
        >>> Log(factor=3).mean(np.zeros(1))
        array([3.])
    """

    name: ClassVar[str] = "unknown"
    bounded: ClassVar[bool] = False

    floor: float = 0.0
    factor: float = 1.0
    positive: bool = False
    description: str = ""

    @property
    def curved(self) -> bool:
        """Whether the average of some levels may differ from the level of their average f."""
        return self.name != Identity.name

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that `forward` takes, a little inside its ends."""
        with np.errstate(all="ignore"):
            least, most = self.inverse(np.array([-np.inf, np.inf]))
        return least + _TINY, most * (1 - 1e-12)

    def forward(self, mean: Any) -> Any:
        """Return the f that gives a `mean`."""
        raise NotImplementedError

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        """The mean, from `f`. Like a ufunc, it writes to `out` if that is given."""
        raise NotImplementedError

    def slope(self, f: Any) -> Any:
        """The derivative of `inverse` at `f`."""
        raise NotImplementedError

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        """Return the `inverse` of a tensor `f`, in TensorFlow."""
        raise NotImplementedError

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        """Turn pixels' `f` [P, S] into bags' F [B, S], in TensorFlow, through their `average`.

        It is forward(average(inverse(f))), written so that it does not overflow.
        """
        raise NotImplementedError

    def mean(self, f: Array) -> Array:
        """Return the `inverse` with the floor and the factor. It overwrites `f`."""
        self.inverse(f, out=f)
        if self.floor or self.factor != 1:
            f *= self.factor
            f += self.floor
        return f

    def mean_of_tensor(self, f: Tensor) -> Tensor:
        """Return the `mean` of a tensor `f`, in TensorFlow."""
        return self._stretched(self.inverse_of_tensor(f))

    def scattered(self, f: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
        """Return real levels about the `mean` of tensor `f`, from `noise` of this `variance`.

        magg's own links keep that mean.
        """
        return self.mean_of_tensor(f + noise)

    def _stretched(self, mean: Tensor) -> Tensor:
        return self.floor + self.factor * mean if self.floor or self.factor != 1 else mean


class Identity(Link):
    """The link of means and totals: mean = f. The arguments are those of `Link`.

    Examples:
        >>> Identity().inverse(2.0)
        2.0
    """

    name = "identity"

    def forward(self, mean: Any) -> Any:
        return mean

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        return np.positive(f, out=out)

    def slope(self, f: Any) -> Any:
        return np.ones_like(f)

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        return f

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        return average(f)


class Log(Link):
    """The link of counts: mean = exp(f). The arguments are those of `Link`.

    Examples:
        >>> Log().inverse(0.0)
        1.0
    """

    name = "log"

    def forward(self, mean: Any) -> Any:
        return np.log(mean)

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        return np.exp(f, out=out)

    def slope(self, f: Any) -> Any:
        return np.exp(f)

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        import tensorflow as tf

        return tf.exp(f)

    def scattered(self, f: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
        """Scatter rates by Wilson and Hilferty's cube, which is near a gamma.

        It is often all but empty.
        """
        import tensorflow as tf

        held = tf.minimum(variance, priors.MOST_SCATTER_OF_A_RATE)
        # The last term makes up, to within 1%, for what the cut at 0 does to the mean.
        root = 1 + noise * tf.sqrt(held / (9 * variance + _TINY)) - held / 9 + held * held / 680
        root = tf.maximum(root, 0.01)  # a region that is drawn empty can still be scaled up
        return self.mean_of_tensor(f) * root * root * root

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        return tf.math.log(average(tf.exp(f)) + _TINY)


class Logit(Link):
    """The link of proportions: mean = 1 / (1 + exp(-f)). The arguments are those of `Link`.

    Examples:
        >>> Logit().inverse(0.0)
        0.5
    """

    name, bounded = "logit", True

    def forward(self, mean: Any) -> Any:
        return np.log(mean / (1 - mean))

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        return special.expit(f, out=out)

    def slope(self, f: Any) -> Any:
        odds = np.exp(-np.abs(f))
        return odds / (1 + odds) ** 2

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        import tensorflow as tf

        return tf.sigmoid(f)

    def scattered(self, f: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
        """Scatter levels as the probit does near a half, and as a log-normal in either tail."""
        import tensorflow as tf

        held = tf.minimum(variance, _MOST_LOGIT_VARIANCE)
        held /= 1 - tf.minimum(np.pi / 2 * tf.sigmoid(f) * tf.sigmoid(-f) * held, _MOST_SHARE)
        outwards = held / 2 * tf.tanh(f * (np.pi / 4) / (1 + tf.sqrt(1 + np.pi / 8 * held)))
        return self.mean_of_tensor(f + outwards + noise * tf.sqrt(held / (variance + _TINY)))

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        yes, no = average(tf.sigmoid(f)), average(tf.sigmoid(-f))
        return tf.math.log(yes + _TINY) - tf.math.log(no + _TINY)


class Probit(Link):
    """The link of GPflow's `Bernoulli`: mean = Phi(f). The arguments are those of `Link`.

    Examples:
        >>> Probit().inverse(1.96).round(3)
        0.975
    """

    name, bounded = "probit", True

    def forward(self, mean: Any) -> Any:
        return special.ndtri(mean)

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        return special.ndtr(f, out=out)

    def slope(self, f: Any) -> Any:
        return np.exp(-(f**2) / 2) / np.sqrt(2 * np.pi)

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        import tensorflow as tf

        return tf.math.erfc(f / -(2**0.5)) / 2

    def scattered(self, f: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
        """Scatter levels by noise, stretched to vary them as under a straight link."""
        import tensorflow as tf

        held = tf.minimum(variance, _MOST_SHARE)
        return self.mean_of_tensor(
            (f + noise * tf.sqrt(held / (variance + _TINY))) / tf.sqrt(1 - held)
        )

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        yes, no = average(self.inverse_of_tensor(f)), average(self.inverse_of_tensor(-f))
        F = tf.math.ndtri(tf.minimum(yes, no) + _TINY)  # the smaller tail keeps its precision
        return tf.where(yes <= no, F, -F)
