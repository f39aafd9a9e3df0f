"""What a run leaves in its folder."""

import json
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..columns import distinct_names
from ..errors import InputError
from ..io.tables import write_table
from ..io.vectors import write_polygons
from ..io.writing import files_in, write_raster
from ..report.results import Results, wide
from ..threads import in_threads
from .config import Config

UNFINISHED = "unfinished.magg"  # the fitted model, until the results are whole
_LONGEST = 60  # letters of a coefficient's name in its files'
RASTERS = ("mean", "sd", "lower", "upper", "rate", "surface_sd", "surface_lower", "surface_upper")
FILES = (
    *(f"{name}.tif" for name in RASTERS),
    *(
        "regions.csv",
        "pixels.csv",
        "points.csv",
        "zones.gpkg",
        "coefficients",
        "validation.csv",
        "model.magg",
        "summary.json",
        "report.html",
    ),
)


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.stage = ""  # the last that was begun

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        self.stage, started = stage, time.perf_counter()
        yield
        self.seconds[stage] = round(time.perf_counter() - started, 2)

    @property
    def total(self) -> float:
        return sum(self.seconds.values())


def check_folder(config: Config, folder: Path) -> None:
    """Refuse a folder that cannot take the results, or where one would replace an input."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file. Give a folder for --out.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(
            f"Nothing can be written in {nearest} ({error.strerror}). Give another --out."
        ) from error
    inputs = {path.resolve() for path in config.paths}
    for name in FILES:
        if (folder / name).is_dir() and "." in name:
            raise InputError(f"{folder / name} is a folder. Move it, or give another --out.")
        if any(path.is_relative_to((folder / name).resolve()) for path in inputs):
            raise InputError(
                f"The result {folder / name} would replace an input. Give another --out."
            )


def earlier_results(folder: Path) -> list[str]:
    """The files that the last run in a folder wrote. Any others there are the user's."""
    try:
        names = json.loads((folder / "summary.json").read_text("utf-8"))["files"]
        return [n for n in names if n in FILES or re.fullmatch(r"coefficients/[\w.-]+\.tif", n)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _write_coefficients(maps: xr.Dataset, response: str, folder: Path) -> None:
    folder.mkdir()
    names = maps["coefficient"].to_numpy()
    # Some disks ignore letter case, and most take no more than 255 bytes in a name.
    stems = (re.sub(r"[^\w.-]", "_", name).lstrip(".")[:_LONGEST] for name in names)
    for name, stem in zip(names, distinct_names(stems, fold=str.casefold), strict=True):
        for part in ("mean", "sd"):
            write_raster(maps[part].sel(coefficient=name), folder / f"{stem}_{part}.tif", response)


def write_results(results: Results, summary: dict[str, Any], folder: Path) -> None:
    response = results.bags.response
    write_table(wide(results.regions).reset_index(allow_duplicates=True), folder / "regions.csv")
    maps = [results.maps[n] for n in RASTERS if n in results.maps] if results.maps else []
    list(in_threads(lambda one: write_raster(one, folder / f"{one.name}.tif", response), maps))
    for name, table in (("pixels", results.pixels), ("points", results.points)):
        if table is not None:
            write_table(table, folder / f"{name}.csv")
    if results.checks:
        tables = {name: check.predictions for name, check in results.checks.items()}
        write_table(pd.concat(tables, names=["check"]).reset_index(), folder / "validation.csv")
    if results.coefficients is not None:
        _write_coefficients(results.coefficients, response, folder / "coefficients")
    if results.zones is not None:
        write_polygons(results.zones, folder / "zones.gpkg")
    text = json.dumps(summary | {"files": files_in(folder)}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
