"""From a config to its bags. No TensorFlow is needed."""

from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ..bags.checks import check_something_to_map
from ..bags.data import BagData
from ..bags.resolution import subsample
from ..bags.stacking import concatenate
from ..bags.tables import column, numbers
from ..bags.varying import varying_columns
from ..io import Covariate, read_bags, read_points, stack
from ..io.grid import Grid, crs_of
from ..io.points import bags_of
from ..io.regions import read_polygons, repaired
from ..io.responses import responses_of
from ..io.tables import is_table, read_table
from ..io.target import grid_for
from .config import Config, Observations
from .pixel_tables import read_pixel_tables


class Inputs(NamedTuple):
    bags: BagData
    fitted: BagData  # the observed ones, subsampled if the config asks, and any given points
    grid: Grid | None = None
    zones: gpd.GeoDataFrame | None = None
    table: pd.DataFrame | None = None  # the pixels or the new points, as they were given
    points: BagData | None = None  # those new points


def read_inputs(config: Config) -> Inputs:
    """Everything that the config names, read and checked."""
    inputs = _read(config, None)
    check_something_to_map(inputs.bags)
    varying_columns(inputs.bags, config.model.varying)
    pairs = zip(inputs.bags.layers, config.covariates, strict=False)
    limits = {name: covariate.subsample for name, covariate in pairs if covariate.subsample}
    fitted = (
        subsample(inputs.fitted, limits, seed=config.training.seed) if limits else inputs.fitted
    )
    return inputs._replace(fitted=fitted.observed())


def _read(config: Config, plane: str | None) -> Inputs:
    if config.form == "points":
        return _from_points(config)
    if config.form == "tables":
        bags, table = read_pixel_tables(config, plane)
        return Inputs(bags, bags, table=table)
    covariates, parts = [Covariate(c.path, c.name, c.categorical) for c in config.covariates], []
    for seen in config.observations:
        options = seen.options("id", "table", "time", "weights", "downsample")
        parts.append(read_bags(_shapes(seen), covariates, **options, plane=plane))
        plane = parts[0].plane
    bags, wanted, zones = stack(*parts) if len(parts) > 1 else parts[0], config.output, None
    if wanted.zones:
        zones = read_polygons(wanted.zones, "the zones")
        zones.geometry = repaired(zones.geometry, zones.index.to_numpy(), str(wanted.zones)).array
    return Inputs(bags, bags, grid_for(bags, wanted.grid, wanted.resolution), zones)


def _shapes(seen: Observations) -> Any:
    """Polygons; or the rows of a table, as points among the rasters."""
    if not (seen.x and seen.y and is_table(seen.path)):
        return seen.path
    values = [name for one in responses_of(**seen.options()) for name in one.columns]
    table = read_table(seen.path, seen.x, [seen.x, seen.y], values)
    xy = (numbers(table, name, str(seen.path)) for name in (seen.x, seen.y))
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy), crs=crs_of(seen.crs))


def _from_points(config: Config) -> Inputs:
    seen, wanted = config.observations[0], config.output
    keys = "id", "crs", "features", "categorical", "group", "time", "places", "derived"
    bags = read_points(seen.path, x=seen.x or "x", y=seen.y or "y", **seen.options(*keys))
    if wanted.points is None:
        return Inputs(bags, bags)
    assert bags.reader is not None
    # Only the responses that are `given` are read, so the others cannot reach the fit.
    table, reader = bags.reader.table(wanted.points), replace(bags.reader, id=None)
    for name in set(wanted.given) - set(reader.derived):
        column(table, name, str(wanted.points))
    points = bags_of(reader, table, str(wanted.points), responses=wanted.given)
    if np.isnan(points.y).all():
        return Inputs(bags, bags, table=table, points=points)
    more = replace(points, ids=np.array([f"new {row + 1}" for row in points.ids], object))
    return Inputs(bags, concatenate([bags, more]), table=table, points=points)
