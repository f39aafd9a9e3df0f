"""Each bag as one row of numbers, all of the same length, which tf.data can read from disk."""

from dataclasses import replace

import numpy as np

from .compression import calibrated, thin
from .data import BagData
from .ragged import Array


def records_of(bags: BagData, pixels: int) -> Array:
    """y, exposure, trials or error, the means [D]; then each pixel's values, share and count."""
    whole = bags.matched("A store")
    layer = thin(whole, pixels - 1) if whole.lengths.max() > pixels else whole
    free = np.delete(np.arange(len(bags.columns)), bags.class_dims)
    if layer is not whole and len(free):
        numbers = replace(layer, values=layer.values[:, free])
        layer = replace(layer, weights=calibrated(numbers, whole.means()[:, free]))
    slot = np.arange(pixels)
    rows = layer.offsets[:-1, None] + np.minimum(slot, layer.lengths[:, None] - 1)
    shares = layer.shares[rows] * (slot < layer.lengths[:, None])
    body = np.dstack([layer.values[rows], shares, layer.pixels[rows]]).reshape(len(bags), -1)
    known = next((k for k in (bags.trials, bags.standard_error) if k is not None), 0 * bags.y)
    return np.column_stack([bags.y, bags.exposure, known, bags.means(), body])
