"""The real truths, real rasters that stand in for more, and counts thinned to be sparse."""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from rasterio.features import rasterize
from rasterio.warp import Resampling, reproject

from magg import Covariate
from magg.geometry.grid import Grid, to_xarray
from magg.io.rasters import read_grid
from magg.simulate import field

from ..scoring import data
from .problem import Problem


def band(path: Path, grid: Grid | None = None, number: int = 1) -> np.ndarray:
    """With NaN where it has no data; averaged onto a grid, if one is given."""
    with rasterio.open(path) as file:
        values = file.read(number, masked=True).astype(float).filled(np.nan)
        return values if grid is None else averaged(values, file, grid)


def averaged(values: np.ndarray, file: rasterio.DatasetReader, grid: Grid) -> np.ndarray:
    """From the pixels of a file, onto a grid."""
    places = {"src_transform": file.transform, "src_crs": file.crs, "src_nodata": np.nan}
    places |= {"dst_transform": grid.transform, "dst_crs": grid.crs, "dst_nodata": np.nan}
    found = np.full(grid.shape, np.nan)
    reproject(values, found, resampling=Resampling.average, **places)
    return found


def covariate(name: str, values: np.ndarray, grid: Grid, categorical: bool = False) -> Covariate:
    return Covariate(to_xarray({name: values}, grid)[name], categorical=categorical)


def on_cells(
    kind: str,
    metric: str,
    truth: np.ndarray,
    grid: Grid,
    regions: gpd.GeoDataFrame,
    covariates: list[Covariate],
) -> Problem:
    """A cell belongs to the region that holds its centre."""
    numbered = zip(regions.to_crs(grid.crs).geometry, range(len(regions)), strict=True)
    owner = rasterize(numbered, grid.shape, -1, transform=grid.transform, dtype="int32")
    inside = (owner >= 0) & np.isfinite(truth)
    units = truth[inside], np.ones(inside.sum()), owner[inside]
    return Problem(kind, metric, *units, regions, tuple(covariates), grid, inside)


def _regions(case: str, name: str, response: str) -> gpd.GeoDataFrame:
    return gpd.read_file(data(case, name)).rename(columns={response: "y"})[["y", "geometry"]]


def bavaria() -> Problem:
    path, regions = data("bavaria", "truth_population_1km.tif"), "districts.gpkg"
    covariates = [
        Covariate(data("bavaria", "corine2012_100m.tif"), "land_cover", categorical=True),
        Covariate(data("bavaria", "night_lights_2009.tif"), "lights"),
    ]
    people = _regions("bavaria", regions, "population")
    return on_cells("count", "misplaced", band(path), read_grid(path), people, covariates)


def dew_point() -> Problem:
    path = data("dew_point", "truth_dew_point_4km.tif")
    counties = _regions("dew_point", "counties.gpkg", "dew_point")
    height = Covariate(data("dew_point", "elevation_4km.tif"), "elevation")
    return on_cells("mean", "rmse", band(path), read_grid(path), counties, [height])


def olinda() -> Problem:
    tracts = gpd.read_file(data("olinda", "truth_tracts.gpkg"))
    regions = gpd.read_file(data("olinda", "neighbourhoods.gpkg"))
    region = pd.Index(regions["neighbourhood"]).get_indexer(tracts["neighbourhood"])
    covariates = (
        Covariate(data("olinda", "landsat7_28m.tif"), "landsat"),
        Covariate(data("olinda", "elevation_90m.tif"), "elevation"),
    )
    units = tracts["population"].to_numpy(float), tracts.area.to_numpy(), region
    seen, grid = _regions("olinda", "neighbourhoods.gpkg", "population"), read_grid(covariates[0])
    return Problem("count", "misplaced", *units, seen, covariates, grid, None, tracts[["geometry"]])


def described(case: str, burnt: bool = False) -> Problem:
    """One of the folders that have a case.json. Zones' columns may be `burnt` into rasters."""
    about = json.loads(data(case, "case.json").read_text())
    regions, kind = gpd.read_file(data(case, "regions.gpkg")), about["kind"]
    covariates = [
        Covariate(data(case, one["path"]), categorical=one["categorical"])
        for one in about["covariates"]
    ]
    grid = read_grid(covariates[0])
    if about["truth"] == "cells":
        truth = band(data(case, "truth.tif"))
        return on_cells(kind, about["metric"], truth, grid, regions, covariates)
    zones, truth = gpd.read_file(data(case, "fine.gpkg")), pd.read_csv(data(case, "truth.csv"))["y"]
    weights = next((name for name in ("trials", "exposure") if name in zones), None)
    size = (zones[weights] if weights else zones.area).to_numpy(float)
    truth = truth.to_numpy(float) / (size if kind == "proportion" else 1)
    units = truth, size, pd.Index(regions["region"]).get_indexer(zones["region"])
    if burnt:
        weighing = data(case, about["weights"])
    else:
        classes = about["categorical_columns"] or False
        covariates = [Covariate(zones, columns=about["columns"], categorical=classes)]
        weighing = Covariate(zones, columns=weights) if about["weights"] else None
    rest = tuple(covariates), grid, None, zones[["geometry"]], weighing
    return Problem(kind, about["metric"], *units, regions, *rest).with_truth(truth)


