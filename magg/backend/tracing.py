"""Tracing graphs that can be freed, with the data in them, once a fit is over.

TensorFlow registers each `tf.custom_gradient` that it traces, for the life of the process, and
with it the whole graph. `with_gradient` stands in for magg's own. Others, as in the softplus of
every positive parameter, are handed by `releasable` from the registry to their own graph.
"""

import inspect
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import tensorflow as tf
from tensorflow.python.framework import ops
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


@contextmanager
def releasable() -> Iterator[None]:
    """Let what is traced in this block be freed with its graph, whichever objects it calls."""
    registered = ops._gradient_registry._registry
    before = set(registered)
    try:
        yield
    finally:
        for entry in (registered[name] for name in set(registered) - before):
            if graph := _graph_of(entry["type"]):
                graph.custom_gradients = [*getattr(graph, "custom_gradients", ()), entry["type"]]
                entry["type"] = weakref.proxy(entry["type"])
        cached = bijectors.Bijector._cache.storage
        for key in [*cached]:  # or each would look for itself there when its tensor ends
            key.cancel()
        cached.clear()


def _graph_of(gradient: Callable[..., Any]) -> tf.Graph | None:
    """Find the graph in which `tf.custom_gradient` made this function, if it did."""
    inner = inspect.getclosurevars(gradient).nonlocals.get("tape_grad_fn")
    results = tf.nest.flatten(inner and inspect.getclosurevars(inner).nonlocals.get("result"))
    return getattr(results[0], "graph", None)
