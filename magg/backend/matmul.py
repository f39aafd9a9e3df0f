"""Matrix products that keep single precision on any device.

On recent GPUs TensorFlow rounds the factors of a float32 product to TF32, which keeps 10 bits. The
only switch for that is the user's, for the whole process, so magg works round it instead.
"""

from typing import Any

import tensorflow as tf

from .devices import gpus
from .tracing import with_gradient

SCOPE = "split_product"  # the name of the ops whose factors are safe to round


def tf32_in_force() -> bool:
    return bool(gpus()) and tf.config.experimental.tensor_float_32_execution_enabled()


def product(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    """Multiply two matrices of one rank. Under TF32 it is three products, which keep 21 bits."""
    if a.dtype != tf.float32 or not tf32_in_force():
        return tf.matmul(a, b)

    def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
        return [_split(upstream, b, transpose_b=True), _split(a, upstream, transpose_a=True)]

    return with_gradient(_split(a, b), [a, b], gradient)


def _split(a: tf.Tensor, b: tf.Tensor, **options: Any) -> tf.Tensor:
    with tf.name_scope(SCOPE):
        a_high, b_high = _leading(a), _leading(b)
        small = tf.matmul(a - a_high, b_high, **options) + tf.matmul(a_high, b - b_high, **options)
        return tf.matmul(a_high, b_high, **options) + small


def _leading(x: tf.Tensor) -> tf.Tensor:
    """The bits that TF32 keeps. A mask, since a compiler may simplify any arithmetic away."""
    bits = tf.bitwise.bitwise_and(tf.bitcast(x, tf.uint32), 0xFFFFE000)
    return tf.bitcast(bits, tf.float32)
