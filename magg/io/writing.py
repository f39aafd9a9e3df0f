"""Files that are replaced whole, and maps that live in temporary ones."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import xarray as xr

from ..geometry.lazy import each_window
from .paths import FilePath

_MOST_IN_MEMORY = 2**24  # cells of one map


def blank(shape: tuple[int, ...]) -> np.ndarray:
    """A map of NaN. A large one lives in a temporary file, in single precision."""
    if math.prod(shape) <= _MOST_IN_MEMORY:
        return np.full(shape, np.nan)
    with tempfile.TemporaryFile() as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, not a crash later
            os.posix_fallocate(file.fileno(), 0, 4 * math.prod(shape))
        cells = np.memmap(file, np.float32, "r+", shape=shape)
    cells[:] = np.nan
    return cells


def loaded(maps: xr.Dataset) -> xr.Dataset:
    """Read lazy maps of one shape whole."""
    arrays = [*maps.data_vars.values()]
    values = [blank(array.shape) for array in arrays]
    for index, window, tiles in each_window(arrays, "Finishing"):
        for whole, part in zip(values, tiles, strict=True):
            whole[(*index, ..., *window.slices)] = part
    return maps.copy(data=dict(zip(maps.data_vars, values, strict=True)))


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk."""
    scratch = Path(path).with_name(f".{Path(path).name}.part")
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
