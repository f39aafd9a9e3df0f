"""Maps to Cloud Optimized GeoTIFFs, a window at a time; and averages of them back again."""

from __future__ import annotations

import errno
import math
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.enums import Resampling

from ..bags.schema import time_text
from ..compute.machine import in_threads
from ..compute.progress import progress_bar
from ..compute.runner import current
from ..geometry.grid import Window
from ..geometry.lazy import SIDE, Index, each_window
from ..tabular.rows import Array
from .gdal import CACHE

_SMALL_BLOCK, _MANY_BANDS = 256, 16  # pixels on a side, where a block holds so many bands or more


def write_raster(array: xr.DataArray, path: Path, name: str) -> None:
    """Write a GeoTIFF with one band, `name`, or one called `<target>_<time>` for each."""
    write_rasters({path: array}, name)


def write_rasters(
    maps: Mapping[Path, xr.DataArray], name: str, units: Mapping[Path, list[str]] | None = None
) -> None:
    """Write maps that have the same axes as GeoTIFFs.

    Each has overviews, statistics and the `units` of its bands.

    GDAL makes such a file only as a copy of another, so the windows go to a plain one first.
    """
    first, folder, compute = next(iter(maps.values())), next(iter(maps)).parent, current()
    with (
        tempfile.TemporaryDirectory(prefix=".plain-", dir=folder) as scratch,
        _naming_failures(folder),
        rasterio.Env(GDAL_CACHEMAX=CACHE, COG_TMP_COMPRESSION="NONE"),
    ):
        plain = [Path(scratch, f"{number}.tif") for number in range(len(maps))]
        named = [(units or {}).get(path) for path in maps]
        counts = _write_plain(plain, [*maps.values()], _band_names(first, name), named)
        each = zip(plain, maps, counts, strict=True)
        threads = max(-(-compute.workers // len(maps)), min(compute.workers, 2))
        compress = partial(_compress, threads=threads)
        with progress_bar("Compressing", len(maps), "files", shown=compute.progress) as bar:
            for _ in in_threads(lambda one: compress(*one), each, compute.workers):
                bar.update()


def _band_names(array: xr.DataArray, name: str) -> list[str]:
    targets = array["target"].to_numpy() if "target" in array.dims else [name]
    times = [f"_{time_text(t)}" for t in array["time"].to_numpy()] if "time" in array.dims else [""]
    return [f"{target}{time}" for target in targets for time in times]


def _write_plain(
    paths: list[Path], arrays: list[xr.DataArray], bands: list[str], units: list[list[str] | None]
) -> Array:
    """Write plain GeoTIFFs, with no compression and no room for empty blocks.

    Returns each band's number of values.
    """
    first = arrays[0]
    *lead, height, width = first.shape
    block = min(SIDE, 16 * -(-max(height, width) // 16))
    profile: dict[str, Any] = {
        "crs": first.rio.crs,
        "transform": first.rio.transform(),
        "nodata": np.nan,
    }
    profile |= {"dtype": "float32", "tiled": True, "blockxsize": block, "blockysize": block}
    profile |= {"interleave": "band", "sparse_ok": True, "bigtiff": "if_safer"}
    counts = np.zeros((len(paths), len(bands)), int)
    with ExitStack() as stack:
        opening = (
            rasterio.open(p, "w", "GTiff", width, height, len(bands), **profile) for p in paths
        )
        files = [*map(stack.enter_context, opening)]
        for index, window, tiles in each_window(arrays, "Writing"):
            band = int(np.ravel_multi_index(index, lead)) if lead else 0
            for file, count, values in zip(files, counts, tiles, strict=True):
                values = values.astype(np.float32)
                if not np.isnan(values).all():
                    file.write(values, band + 1, window=(window[:2], window[2:]))
                    count[band] += np.isfinite(values).sum()
        for file, named in zip(files, units, strict=True):
            file.descriptions, file.units = bands, named or [""] * len(bands)
    return counts


def _compress(plain: Path, path: Path, counts: Array, threads: int) -> None:
    with rasterio.open(plain, "r+") as file:
        for band, count in enumerate(counts.tolist(), 1):
            if count:
                file.stats(indexes=band)  # which GDAL keeps in the band's tags
            file.update_tags(band, STATISTICS_VALID_PERCENT=100 * count / math.prod(file.shape))
        block = _SMALL_BLOCK if file.count >= _MANY_BANDS else SIDE
        levels = math.ceil(math.log2(max(file.shape) / _SMALL_BLOCK))
        options: dict[str, Any] = {"compress": "deflate", "level": 1, "bigtiff": "if_safer"}
        options |= {"blocksize": block, "overview_resampling": "average", "num_threads": threads}
        options |= {"overview_count": max(levels, 1)} if min(file.shape) > 1 else {}
        rasterio.shutil.copy(file, path, driver="COG", **options)
    plain.unlink()
    # GDAL writes its last blocks as it closes, and only logs a failure there. They read as empty.
    with rasterio.open(path) as file:
        windows = (window for _, window in file.block_windows(1))
        held = sum(np.isfinite(file.read(window=window)).sum(axis=(1, 2)) for window in windows)
    if [*np.ravel(held)] != [*counts]:
        raise rasterio.RasterioIOError(f"a part of {path.name} was lost")


@contextmanager
def _naming_failures(folder: Path) -> Iterator[None]:
    """Name the cause of a failed write, which GDAL does not."""
    try:
        yield
    except Exception as error:
        if not type(error).__module__.startswith("rasterio"):  # GDAL's have no public base class
            raise
        free = shutil.disk_usage(folder).free / 1e9
        cause = f"A map could not be written ({error.__cause__ or error}); {free:.1f} GB are free"
        raise OSError(errno.ENOSPC, cause) from error


def read_averaged(path: Path, lead: Index, scale: Array, index: Index, window: Window) -> Array:
    """Read a window of one band, averaged over blocks of `scale` rows and columns.

    The band lies at an `index` along axes whose lengths are `lead`.
    """
    band = int(np.ravel_multi_index(index, lead)) if lead else 0
    span = rasterio.windows.Window.from_slices(
        *(np.reshape(window, (2, 2)) * scale[:, None]).tolist()
    )
    with rasterio.open(path) as file:
        return file.read(
            band + 1, window=span, out_shape=window.shape, resampling=Resampling.average
        )
