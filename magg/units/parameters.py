"""A parameter whose value is in the data's units, and whose variable is in standard ones.

Optimisers and samplers move the variable. They could never move one that stood at 10,000 metres.
"""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import PriorOn
from tensorflow_probability import bijectors

from ..kernels.marks import ADOPTED
from ..tabular.rows import Array, Values

_MOST_STANDARD = 30  # that anyone would write as a start in standard units
_USUAL_FLOORS = (0.0, 1e-6, 1e-3)  # GPflow's own: of most, of a noise's variance, and of its scale
_M = TypeVar("_M")
Frame = tuple[Values, Values]  # a value is the first, plus the second times its own transform's


class Quantity(NamedTuple):
    """A parameter and its unit: in the data's units it is `zero + size * standard`."""

    parameter: Parameter
    size: Values
    zero: Values = 0.0
    default: float | None = None  # GPflow's start; or magg's, in the parameter's own `default`
    hopeful: tuple[float, float] = (-np.inf, np.inf)  # the standard starts that a fit can leave
    step: Values | None = None  # that a unit of the variable is to make, if not the size

    def is_unstated(self) -> bool:
        """Whether it is only a start, and one that was not chosen for these data."""
        return bool(np.any(self._unstated()))

    def _unstated(self) -> Array | bool:
        """Mark the values that are defaults, or that can only have been meant as standard ones."""
        parameter, value = self.parameter, self.parameter.numpy()
        if self.default is None or frame_of(parameter):
            return False
        is_default = np.allclose(value, getattr(parameter, "default", self.default), 1e-13, 0)
        if not parameter.trainable:  # a user may mean GPflow's 1, but has not written magg's start
            return is_default and hasattr(parameter, "default")
        standard, (low, high) = (value - self.zero) / self.size, self.hopeful
        if parameter.prior is None:
            is_hopeless = (standard < low) | (standard > high)
            return is_default | (is_hopeless & (low < value) & (value < _MOST_STANDARD))
        scaled = self.zero + self.size * value
        by_prior = [np.sum(parameter.prior.log_prob(start)) for start in (scaled, value)]
        return bool(is_default and by_prior[0] > by_prior[1])

    def adopt(self) -> None:
        """Put the variable in standard units. Its value stays, unless that is unstated."""
        parameter, value = self.parameter, self.parameter.numpy()
        step, unstated = self.size if self.step is None else self.step, self._unstated()
        if frame_of(parameter) or (floor := _floor(parameter)) is None:
            return
        if np.shape(step + value) != np.shape(value):  # one number for columns of several sizes
            step, unstated = np.max(step), bool(np.any(unstated))
        if np.all(unstated):
            set_frame(parameter, (self.zero, step))
        elif np.any(step != 1) or np.any(self.zero):
            value = np.where(unstated, step * value, value)
            set_frame(
                parameter, (self.zero, np.minimum(step, value / floor / 100) if floor else step)
            )
            parameter.assign(value)

    def standard(self) -> Parameter:
        """Make a parameter that has the same variable, and this one's value in standard units."""
        parameter, transform = self.parameter, self.parameter.transform
        zero, step = frame_of(parameter) or (0.0, 1.0)
        own = _own_transform(parameter)
        if np.any(step != self.size) or np.any(zero != self.zero):
            own = _framed(own, ((zero - self.zero) / self.size, step / self.size), parameter)
        shared = {id(v): v for v in parameter.variables} | {id(parameter.prior): None}
        return copy.deepcopy(parameter, shared | {id(transform): own})


def frame_of(parameter: Parameter) -> Frame | None:
    transform: Any = parameter.transform
    if transform.name != ADOPTED:
        return None
    shift, scale, _ = transform.bijectors
    return np.array(shift.shift), np.array(scale.scale)


def set_frame(parameter: Parameter, frame: Frame | None) -> None:
    """Change what the variable stands for. It is done in place, since a parameter may be shared."""
    own = _own_transform(parameter)
    parameter._bijector = parameter._transform_fn = _framed(own, frame, parameter) if frame else own


def _own_transform(parameter: Parameter) -> Any:
    transform: Any = parameter.transform
    return transform.bijectors[-1] if frame_of(parameter) else transform


def _framed(transform: bijectors.Bijector, frame: Frame, like: Parameter) -> bijectors.Bijector:
    zero, step = (np.array(part, like.dtype.as_numpy_dtype) for part in frame)
    return bijectors.Chain([bijectors.Shift(zero), bijectors.Scale(step), transform], name=ADOPTED)


def _floor(parameter: Parameter) -> float | None:
    """Return a usual transform's least value. One with the user's own bounds or prior has None."""
    transform: Any = parameter.transform
    if parameter.prior is not None and parameter.prior_on is PriorOn.UNCONSTRAINED:
        return None
    if isinstance(transform, bijectors.Identity | bijectors.Exp):
        return 0.0
    low, high = transform.forward(np.array([-1e4, 1e4], parameter.dtype.as_numpy_dtype)).numpy()
    floor = [usual for usual in _USUAL_FLOORS if np.isclose(low, usual, 1e-6, 0)]
    return floor[0] if floor and np.isclose(high, 1e4) else None


def with_attributes(part: _M, **attributes: object) -> _M:
    """Copy a part with other attributes, unless it has those. The part itself is left as it is."""
    if all(vars(part)[name] is value for name, value in attributes.items()):
        return part
    view = copy.copy(part)
    vars(view).update(attributes)  # `setattr` would track them in the lists that the two share
    return view


def held_by(part: object) -> list[Any]:
    """List what a part's own attributes hold, without TensorFlow's records of them."""
    return tf.nest.flatten([v for name, v in vars(part).items() if not name.startswith("_self_")])
