"""Results to files, so that a failure leaves the earlier ones whole."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

from ..bags.labels import time_text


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
        file.write(array.to_numpy().astype(np.float32).reshape(-1, height, width))
        file.descriptions = bands


@contextmanager
def staged(folder: Path, replaces: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once they have all been written.

    Files named in `replaces` that were not written again are removed, being another run's.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".magg-", dir=folder) as scratch:
        yield Path(scratch)
        written = os.listdir(scratch)
        for name in {*written, *replaces}:
            if (folder / name).is_dir() or (name not in written and (folder / name).exists()):
                os.replace(folder / name, Path(scratch, f".old-{name}"))
            if name in written:
                os.replace(Path(scratch, name), folder / name)
