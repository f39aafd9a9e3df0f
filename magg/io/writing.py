"""Results to files, so that a failure leaves the earlier ones whole."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr


def write_raster(array: xr.DataArray, path: Path, band: str) -> None:
    height, width = array.shape
    profile = {"crs": array.rio.crs, "transform": array.rio.transform(), "nodata": np.nan}
    options = {"compress": "deflate", "zlevel": 1, "tiled": True, "bigtiff": "if_safer"}
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, dtype="float32", **profile, **options
    ) as file:
        file.write(array.to_numpy().astype(np.float32), 1)
        file.set_band_description(1, band)


@contextmanager
def staged(folder: Path, replaces: Iterable[str]) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once they have all been written.

    Files named in `replaces` that were not written again are removed, being another run's.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".magg-", dir=folder) as scratch:
        yield Path(scratch)
        written = os.listdir(scratch)
        for name in written:
            os.replace(Path(scratch, name), folder / name)
        for name in set(replaces) - set(written):
            (folder / name).unlink(missing_ok=True)
