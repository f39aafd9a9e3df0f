from collections.abc import Iterator
from contextlib import contextmanager

import tensorflow_probability as tfp
from tensorflow.python.framework import ops


@contextmanager
def releasing_graphs() -> Iterator[None]:
    """Let the graphs that are traced inside be freed afterwards.

    TensorFlow keeps every traced `tf.custom_gradient`, and with it the whole graph and its data, in
    a registry of the process. Every positive parameter has one, so each fit would leak its own.
    The bijectors' cache holds traced tensors likewise.
    """
    registry = ops.gradient_registry._registry
    before = set(registry)
    try:
        yield
    finally:
        cache = tfp.bijectors.Bijector._cache.storage  # all bijectors share it
        for key in list(cache):
            key.cancel()
        cache.clear()
        for name in set(registry) - before:
            if name.startswith("CustomGradient-"):
                del registry[name]
