"""What a run leaves in its folder."""

import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine

from ..bags.parts import TOTAL, is_composition
from ..bags.rates import has_rates, thresholds_by_target
from ..compute.machine import release_memory
from ..geometry.grid import Grid, Window, to_xarray
from ..geometry.lazy import Index, lazy_variable
from ..io import cubes, geotiffs
from ..io.geopackage import encoded, write_polygons
from ..io.geotiffs import write_rasters
from ..io.tables import write_table
from ..report.labels import band_units
from ..report.results import Results, wide
from ..tabular.columns import distinct_names
from ..tabular.rows import Array
from .config import Config
from .folder import OF_A_WHOLE, RASTERS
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
        release_memory()
        self.seconds[stage] = round(time.perf_counter() - started, 2)

    @property
    def total(self) -> float:
        return sum(self.seconds.values())


def check_zones_can_be_written(config: Config, inputs: Inputs) -> None:
    """Refuse zones that a GeoPackage cannot hold, with as many results as they will have."""
    if inputs.zones is None:
        return
    wanted, bags = config.output, inputs.bags
    thresholds = thresholds_by_target(bags, wanted.threshold, wanted.rate_threshold)
    results = 0
    for band in (bags[rows[:1]] for rows in bags.by_target_and_time()):
        results += 5 + 4 * (has_rates(band) or is_composition(band)) + wanted.whole_numbers
        results += sum(band.response in each for each in thresholds)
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
    like = next(iter(each.values()))
    readers = {
        name: partial(geotiffs.read_averaged, folder / f"{stem}_mean.tif", like.shape[:-2])
        for name, stem in files.items()
    }
    return _overviews(readers, like, grid)


def _write_maps(results: Results, folder: Path) -> xr.Dataset:
    """Write the maps in the format that is wanted. Returns them as the report shows them."""
    maps, grid, response = results.maps, results.grid, results.bags.response
    assert maps is not None
    assert grid is not None
    parts, lead = (
        [name for name in RASTERS if name in maps and name not in OF_A_WHOLE],
        maps["mean"].shape[:-2],
    )
    if results.map_file.endswith(".tif"):
        paths = {name: folder / f"{name}.tif" for name in parts}
        units = {path: band_units(results, name) for name, path in paths.items()}
        write_rasters({path: maps[name] for name, path in paths.items()}, response, units)
        if whole := {folder / f"{name}.tif": maps[name] for name in OF_A_WHOLE if name in maps}:
            write_rasters(whole, TOTAL)
        readers = {
            name: partial(geotiffs.read_averaged, path, lead) for name, path in paths.items()
        }
        return _overviews(readers, maps["mean"], grid)
    path, names, targets = (
        folder / results.map_file,
        cubes.variable_names(maps),
        results.bags.by_target(),
    )
    cubes.write_maps(maps, path, units={k: v for k, v in results.units.items() if k in targets})

    def read(part: str, scale: Array, index: Index, window: Window) -> Array:
        several = "target" in maps.dims
        target = str(maps["target"].data[index[0]]) if several else response
        return cubes.read_averaged(path, names[target, part], scale, index[several:], window)

    return _overviews({part: partial(read, part) for part in parts}, maps["mean"], grid)


def _overviews(
    readers: Mapping[str, Callable[..., Array]], like: xr.DataArray, grid: Grid
) -> xr.Dataset:
    """Return maps that were written `like` one on this grid, averaged to fit in the report.

    A band is read when it is used.
    """
    side = min(_MOST_ALONG, int(max(grid.shape) * (_MOST_SHOWN / grid.whole.size) ** 0.5))
    shape = grid.coarser(side).shape
    scale = np.divide(grid.shape, shape)
    frame = to_xarray({}, Grid(grid.transform @ Affine.scale(*scale[::-1]), shape, grid.crs))
    sizes = like.dims, (*like.shape[:-2], *shape)
    overviews = {
        name: lazy_variable(*sizes, partial(read, scale)) for name, read in readers.items()
    }
    return xr.Dataset(
        overviews, {**frame.coords, **{dim: like[dim].data for dim in like.dims[:-2]}}
    )


def write_results(results: Results, folder: Path) -> Results:
    """Write the result files.

    Returns the results with overviews in place of the maps, which may be very large.
    """
    response, grid, regions = results.bags.response, results.grid or results.slopes, results.regions
    if results.bags.source is not None:
        regions = regions.assign(source=results.bags.source)
    write_table(wide(regions).reset_index(allow_duplicates=True), folder / "regions.csv")
    if results.maps is not None:
        results = results._replace(maps=_write_maps(results, folder))
    for name, table in (("pixels", results.pixels), ("points", results.points)):
        if table is not None:
            write_table(table, folder / f"{name}.csv")
    if results.classes is not None:
        write_table(results.classes.reset_index(allow_duplicates=True), folder / "classes.csv")
    if results.checks:
        tables = {name: check.predictions for name, check in results.checks.items()}
        write_table(pd.concat(tables, names=["check"]).reset_index(), folder / "validation.csv")
    if results.accuracy is not None:
        write_table(results.accuracy.reset_index(), folder / "accuracy.csv")
    if results.coefficients is not None and grid:
        shown = _write_coefficients(results.coefficients, grid, response, folder / "coefficients")
        results = results._replace(coefficients=shown)
    if results.zones is not None:
        write_polygons(results.zones, folder / "zones.gpkg")
    return results
