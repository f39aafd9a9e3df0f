"""What a run leaves in its folder."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..io.tables import write_table
from ..io.writing import write_raster
from .config import Config

RASTERS = ("mean", "sd", "lower", "upper", "rate", "surface_sd", "surface_lower", "surface_upper")
FILES = (
    *(f"{name}.tif" for name in RASTERS),
    *("regions.csv", "pixels.csv", "zones.gpkg", "summary.json", "report.html"),
)


class Results(NamedTuple):
    regions: pd.DataFrame
    maps: xr.Dataset | None = None
    pixels: pd.DataFrame | None = None
    zones: gpd.GeoDataFrame | None = None


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.seconds[stage] = round(time.perf_counter() - started, 2)

    @property
    def total(self) -> float:
        return sum(self.seconds.values())


def check_folder(config: Config, folder: Path) -> None:
    """Refuse, before any work, a folder that is a file or where a result would replace an input."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Give a folder for --out.")
    sections = config.observations, *config.covariates, config.output
    inputs = {
        value.resolve() for section in sections for _, value in section if isinstance(value, Path)
    }
    for name in FILES:
        if (folder / name).resolve() in inputs:
            raise InputError(
                f"The result {folder / name} would replace an input. Give another --out."
            )


def write_results(results: Results, summary: dict[str, Any], response: str, folder: Path) -> None:
    write_table(results.regions.reset_index(allow_duplicates=True), folder / "regions.csv")
    for name in RASTERS:
        if results.maps is not None and name in results.maps:
            write_raster(results.maps[name], folder / f"{name}.tif", response)
    if results.pixels is not None:
        write_table(results.pixels, folder / "pixels.csv")
    if results.zones is not None:
        # GeoPackage takes a column called fid for its own key, and would reorder the rows by it.
        results.zones.to_file(folder / "zones.gpkg", index=False, layer_options={"FID": "magg_row"})
    text = json.dumps(summary, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
