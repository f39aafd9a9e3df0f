"""A mean function or a likelihood that is written in the data's units, as one in standard units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter, functions
from gpflow.base import TensorType
from gpflow.likelihoods import Likelihood

from ..backend.networks import is_fresh_network
from ..bags.scaling import Scaling
from ..kernels.marks import in_standard_units, is_standard, parts_in
from ..tabular.columns import code_of
from .kernels import original
from .parameters import Quantity, with_attributes

_NOISES = {"variance": 2, "scale": 1}  # GPflow's names, and the power of the response in each
_HOPEFUL_NOISE = np.array([3e-3, 3.0])  # sds


class FunctionInDataUnits(functions.MeanFunction):
    """A view of any function, which gives it the data's own values and scales what it returns."""

    def __init__(self, function: functions.Function, scaling: Scaling) -> None:
        super().__init__()
        self.function, self.scaling = function, scaling

    def __call__(self, X: TensorType) -> tf.Tensor:
        shift, scale = units_at(tf.convert_to_tensor(X), self.scaling)
        return (self.function(original(X, self.scaling)) - shift) / scale


def family_of(function: functions.Function) -> type:
    """Return the class whose shape a function has, between standard inputs."""
    viewed = isinstance(function, FunctionInDataUnits) and (
        type(function.function) is functions.Constant or not np.any(function.scaling.knee)
    )
    return type(function.function if viewed else function)


def units_at(X: tf.Tensor, scaling: Scaling) -> tuple[tf.Tensor, tf.Tensor]:
    """The shift and the scale of f, each [N, 1]. They are those of the target that X names."""
    if not scaling.targets:
        return scaling.shift + 0 * X[..., :1], scaling.scale + 0 * X[..., :1]
    is_target = tf.cast(
        tf.abs(X[..., -1:] - np.array([*map(code_of, scaling.targets)])) < 0.5, X.dtype
    )
    units = tf.tensordot(is_target, tf.constant(list(scaling.targets.values()), X.dtype), 1)
    return units[..., :1], units[..., 1:2]


def function_quantities(function: Any, scaling: Scaling) -> list[Quantity]:
    """List those of a function's parameters whose units are known."""
    if scaling.targets:
        return []
    if type(function) is functions.Constant:
        return [Quantity(function.c, scaling.scale, scaling.shift, default=0)]
    if type(function) is not functions.Linear or np.any(scaling.knee):
        return []
    sizes = scaling.scale / np.reshape(scaling.spread, (-1, 1))
    at_zero = np.sum(np.reshape(scaling.centre, (-1, 1)) * sizes * function.A.numpy())
    zero = scaling.shift - at_zero * is_standard(function)
    return [Quantity(function.A, sizes), Quantity(function.b, scaling.scale, zero)]


def standard_function(function: functions.Function, scaling: Scaling) -> functions.Function:
    """Adopt a function's parameters, and return the function that it is in standard units."""
    if not is_standard(function) and _is_unstated(function, scaling):
        in_standard_units(function)
    if is_standard(function) or type(function) is functions.Zero:
        return function
    for quantity in function_quantities(function, scaling):
        quantity.adopt()
    return FunctionInDataUnits(function, scaling)


def _is_unstated(function: functions.Function, scaling: Scaling) -> bool:
    """Whether it is only a shape: free coefficients at 0 or 1, or a network that is untrained."""
    if type(function) is functions.Constant and not scaling.targets:
        return False  # it needs no mark to start well
    free = [
        p.trainable and p.prior is None and np.isin(p.numpy(), (0, 1)).all()
        for p in function.parameters
    ]
    stock = all(type(part).__module__.startswith("gpflow.") for part in parts_in(function))
    return (stock and any(free) and all(free)) or (
        np.ndim(scaling.spread) > 0 and is_fresh_network(function, len(scaling.spread))
    )


def noise_quantities(likelihood: Likelihood, scaling: Scaling) -> dict[str, Quantity]:
    """Return a likelihood's variance or scale, by its name."""
    unit = scaling.scale * scaling.exposure
    return {
        name: Quantity(noise, unit**power, default=1, hopeful=tuple(_HOPEFUL_NOISE**power))
        for name, power in _NOISES.items()
        if isinstance(noise := vars(likelihood).get(name), Parameter)
    }


def standard_likelihood(likelihood: Likelihood, scaling: Scaling) -> Likelihood:
    """Adopt a likelihood's noise, and return the likelihood that it is in standard units."""
    if is_standard(likelihood):
        return likelihood
    unit, views = scaling.scale * scaling.exposure, dict[str, Any]()
    for name, quantity in noise_quantities(likelihood, scaling).items() if unit != 1 else ():
        quantity.adopt()
        views[name] = quantity.standard()
    for name, power in _NOISES.items():
        if isinstance(noise := vars(likelihood).get(name), functions.Function):
            of_noise = replace(scaling, shift=0.0, scale=unit**power, targets={})
            views[name] = standard_function(noise, of_noise)
    return with_attributes(likelihood, **views)
