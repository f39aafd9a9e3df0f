"""Links between f and the mean of an observation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from ..arrays import Array

if TYPE_CHECKING:
    from tensorflow import Tensor

_TINY = 1e-30


@dataclass(frozen=True)
class Link:
    """The mean of an observation is `floor + factor * inverse(F)`.

    The base class stands for a link that magg does not know, and cannot map.
    """

    name: ClassVar[str] = "unknown"
    bounded: ClassVar[bool] = False  # whether the mean lies between 0 and 1

    floor: float = 0.0  # GPflow's probit keeps 0.001 from 0 and from 1
    factor: float = 1.0  # as in Poisson(binsize) and Gamma(shape)
    positive: bool = False  # whether the mean is never below 0
    origin: str = ""  # for errors, as in "This Gamma likelihood has the log link"

    def forward(self, mean: Any) -> Any:
        """f, from the mean."""
        raise NotImplementedError

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        """The mean, from f. Like a ufunc, it writes to `out` if that is given."""
        raise NotImplementedError

    def slope(self, f: Any) -> Any:
        """The derivative of `inverse`."""
        raise NotImplementedError

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        """`inverse` in TensorFlow."""
        raise NotImplementedError

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        """`forward(average(inverse(f)))` in TensorFlow: from pixels [P, S] to bags [B, S]."""
        raise NotImplementedError

    def mean(self, f: Array) -> Array:
        """With the floor and the factor. It overwrites `f`."""
        self.inverse(f, out=f)
        if self.floor or self.factor != 1:
            f *= self.factor
            f += self.floor
        return f

    def mean_of_tensor(self, f: Tensor) -> Tensor:
        mean = self.inverse_of_tensor(f)
        return self.floor + self.factor * mean if self.floor or self.factor != 1 else mean


class Identity(Link):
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

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        return tf.math.log(average(tf.exp(f)) + _TINY)


class Logit(Link):
    name, bounded = "logit", True

    def forward(self, mean: Any) -> Any:
        return np.log(mean / (1 - mean))

    def inverse(self, f: Any, out: Array | None = None) -> Any:
        return special.expit(f, out=out)

    def slope(self, f: Any) -> Any:
        return special.expit(f) * special.expit(-f)

    def inverse_of_tensor(self, f: Tensor) -> Tensor:
        import tensorflow as tf

        return tf.sigmoid(f)

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        yes, no = average(tf.sigmoid(f)), average(tf.sigmoid(-f))
        return tf.math.log(yes + _TINY) - tf.math.log(no + _TINY)


class Probit(Link):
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

    def aggregate(self, f: Tensor, average: Callable[[Tensor], Tensor]) -> Tensor:
        import tensorflow as tf

        yes, no = average(self.inverse_of_tensor(f)), average(self.inverse_of_tensor(-f))
        F = tf.math.ndtri(tf.minimum(yes, no) + _TINY)  # the smaller tail keeps its precision
        return tf.where(yes <= no, F, -F)
