"""Bringing a result of any form and a truth onto the same cells or zones."""

from pathlib import Path
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from rasterio.warp import Resampling, reproject as warp

from ..bags.data import BagData
from ..bags.parts import is_composition
from ..errors import InputError, InputWarning, ignoring
from ..geometry.coverage import covered_by_each
from ..geometry.grid import Grid
from ..geometry.projection import reproject
from ..geometry.repairs import widened
from ..io.observations import Observations
from ..io.paths import is_path
from ..io.sources import variables_in
from ..io.truths import Truth, read_truth
from ..io.vectors import read_polygons
from ..kinds import KINDS
from ..maps import disaggregate, estimate_zones
from ..maps.integration import landscape_of
from ..protocols import Model
from ..tabular.rows import Array

_PARTS = "mean", "lower", "upper"
_WHOLE, _SAME = 0.99, 0.95  # of a unit: that has data; and that it shares with its match
Units: TypeAlias = Grid | gpd.GeoSeries


def paired(
    result: Any,
    truth: Truth,
    bags: BagData,
    time: str | None,
    level: float,
    drawing: dict[str, Any],
    among: BagData,
) -> tuple[Units, pd.DataFrame]:
    """Return some cells or zones, with their `truth` and `mean`, and any `lower` and `upper`.

    The `bags` are one band `among` others, with which a part of a composition is mapped.
    """
    landscape, amounts, units = landscape_of(bags), KINDS[bags.kind].extensive, truth.units
    if isinstance(result, Model):
        mapped = (among.select(time=time) if time else among) if is_composition(bags) else bags
        if isinstance(units, Grid):
            with ignoring(InputWarning):  # that a truth covers only a part of the regions
                maps = disaggregate(result, mapped, grid=units, level=level, **drawing)
            maps = maps.sel(target=bags.response) if bags.targets else maps
            parts: dict[str, Any] = {name: maps[name].to_numpy().ravel() for name in _PARTS}
            return units, pd.DataFrame(parts).assign(truth=truth.values)
        units = widened(units, landscape.grid)
        zones = estimate_zones(result, mapped, units.to_frame("geometry"), level=level, **drawing)
        parts = {name: _column(zones, name, bags, time) for name in _PARTS}
        return units, pd.DataFrame(parts).assign(truth=truth.values)
    own, parts = _read_result(result, bags, time, isinstance(units, Grid))
    if not isinstance(units, Grid) and isinstance(own, Grid):
        units = widened(units, own)
    if not isinstance(own, Grid) and not isinstance(units, Grid):
        rows = _same_zones(units, own, landscape.plane)
        return units, pd.DataFrame(parts).reindex(rows).reset_index(drop=True).assign(
            truth=truth.values
        )
    truth_is_finer = isinstance(units, Grid) and (
        not isinstance(own, Grid) or landscape.pixel_area(units) < 1.001 * landscape.pixel_area(own)
    )
    if truth_is_finer:
        return own, pd.DataFrame(parts).assign(truth=_gathered(truth.values, units, own, amounts))
    table = pd.DataFrame({name: _gathered(parts[name], own, units, amounts) for name in parts})
    is_a_cell = not isinstance(units, Grid) and np.allclose(
        shapely.area(own.in_pixels(units)), 1, 0.01
    )
    return units, (table if is_a_cell else table[["mean"]]).assign(truth=truth.values)


def _read_result(
    result: Any, bags: BagData, time: str | None, cells_first: bool
) -> tuple[Units, dict[str, Array]]:
    """Return a result's units, and its mean and any limits at each."""
    files = dict.fromkeys(_PARTS, result)
    if is_run := is_path(result) and Path(result, "summary.json").is_file():
        names = ["mean.tif", "maps.nc", "maps.zarr"]
        names = [*names, "zones.gpkg"] if cells_first else ["zones.gpkg", *names]
        if not (held := [name for name in names if Path(result, name).exists()]):
            raise InputError(f"{result} holds no map and no zones. Give the folder of another run.")
        files = {part: Path(result, held[0].replace("mean", part)) for part in _PARTS}
    if not Observations(files["mean"]).is_raster:
        frame = read_polygons(files["mean"], "the result")
        columns = {part: _column(frame, part, bags, time) for part in _PARTS}
        if columns["mean"] is None:
            raise InputError(f"The result has no column mean or {bags.response}. Give it one.")
        return frame.geometry, {
            part: values for part, values in columns.items() if values is not None
        }
    bands = {}
    for part, source in files.items():
        if isinstance(source, xr.Dataset | xr.DataArray) and "target" in source.dims:
            source = source.sel(target=bags.response, drop=True)
        variables = variables_in(source)
        names = [name for name in (part, f"{bags.response}_{part}") if name in variables]
        if names or part == "mean" or (is_run and not variables):
            regions = landscape_of(bags).regions
            bands[part] = read_truth(source, next(iter(names), None), bags.response, time, regions)
    return bands["mean"].units, {part: band.values for part, band in bands.items()}


def _column(zones: pd.DataFrame, part: str, bags: BagData, time: str | None) -> Array | None:
    """Find one part of a result, under the names of `estimate_zones` or of `interpolate`."""
    stems: list[list[Any]] = [[bags.response, time], [time], [bags.response], []]
    names = ["_".join(filter(None, [*stem, part])) for stem in stems] + [bags.response] * (
        part == "mean"
    )
    return next((zones[name].to_numpy(float) for name in names if name in zones), None)


def _same_zones(wanted: gpd.GeoSeries, zones: gpd.GeoSeries, plane: Any) -> Array:
    """Return the row of the zone that is each of the `wanted`, or -1."""
    wanted, zones = (reproject(one, plane).to_numpy() for one in (wanted, zones))
    first, second = shapely.STRtree(zones).query(shapely.point_on_surface(wanted), "intersects")
    shared = shapely.area(shapely.intersection(wanted[first], zones[second]))
    same = shared > _SAME * np.maximum(shapely.area(wanted[first]), shapely.area(zones[second]))
    if not same.any():
        raise InputError("The truth's shapes are not the result's zones. Give the model instead.")
    rows = np.full(len(wanted), -1)
    rows[first[same]] = second[same]
    return rows


def _gathered(values: Array, grid: Grid, units: Units, amounts: bool) -> Array:
    """Add up or average a grid's values over larger units. A sum needs data all over its own."""
    held = np.isfinite(values)
    if isinstance(units, Grid):
        places = {"src_transform": grid.transform, "src_crs": grid.crs, "src_nodata": np.nan}
        places |= {"dst_transform": units.transform, "dst_crs": units.crs}
        sums, cells = both = np.zeros((2, *units.shape))
        given = np.array([np.nan_to_num(values), held]).reshape(2, *grid.shape)
        warp(given, both, resampling=Resampling.sum, **places)
        sums, cells = sums.ravel(), cells.ravel()
        whole = units.areas(units.whole, grid.crs).ravel() / abs(grid.transform.determinant)
    else:
        shapes = grid.in_pixels(units)
        zone, cell, share = covered_by_each(shapes, grid.whole)
        sums, cells = (
            np.bincount(zone, share * v[cell], len(units)) for v in (np.nan_to_num(values), held)
        )
        whole = shapely.area(shapes)
    enough = cells >= whole * (_WHOLE if amounts else 0.5)
    return np.where(enough, sums / (1 if amounts else cells.clip(min=1e-300)), np.nan)
