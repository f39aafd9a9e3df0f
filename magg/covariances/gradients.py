"""Gradients that are given by hand, in graphs that can be freed.

TensorFlow registers each `tf.custom_gradient` that it traces, for the life of the process, and
with it the whole graph and its data. Here one gradient is registered, and each op carries its own.
"""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

_NAME = "MaggCarriedGradient"


def with_gradient(
    value: tf.Tensor, sources: Sequence[Any], gradient: Callable[[tf.Tensor], list[tf.Tensor]]
) -> tf.Tensor:
    """`value`, whose gradients in some tensors or variables are `gradient(upstream)`."""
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
