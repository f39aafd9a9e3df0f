"""Many zones, from files to results; and many footprints, measured."""

import tempfile
from pathlib import Path
from time import perf_counter

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

import magg
from magg.simulate import districts, field, square_grid

from .measuring import command, isolated, peak_megabytes, show
from .scoring import score

SIDE = 1000  # pixels of 100 m
FOOTPRINTS = {
    250_000: [("parquet", "area", "pixels")],
    1_000_000: [
        *(("parquet", measure, "pixels") for measure in ("area", "count", "length", "distance")),
        ("gpkg", "area", "pixels"),
        ("parquet", "area", "zones"),
    ],
}
CONFIG = """
covariates = [{ path = "zones.gpkg", columns = ["income", "age", "type"], categorical = ["type"] }]
output = { zones = "zones.gpkg" }

[observations]
path = "regions.gpkg"
id = "region"
response = "cases"
kind = "count"
weights = { path = "zones.gpkg", column = "people" }
"""


def write_zones(count: int, regions: int, folder: str) -> dict[str, float]:
    """Voronoi zones, smaller in towns, with a vertex every 100 m. Regions are made of them."""
    rng, grid = np.random.default_rng(0), square_grid(SIDE)
    zones = districts(grid, count, rng, np.exp(0.7 * field(SIDE, 30, rng)))
    xy = shapely.get_coordinates(zones.centroid)
    column, row = np.array(grid.pixels(*xy.T), int)
    income, age, rest = (field(SIDE, 20, rng)[row, column] + rng.normal(size=count) for _ in "abc")
    kind, people = (
        np.digitize(age + rng.normal(size=count), [-1, 1]),
        rng.integers(200, 3000, count),
    )
    cases = rng.poisson(0.02 * people * np.exp(-0.3 * income + 0.2 * age + 0.3 * kind + 0.1 * rest))
    region = KDTree(xy[rng.choice(count, regions, replace=False)]).query(xy)[1]
    zones = zones.set_geometry(shapely.set_precision(zones.segmentize(100).to_numpy(), 0.01))
    zones = zones.assign(
        income=income, age=age, type=kind, people=people, cases=cases, region=region
    )
    zones.to_file(Path(folder, "zones.gpkg"))
    whole = zones[["region", "cases", "geometry"]].dissolve("region", "sum")
    whole.to_file(Path(folder, "regions.gpkg"))
    Path(folder, "zones.toml").write_text(CONFIG)
    return {"vertices": int(shapely.get_num_coordinates(zones.geometry.to_numpy()).sum())}


def write_footprints(count: int, folder: str) -> dict[str, float]:
    """Turned rectangles in longitude and latitude, as they are published."""
    rng, grid = np.random.default_rng(0), square_grid(SIDE)
    middles = np.column_stack(grid.xy(*rng.uniform(0, SIDE, (2, count)))) @ [1, 1j]
    corners = np.array([1 + 0.6j, -1 + 0.6j, -1 - 0.6j, 1 - 0.6j]) * rng.uniform(4, 12, (count, 1))
    ring = middles[:, None] + corners * np.exp(2j * np.pi * rng.random((count, 1)))
    shapes = shapely.polygons(np.stack([ring.real, ring.imag], axis=-1))
    frame = gpd.GeoDataFrame(geometry=shapes, crs=grid.crs).to_crs(4326)
    frame.to_parquet(Path(folder, "buildings.parquet"), row_group_size=100_000)
    frame.to_file(Path(folder, "buildings.gpkg"))
    return {}


def measured(path: str, measure: str, units: str) -> dict[str, float]:
    """`read_bags` of 200 regions, on a million pixels or on 10,000 zones."""
    rng, grid = np.random.default_rng(1), square_grid(SIDE)
    regions = districts(grid, 200, rng).assign(y=1)
    on = districts(grid, 10_000, rng) if units == "zones" else 100
    covariate = magg.Covariate(path, measure=measure, on=on)
    before, started = peak_megabytes(), perf_counter()
    magg.read_bags(regions, covariate, response="y", kind="count")
    return {"seconds": perf_counter() - started, "MB": peak_megabytes() - before}


def footprints() -> None:
    rows = {}
    for count, jobs in FOOTPRINTS.items():
        with tempfile.TemporaryDirectory() as folder:
            isolated(write_footprints, count, folder)
            for form, measure, units in jobs:
                path = str(Path(folder, f"buildings.{form}"))
                rows[count, form, measure, units] = isolated(measured, path, measure, units)
    show(rows)


def many_zones() -> None:
    with tempfile.TemporaryDirectory() as folder:
        row = isolated(write_zones, 100_000, 3000, folder)
        row |= command("run", Path(folder, "zones.toml"), "--out", Path(folder, "out"))
        found = gpd.read_file(Path(folder, "out", "zones.gpkg"))
    limits = (found[name] for name in ("mean", "lower", "upper"))
    show({"100,000 zones in 3,000 regions": row | score(found["cases"].to_numpy(), *limits)})


def main() -> None:
    many_zones()
    footprints()
