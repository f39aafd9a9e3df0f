"""Results to files, so that a failure leaves the earlier ones whole."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import rasterio
import xarray as xr

from ..bags.labels import time_text

_ROWS = 256  # written at once: one row of tiles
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


def write_raster(array: xr.DataArray, path: Path, name: str) -> None:
    """One band, called `name`; or one for each target and time, called `<target>_<time>`."""
    height, width = array.shape[-2:]
    targets = array["target"].to_numpy() if "target" in array.dims else [name]
    times = [f"_{time_text(t)}" for t in array["time"].to_numpy()] if "time" in array.dims else [""]
    bands = [f"{target}{time}" for target in targets for time in times]
    profile = {"crs": array.rio.crs, "transform": array.rio.transform(), "nodata": np.nan}
    options = {"compress": "deflate", "zlevel": 1, "tiled": True, "bigtiff": "if_safer"}
    with rasterio.open(
        path, "w", "GTiff", width, height, len(bands), dtype="float32", **profile, **options
    ) as file:
        for top in range(0, height, _ROWS):
            rows = array.data[..., top : top + _ROWS, :].astype(np.float32)
            window = (top, top + rows.shape[-2]), (0, width)
            file.write(rows.reshape(len(bands), -1, width), window=window)
        file.descriptions = bands
    # GDAL writes its last tiles as it closes, and only logs a failure there.
    with rasterio.open(path) as file:
        for _, window in list(file.block_windows(1))[-2 * (width // _ROWS + 1) :]:
            file.read(window=window)


@contextmanager
def replacing(path: Any) -> Iterator[IO[bytes]]:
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
