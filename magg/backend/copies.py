"""Copies of a model's parts: whole, or with the values of their parameters."""

import copy
from typing import Any, TypeVar

import gpflow
import tensorflow as tf
from tensorflow_probability import bijectors

from ..errors import InputError
from .networks import layers_in, modules_in, network_from, network_state

_M = TypeVar("_M", bound=tf.Module)
_PLAIN = bijectors.Identity, bijectors.Exp, bijectors.Softplus


def forward(transform: Any, x: Any) -> tf.Tensor:
    """Apply a bijector. The usual ones are spared their cache, which takes 0.3 ms to search."""
    x = tf.convert_to_tensor(x)
    return transform._forward(x) if type(transform) in _PLAIN else transform.forward(x)


def value_of(parameter: Any) -> tf.Tensor:
    """Read a parameter or a variable. Gradients pass through."""
    if type(parameter) is gpflow.Parameter and type(parameter.transform) in _PLAIN:
        return forward(parameter.transform, parameter.unconstrained_variable)
    return tf.convert_to_tensor(parameter)


def copied(module: _M, shared: dict[int, object] | None = None) -> _M:
    """Copy a module, but for what is `shared`, by id. Keras would copy a network by a file."""
    shared, layers = dict(shared or {}), layers_in(module)
    within = {id(inner) for layer in layers for inner in layers_in(layer)}
    for network in (one for one in layers if id(one) not in {*within, *shared}):
        shared[id(network)] = network_from(network_state(network))
    for parameter in module.parameters:
        gpflow.utilities.reset_cache_bijectors(parameter)
    return copy.deepcopy(module, shared)


def read_once(module: _M) -> _M:
    """Copy a module with tensors for its parameters, so that each is read only once.

    Gradients pass through them. One that holds a user's own class is returned as it is.
    """
    parts = [module, *modules_in(module)]
    if not all(type(part).__module__.startswith(("gpflow.", "magg.")) for part in parts):
        return module
    parameters = (part for part in parts if isinstance(part, gpflow.Parameter))
    return copy.deepcopy(module, {id(p): value_of(p) for p in parameters})


def frozen(module: _M) -> _M:
    """Copy any module at its present values."""
    if (quick := read_once(module)) is not module:
        return quick
    values = {id(v): value_of(v) for v in (*module.variables, *module.parameters)}
    try:
        return copied(module, values)
    except InputError:  # a network that cannot be described still serves, as itself
        return copied(module, values | {id(layer): layer for layer in layers_in(module)})