def _madagascar(name: str, kind: str = "mean") -> Problem:
    """One of its rasters, from the others but the population."""
    path, others = data("madagascar", f"{name}.tif"), {"EVI", "Elevation", "LSTmean"} - {name}
    covariates = [Covariate(data("madagascar", f"{other}.tif")) for other in sorted(others)]
    metric = "misplaced" if kind == "count" else "rmse"
    districts = _regions("madagascar", "districts.gpkg", "inc")
    truth = band(path).round() if kind == "count" else band(path)
    found = on_cells(kind, metric, truth, read_grid(path), districts, covariates)
    return found.with_truth(found.truth)


def night_lights() -> Problem:
    """Bavaria's, from its land cover."""
    people = bavaria()
    lights = band(people.covariates[1].source, people.grid)
    found = on_cells("mean", "rmse", lights, people.grid, people.regions, people.covariates[:1])
    return found.with_truth(found.truth)


def _in_olinda(truth: int | None) -> Problem:
    """At 90 m: one of Landsat's bands from the visible ones and elevation, or the reverse."""
    (landsat, height), regions = olinda().covariates, olinda().regions
    grid = read_grid(height)
    bands = {k: band(landsat.source, grid, k) for k in range(1, 7)}
    kept = [covariate(f"band{k}", v, grid) for k, v in bands.items() if not truth or k <= 3]
    values = bands[truth] if truth else band(height.source)
    found = on_cells("mean", "rmse", values, grid, regions, kept + [height] * bool(truth))
    return found.regrouped(40)


def house_sales() -> Problem:
    """Lucas County's, counted in cells of 500 m. Their only covariate is the way to the middle."""
    sales = pd.read_csv(data("lucas_county", "train.csv"))[["x", "y"]].to_numpy()
    corner = rasterio.transform.from_origin(sales[:, 0].min(), sales[:, 1].max(), 500, 500)
    column, row = np.floor(~corner @ tuple(sales.T)).astype(int)
    grid = Grid(corner, (row.max() + 1, column.max() + 1), gpd.GeoSeries([], crs=2834).crs)
    counts = np.zeros(grid.shape)
    np.add.at(counts, (row, column), 1)
    county = gpd.GeoSeries.from_xy(*sales.T, crs=grid.crs).union_all().convex_hull
    down, across = np.indices(grid.shape)
    away = covariate("distance", np.hypot(down - row.mean(), across - column.mean()), grid)
    whole = gpd.GeoDataFrame(geometry=[county], crs=grid.crs)
    return on_cells("count", "deviance", counts, grid, whole, [away]).regrouped(60)


def thinned(source: Callable[[], Problem], share: float) -> Problem:
    """About so many events for each cell, which come in clumps and in patches."""
    whole, rng = source(), np.random.default_rng(0)
    height, width = whole.grid.shape
    patches = np.exp(0.7 * field(max(height, width), 2, rng)[:height, :width][whole.inside])
    rate = whole.truth * patches * rng.gamma(0.5, size=len(patches))
    events = rng.poisson(rate * share / rate.mean()).astype(float)
    return replace(whole.with_truth(events), metric="deviance")


barro = partial(described, "barro_trees")
people_of_madagascar = partial(_madagascar, "population", "count")

_DESCRIBED = """
barro_trees boston_values brazil_cattle colombia_malaria cook_soil glasgow_admissions
gorilla_nests jakarta_population los_angeles_race mexico_languages murchison_gold nyc_poverty
peru_votes poland_votes rosas_corn singapore_population tokyo_deaths vineyard_heat
"""
DESCRIBED = {name: partial(described, name) for name in _DESCRIBED.split()}
REAL = {"bavaria": bavaria, "olinda": olinda, "dew_point": dew_point} | DESCRIBED
ON_RASTERS = {  # to which covariates are added
    "bavaria": bavaria,
    "olinda": olinda,
    "dew_point": dew_point,
    "rosas": partial(described, "rosas_corn"),
    "poland": partial(described, "poland_votes", burnt=True),
    "glasgow": partial(described, "glasgow_admissions", burnt=True),
    "barro": barro,
}
STAND_INS = {
    "madagascar_evi": partial(_madagascar, "EVI"),
    "madagascar_heat": partial(_madagascar, "LSTmean"),
    "madagascar_people": people_of_madagascar,
    "night_lights": night_lights,
    "olinda_infrared": partial(_in_olinda, 5),
    "olinda_elevation": partial(_in_olinda, None),
    "house_sales": house_sales,
}
SPARSE = {
    "bavaria_sparse": partial(thinned, bavaria, 0.01),
    "barro_sparse": partial(thinned, barro, 0.2),
    "madagascar_sparse": partial(thinned, people_of_madagascar, 0.03),
    "house_sales_sparse": partial(thinned, house_sales, 0.1),
}


@cache
def truth_named(name: str) -> Problem:
    """`<real truth>/fewer` has a third of the regions, and `/more` up to three times as many."""
    name, _, grouping = name.partition("/")
    if not grouping:
        return (REAL | ON_RASTERS | STAND_INS | SPARSE)[name]()
    given = truth_named(name)
    fewer, more = len(given.regions) // 3, min(3 * len(given.regions), len(given.truth) // 3)
    return given.regrouped({"fewer": fewer, "more": more}[grouping])
