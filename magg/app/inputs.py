"""From a config to its bags, and an account of them. No TensorFlow is needed."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from pyproj import CRS
from pyproj.exceptions import CRSError

from ..bags.data import BagData
from ..bags.resolution import subsample
from ..bags.tables import column, numbers
from ..errors import InputError
from ..io import Covariate, read_bags
from ..io.grid import Grid, plane_for, transformer
from ..io.regions import read_polygons, repaired
from ..io.tables import read_table
from ..io.target import target_grid
from .config import Config


class Inputs(NamedTuple):
    bags: BagData
    fitted: BagData  # the same, unless the config asks for a subsample
    grid: Grid | None
    zones: gpd.GeoDataFrame | None
    pixels: pd.DataFrame | None  # the pixel table, as it was given, if there is just one


def read_inputs(config: Config) -> Inputs:
    """Everything that the config names, read and checked."""
    grid, zones, pixels, wanted = None, None, None, config.output
    if config.tabular:
        bags, pixels = _from_tables(config)
    else:
        covariates = [Covariate(c.path, c.name, c.categorical) for c in config.covariates]
        bags = read_bags(
            config.observations.path, covariates, **config.observations.model_dump(exclude={"path"})
        )
        assert bags.landscape is not None
        grid = target_grid(bags.landscape, wanted.grid, wanted.resolution)
    if wanted.zones:
        zones = read_polygons(wanted.zones, "the zones")
        zones.geometry = repaired(zones.geometry, zones.index.to_numpy(), str(wanted.zones)).array
    if bags.kind == "count" and not bags.observed().y.any():
        raise InputError(f"Every count of {bags.response!r} is 0, so there is nothing to map.")
    pairs = zip(bags.layers, config.covariates, strict=False)
    limits = {name: covariate.subsample for name, covariate in pairs if covariate.subsample}
    fitted = subsample(bags, limits, seed=config.training.seed) if limits else bags
    return Inputs(bags, fitted.observed(), grid, zones, pixels)


def _from_tables(config: Config) -> tuple[BagData, pd.DataFrame | None]:
    given, layers, columns = config.observations, {}, {}
    values = [name for name in (given.response, given.trials, given.standard_error) if name]
    observations = read_table(given.path, given.id, values)
    weights = given.weights.name if given.weights else None
    tables = {}
    for path in dict.fromkeys(c.path for c in config.covariates):
        numeric = [
            n
            for c in config.covariates
            if c.path == path and not c.categorical
            for n in c.columns or []
        ]
        tables[path] = read_table(path, given.id, numeric, optional=[weights] if weights else [])
    as_given = {path: table.copy() for path, table in tables.items()}
    spatial = [c for c in config.covariates if c.spatial]
    if len(spatial) > 1 or any(len(c.columns or []) != 2 for c in spatial):
        raise InputError("Mark one covariate spatial, with two columns: x, then y.")
    for covariate in config.covariates:
        names = covariate.columns or []
        name = covariate.name or ("space" if covariate.spatial else "_".join(names))
        if name in layers:
            raise InputError(f"Two covariates are called {name!r}. Give each its own name.")
        layers[name], columns[name] = tables[covariate.path], names
        if covariate.crs:
            if not covariate.spatial:
                raise InputError(f"{name!r} has a crs and is not spatial. Add spatial = true.")
            _project(layers[name], names, covariate.crs, str(covariate.path))
    bags = BagData.from_tables(
        observations,
        layers,
        columns=columns,
        weights=weights,
        categorical=[n for c in config.covariates if c.categorical for n in c.columns or []],
        spatial=spatial[0].columns or [] if spatial else [],
        **given.model_dump(include={"id", "response", "kind", "trials", "standard_error"}),
    )
    return bags, next(iter(as_given.values())) if len(tables) == 1 else None


def _project(table: pd.DataFrame, names: list[str], crs: str, where: str) -> None:
    try:
        source = CRS(crs)
    except CRSError as error:
        raise InputError(f'The crs {crs!r} is unknown. Write one such as "EPSG:4326".') from error
    x, y = (numbers(table, name, where) for name in names)
    if source.is_geographic and np.nanmax(np.abs(y)) > 90:
        raise InputError(
            f"{names[1]!r} in {where} is no latitude. List x first, and check the crs."
        )
    bounds = np.array([np.nanmin(x), np.nanmin(y), np.nanmax(x), np.nanmax(y)])
    moved = transformer(source, plane_for(source, bounds)).transform(x, y)
    for name, values in zip(names, moved, strict=True):
        table[column(table, name, where).name] = values


def describe(inputs: Inputs) -> list[str]:
    """What was found, in a line for each thing."""
    bags, y = inputs.bags, inputs.fitted.y
    total = f", {y.sum():,.10g} in all" if bags.kind in ("count", "total") else ""
    lines = [
        f"{len(bags):,} regions, {len(y):,} with a {bags.kind} of {bags.response}: "
        f"{y.min():,.7g} to {y.max():,.7g}{total}"
    ]
    coverage = bags.landscape.coverage if bags.landscape else None
    for name, layer in bags.layers.items():
        ranges = [
            f"{len(np.unique(values))} classes"
            if label in bags.categorical
            else f"{label} {values.min():.7g} to {values.max():.7g}"
            for label, values in zip(layer.columns, layer.values.T, strict=True)
        ]
        line = f"{name}: {layer.pixels.sum():,.0f} pixels; {', '.join(ranges)}"
        if coverage is not None and name in coverage:
            line += f"; covers {coverage[name].min():.1%} or more of every region"
        lines.append(line)
    if inputs.grid:
        (height, width), size = inputs.grid.shape, abs(inputs.grid.transform.a)
        lines.append(f"map: {width:,} x {height:,} cells of {size:.6g}, in {inputs.grid.crs.name}")
    if inputs.zones is not None:
        lines.append(f"zones: {len(inputs.zones):,}")
    return lines
