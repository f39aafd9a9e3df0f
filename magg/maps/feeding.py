"""How a map's tiles reach the device: their size, and the thread that makes them ahead."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike

from .head import HeadInput

BUDGET = 2**28  # bytes: for the draws of one tile; and again for the tiles that are kept
_COPIES = 6  # of a tile's draws, in double precision, that are alive at once without XLA
# With longer columns XLA's scratch passes 32 MB, which glibc fetches from the system for each tile.
_LONGEST_COLUMN = 2**16  # bytes
_FEWEST_ROWS = 16
T = TypeVar("T")


def rows_in_a_tile(pieces: int, width: int, dtype: DTypeLike = float) -> int:
    """A power of two, for a map of about so many pieces, with so many values for each."""
    most = min(BUDGET // (8 * _COPIES * width), 2 * pieces)
    most = min(most, _LONGEST_COLUMN // np.dtype(dtype).itemsize)
    return max(2 ** int(np.log2(max(most, 1))), _FEWEST_ROWS)


def size_of(tile: HeadInput) -> int:
    return sum(np.prod(field.shape) * tf.as_dtype(field.dtype).size for field in tile)


def prefetched(
    items: Iterable[tuple[T, HeadInput]], device: str = ""
) -> Iterator[tuple[T, HeadInput]]:
    """The tiles as tensors on a device. Another thread makes the next while one is used.

    That thread is Python's own. In TensorFlow's, PROJ crashes, and so does SciPy's KDTree, since
    they take the smallest floats for 0.
    """
    items = iter(items)

    def make() -> tuple[T, HeadInput] | None:
        if (item := next(items, None)) is None:
            return None
        with tf.device(device):
            return item[0], HeadInput(*map(tf.constant, item[1]))

    item = make()  # this reads the rasters, for which a new thread would have to set PROJ up
    with ThreadPoolExecutor(1) as maker:
        while item:
            coming = maker.submit(make)
            yield item
            item = coming.result()
