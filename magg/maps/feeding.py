"""How a map's tiles reach the device: their size, and the tf.data pipeline that runs ahead."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from numpy.typing import DTypeLike

from ..bags.batches import with_prefetch
from .head import HeadInput

BUDGET = 2**28  # bytes: for the draws of one tile; and again for the tiles that are kept or ahead
_COPIES = 6  # of a tile's draws, in double precision, that are alive at once without XLA
# With longer columns XLA's scratch passes 32 MB, which glibc fetches from the system for each tile.
_LONGEST_COLUMN = 2**16  # bytes
_FEWEST_ROWS, _MOST_AHEAD = 16, 64
T = TypeVar("T")


def rows_in_a_tile(pieces: int, width: int, dtype: DTypeLike = float) -> int:
    """A power of two, for a map of about so many pieces, with so many values for each."""
    most = min(BUDGET // (8 * _COPIES * width), 2 * pieces)
    most = min(most, _LONGEST_COLUMN // np.dtype(dtype).itemsize)
    return max(2 ** int(np.log2(max(most, 1))), _FEWEST_ROWS)


def size_of(tile: HeadInput) -> int:
    return sum(np.prod(field.shape) * tf.as_dtype(field.dtype).size for field in tile)


def prefetched(items: Iterable[tuple[T, HeadInput]]) -> Iterator[tuple[T, HeadInput]]:
    """The tiles as tensors. Another thread makes the next ones while these are used.

    Each label stays on the host, and an error in that thread is raised here as it was.
    """
    items = iter(items)
    start = [item for _, item in zip(range(3), items, strict=False)]
    if len(start) < 3:  # a pipeline would take longer to build than to run
        yield from ((label, HeadInput(*map(tf.constant, tile))) for label, tile in start)
        return
    labels, failures, pending = deque[T](), list[BaseException](), [chain(start, items)]

    def tiles() -> Iterator[HeadInput]:
        # They are made in a thread of Python's own, since PROJ crashes in one of TensorFlow's.
        try:
            while item := maker.submit(next, pending[0], None).result():
                labels.append(item[0])
                yield item[1]
        except Exception as error:
            failures.append(error)

    like: Any = start[0][1]
    signature = HeadInput(*(tf.TensorSpec([None] * field.ndim, field.dtype) for field in like))
    ahead = int(np.clip(BUDGET // 4 // size_of(like), 1, _MOST_AHEAD))
    with ThreadPoolExecutor(1) as maker:
        # That thread starts here. Started by one of TensorFlow's, it would inherit their taking the
        # smallest floats for 0, with which SciPy's KDTree recurses until the process dies.
        maker.submit(int).result()
        try:
            dataset = tf.data.Dataset.from_generator(tiles, output_signature=signature)
            yield from ((labels.popleft(), tile) for tile in with_prefetch(dataset, ahead))
        finally:
            pending.clear()  # TensorFlow may keep the function, and must not keep the map with it
    if failures:
        raise failures.pop()
