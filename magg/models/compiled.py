"""f at any number of pixels, in one graph that is traced once."""

from typing import Any

import numpy as np
import tensorflow as tf

from ..arrays import Array
from ..errors import InputError
from .posteriors import VBAggPosterior


class PixelPredictor:
    """`predictor(X)` gives the mean and variance [N, 1] of f, `chunk` pixels at a time.

    X [N, D] may be a memory-mapped array. `compiled` is the graph for one chunk.
    """

    def __init__(self, posterior: VBAggPosterior, chunk: int, jit: bool) -> None:
        inducing: Any = posterior.X_data
        self.shape = chunk, int(inducing.shape[1])
        signature = [tf.TensorSpec(self.shape, tf.float64)]
        self.compiled = tf.function(
            lambda X: tf.concat(posterior.predict_f(X), 1),
            signature,
            autograph=False,
            jit_compile=jit,
        )

    def __call__(self, X: Any) -> tuple[Array, Array]:
        chunk, width = self.shape
        if np.shape(X)[1:] != (width,):
            raise InputError(f"The pixels have the shape {np.shape(X)}. Give [N, {width}].")
        found = np.empty((len(X), 2))
        for start in range(0, len(X), chunk):
            some = np.asarray(X[start : start + chunk], float)
            found[start : start + chunk] = self.compiled(np.resize(some, self.shape))[: len(some)]
        return found[:, :1], found[:, 1:]
