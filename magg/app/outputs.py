"""What a run leaves in its folder."""

import json
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..columns import distinct_names
from ..errors import InputError
from ..geometry.grid import Grid
from ..io.geotiffs import read_overviews, write_rasters
from ..io.mosaics import is_pattern
from ..io.qgis import is_users_style
from ..io.tables import write_table
from ..io.vectors import write_polygons
from ..io.writing import files_in
from ..report.labels import band_units
from ..report.results import Results, wide
from .config import Config

_MOST_SHOWN, _MOST_ALONG = 1200**2, 4096  # cells of a map in the report, and along its side
_LONGEST = 60  # letters of a coefficient's name in its files'
_OF_A_COEFFICIENT = r"coefficients/[\w.-]+\.(tif|qml)"
RASTERS = ("mean", "sd", "lower", "upper", "rate", "surface_sd", "surface_lower", "surface_upper")
FILES = (
    *(f"{name}.tif" for name in RASTERS),
    *(f"{name}.qml" for name in (*RASTERS, "zones")),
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
        for path in filter(is_pattern, inputs):
            own = (folder / name).resolve()
            if fnmatchcase(str(own), str(path).replace("**/", "*")) and (
                "**" in str(path) or len(own.parts) == len(path.parts)
            ):
                raise InputError(
                    f"The result {folder / name} would be taken for a tile of {path}. Give "
                    "another --out."
                )


def earlier_results(folder: Path) -> list[str]:
    """The files that the last run in a folder wrote. Any others there are the user's."""
    try:
        names = json.loads((folder / "summary.json").read_text("utf-8"))["files"]
        own = (n for n in names if n in FILES or re.fullmatch(_OF_A_COEFFICIENT, n))
        return [name for name in own if not is_users_style(folder / name)]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def _write_coefficients(maps: xr.Dataset, grid: Grid, response: str, folder: Path) -> xr.Dataset:
    """Returns the means, as the report shows them."""
    folder.mkdir()
    names = maps["coefficient"].to_numpy()
    # Some disks ignore letter case, and most take no more than 255 bytes in a name.
    stems = (re.sub(r"[^\w.-]", "_", name).lstrip(".")[:_LONGEST] for name in names)
    files = dict(zip(names, distinct_names(stems, fold=str.casefold), strict=True))
    each = {
        folder / f"{stem}_{part}.tif": maps[part].sel(coefficient=name, drop=True)
        for name, stem in files.items()
        for part in ("mean", "sd")
    }
    write_rasters(each, response)
    paths = {name: folder / f"{stem}_mean.tif" for name, stem in files.items()}
    return read_overviews(paths, next(iter(each.values())), grid, _shown_side(grid))


def _shown_side(grid: Grid) -> int:
    """The most cells along the longer side of its map in the report."""
    return min(_MOST_ALONG, int(max(grid.shape) * (_MOST_SHOWN / grid.whole.size) ** 0.5))


def write_results(results: Results, folder: Path) -> Results:
    """Returns them with overviews of the files in place of the maps, which may be very large."""
    response, maps, grid = results.bags.response, results.maps, results.grid or results.slopes
    write_table(wide(results.regions).reset_index(allow_duplicates=True), folder / "regions.csv")
    if maps is not None and grid:
        paths = {name: folder / f"{name}.tif" for name in RASTERS if name in maps}
        units = {path: band_units(results, name) for name, path in paths.items()}
        write_rasters({path: maps[name] for name, path in paths.items()}, response, units)
        shown = read_overviews(paths, maps["mean"], grid, _shown_side(grid))
        results = results._replace(maps=shown)
    for name, table in (("pixels", results.pixels), ("points", results.points)):
        if table is not None:
            write_table(table, folder / f"{name}.csv")
    if results.checks:
        tables = {name: check.predictions for name, check in results.checks.items()}
        write_table(pd.concat(tables, names=["check"]).reset_index(), folder / "validation.csv")
    if results.coefficients is not None and grid:
        shown = _write_coefficients(results.coefficients, grid, response, folder / "coefficients")
        results = results._replace(coefficients=shown)
    if results.zones is not None:
        write_polygons(results.zones, folder / "zones.gpkg")
    return results


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    """Last, since it lists the other files."""
    text = json.dumps(summary | {"files": files_in(folder)}, indent=2, allow_nan=False)
    (folder / "summary.json").write_text(text + "\n", encoding="utf-8")
