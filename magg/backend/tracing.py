"""Tracing graphs that can be freed, with the data in them, once a fit is over.

TensorFlow registers each `tf.custom_gradient` that it traces, for the life of the process, and
with it the whole graph. `with_gradient` stands in for magg's own. `traceable` takes away the one in
the softplus of every positive parameter, and the tensors that bijectors cache.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gpflow
import tensorflow as tf
from tensorflow_probability import bijectors

_NAME = "MaggCarriedGradient"  # the one gradient that is registered; each op carries its own


def with_gradient(
    value: tf.Tensor,
    sources: Sequence[tf.Variable | tf.Tensor],
    gradient: Callable[[tf.Tensor], list[tf.Tensor]],
) -> tf.Tensor:
    """Return `value`, with `gradient(upstream)` for its gradients in some tensors or variables."""
    value, inputs = tf.stop_gradient(value), [*map(tf.convert_to_tensor, sources)]
    if tf.executing_eagerly():
        return tf.custom_gradient(lambda *_: (tf.identity(value), gradient))(*inputs)

    @tf.function(autograph=False)  # a tape heeds an op's overridden gradient only in a function
    def tied(*tensors: tf.Tensor) -> tf.Tensor:
        with tf.compat.v1.get_default_graph().gradient_override_map({"IdentityN": _NAME}):
            result = tf.identity_n(tensors)[0]
        result.op.carried_gradient = gradient
        return result

    return tied.get_concrete_function(value, *inputs)(value, *inputs)


@tf.RegisterGradient(_NAME)
def _carried(op: tf.Operation, upstream: tf.Tensor, *_: Any) -> list[tf.Tensor | None]:
    return [None, *op.carried_gradient(tf.convert_to_tensor(upstream))]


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


def _twin(module: object) -> gpflow.Parameter | None:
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
