"""Tracing a model so that the graph, and the data in it, can be freed after the fit.

Two things would keep it for the life of the process: the `tf.custom_gradient` in the softplus of
every positive parameter, and the tensors that bijectors cache.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpflow
import tensorflow as tf
from tensorflow_probability import bijectors


class _Softplus(bijectors.Softplus):
    """The same function, with TensorFlow's own gradient."""

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.nn.softplus(x)


@contextmanager
def traceable(model: tf.Module) -> Iterator[None]:
    """While it is traced, the model's parameters are twins that have a plain softplus."""
    if tf.executing_eagerly():
        yield
        return
    modules = [model, *model.submodules]
    with tf.init_scope():
        twins = {id(m): twin for m in modules if (twin := _twin(m)) is not None}
    held = [
        (module, name, value)
        for module in modules
        for name, value in vars(module).items()
        if not name.startswith("_self_") and any(id(v) in twins for v in tf.nest.flatten(value))
    ]
    try:
        for module, name, value in held:
            setattr(module, name, tf.nest.map_structure(lambda v: twins.get(id(v), v), value))
        yield
    finally:
        for module, name, value in held:
            setattr(module, name, value)
        modules += [part for twin in twins.values() for part in twin.submodules]
        for bijector in {m for m in modules if isinstance(m, bijectors.Bijector)}:
            gpflow.utilities.reset_cache_bijectors(bijector)


def _twin(module: Any) -> gpflow.Parameter | None:
    """A parameter with the same variable and the same prior; None if it needs no twin."""
    if not isinstance(module, gpflow.Parameter):
        return None
    transform: Any = module.transform
    parts = transform, *transform.submodules
    plain = {
        id(part): _Softplus()
        for part in parts
        if type(part) is bijectors.Softplus and part.hinge_softness is None and part.low is None
    }
    shared = {id(part): part for part in (*module.variables, module.prior)}
    return copy.deepcopy(module, shared | plain) if plain else None
