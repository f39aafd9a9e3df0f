"""From a config to its bags. No TensorFlow is needed."""

from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ..bags.checks import check_something_to_map
from ..bags.data import BagData
from ..bags.layout import Layout
from ..bags.resolution import subsample
from ..bags.stacking import concatenate
from ..bags.tables import column
from ..bags.varying import varying_columns
from ..errors import InputError
from ..io import read_bags, read_points, stack
from ..io.grid import Grid
from ..io.points import bags_of
from ..io.target import grid_for, grid_of_points
from .config import Config
from .pixel_tables import read_pixel_tables
from .preflight import check_limits, check_memory, problems
from .shapes import read_shapes, read_zones


class Inputs(NamedTuple):
    bags: BagData
    fitted: BagData  # the observed ones, subsampled if the config asks, and any given points
    grid: Grid | None = None
    zones: gpd.GeoDataFrame | None = None
    table: pd.DataFrame | None = None  # the pixels or the new points, as they were given
    points: BagData | None = None  # those new points
    slopes: Grid | None = None  # of the maps of varying coefficients, where there is no `grid`


def read_inputs(config: Config, like: Layout | None = None) -> Inputs:
    """Everything that the config names, read and checked: to fit, or for a model `like` this."""
    try:
        inputs = _read(config, like)
    except InputError as error:
        found = problems(config) if config.form == "rasters" and not like else []
        if len(found := list(dict.fromkeys([str(error), *found]))) == 1:
            raise
        raise InputError("\n  - ".join([f"There are {len(found)} problems.", *found])) from error
    if varying_columns(inputs.bags, config.model.varying) and inputs.grid is None:
        wanted = config.output
        grid = grid_of_points(inputs.bags, wanted.grid and wanted.grid.source, wanted.resolution)
        inputs = inputs._replace(slopes=grid)
    if like:
        for own in inputs.bags.each_target():
            like.check(own)
        return inputs
    check_something_to_map(inputs.bags)
    check_memory(config, inputs.fitted.observed(), inputs.grid)
    pairs = zip(inputs.bags.layers, config.covariates, strict=False)
    limits = {name: covariate.subsample for name, covariate in pairs if covariate.subsample}
    fitted = (
        subsample(inputs.fitted, limits, seed=config.training.seed) if limits else inputs.fitted
    )
    return inputs._replace(fitted=fitted.observed())


def _read(config: Config, like: Any) -> Inputs:
    if config.form == "points":
        return _from_points(config, like)
    if config.form == "tables":
        bags, table = read_pixel_tables(config, like and like.plane)
        return Inputs(bags, bags, table=table)
    covariates, wanted = [covariate.source for covariate in config.covariates], config.output
    parts: list[BagData] = []
    for seen in config.observations:
        options = seen.options("id", "table", "time", "downsample")
        options["weights"] = seen.weights and seen.weights.source
        check_limits(config, regions := read_shapes(seen))
        parts.append(
            read_bags(regions, covariates, **options, like=parts[0] if parts and not like else like)
        )
    bags, zones = stack(*parts) if len(parts) > 1 else parts[0], read_zones(config)
    grid = grid_for(bags, wanted.grid and wanted.grid.source, wanted.resolution)
    return Inputs(bags, bags, grid, zones)


def _from_points(config: Config, like: Any) -> Inputs:
    seen, wanted = config.observations[0], config.output
    keys = "id", "crs", "features", "categorical", "group", "time", "places", "derived"
    options = {"x": seen.x or "x", "y": seen.y or "y", **seen.options(*keys)}
    bags = read_points(seen.path, **{"like": like} if like else options)
    if config.model.kernel != "multi-target":  # which may have a Kronecker structure
        check_limits(config, bags.observed() if not like else [])
    if like and wanted.given:
        raise InputError("A saved model is not fitted again, so it cannot use given. Remove that.")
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
