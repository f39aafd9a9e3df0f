"""What a run leaves in its folder."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import xarray as xr

from ..geometry.grid import Grid
from ..io.geopackage import encoded, write_polygons
from ..io.geotiffs import read_overviews, write_rasters
from ..io.tables import write_table
from ..report.labels import band_units
from ..report.results import Results, wide
from ..tabular.columns import distinct_names
from .config import Config
from .folder import RASTERS
from .inputs import Inputs

_MOST_SHOWN, _MOST_ALONG = 1200**2, 4096  # cells of a map in the report, and along its side
_LONGEST = 60  # letters of a coefficient's name in its files'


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


def check_zones_can_be_written(config: Config, inputs: Inputs) -> None:
    """Refuse zones that a GeoPackage cannot hold, with as many results as they will have."""
    if inputs.zones is None:
        return
    results = 5 + (config.output.threshold is not None)
    results *= len(inputs.bags.by_target_and_time())
    encoded(inputs.zones, results)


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
    """Write the result files.

    Returns the results with overviews in place of the maps, which may be very large.
    """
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
