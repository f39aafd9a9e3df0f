"""What a run has found, as the report and the result files take it. It needs no TensorFlow."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
import xarray as xr

from ..bags.data import BagData
from ..geometry.grid import Grid
from ..tabular.rows import Array


class Results(NamedTuple):
    bags: BagData  # all that were predicted, observed or not
    regions: pd.DataFrame  # their `predict_bags`
    grid: Grid | None = None
    maps: xr.Dataset | None = None  # on that grid; or once they are written, averaged for show
    pixels: pd.DataFrame | None = None
    classes: pd.DataFrame | None = None  # a composition's, over the pixels of each class
    zones: gpd.GeoDataFrame | None = None
    new_points: BagData | None = None
    points: pd.DataFrame | None = None  # the predictions at those
    coefficients: xr.Dataset | None = None  # once written, each one's mean is a variable
    slopes: Grid | None = None  # of those, where there is no `grid`
    checks: Mapping[str, Any] = MappingProxyType({})  # validations, by name
    truth: xr.DataArray | None = None  # only of a simulated landscape
    accuracy: pd.DataFrame | None = None  # the `score` against any truth, by target and method
    map_file: str = "mean.tif"
    thresholds: tuple[Mapping[str, float], ...] = ({}, {})  # of zones and their rates, by target
    units: Mapping[str, str] = MappingProxyType({})  # by response and column, where they are known


def wide(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each region and time, with `<target>_mean` and so on if there are several."""
    if table.index.nlevels == 1 or table.index.names[-1] != "target":
        return table
    groups = table.groupby(level=-1, sort=False)
    parts = [rows.droplevel(-1).add_prefix(f"{target}_") for target, rows in groups]
    return pd.concat(parts, axis=1, sort=False)


def zones_inside(zones: gpd.GeoDataFrame) -> Array:
    """Whether each lies in the regions of any target or time, by its `coverage`."""
    shares = [name for name in zones if str(name).split("_")[-1] == "coverage"]
    return (zones[shares].select_dtypes("number") > 0).any(axis=1).to_numpy()
