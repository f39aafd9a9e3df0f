"""Footprints, lines and points on pixels and zones, against shapely pair by pair."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from magg import Covariate, InputError
from tests.making import CRS, NORTH, WEST, bags_of, box, checkerboard, raster, regions, voronoi

DISTRICTS, CELLS = regions(checkerboard(2, 300)), regions(checkerboard(6, 100))
GRID = raster(np.zeros((6, 6)), 100)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("magg.io.measures._AT_ONCE", 25)
    monkeypatch.setattr("magg.geometry.measures._EDGES_AT_ONCE", 100)


def shapes_for(measure, rng, count=60):
    xy = rng.uniform(-50, 650, (count, 2)) * [1, -1] + [WEST, NORTH]
    if measure == "length":
        shapes = shapely.linestrings(xy[:, None] + rng.normal(0, 60, (count, 3, 2)).cumsum(axis=1))
    else:
        shapes = shapely.buffer(shapely.points(xy), rng.uniform(3, 25, count), quad_segs=2)
    return gpd.GeoDataFrame(geometry=shapes, crs=CRS)


def within(units, shapes, measure):
    units, shapes = units.geometry.to_numpy()[:, None], shapes.geometry.to_numpy()
    if measure == "count":
        return shapely.contains(units, shapely.centroid(shapes)).sum(axis=1)
    return getattr(shapely, measure)(shapely.intersection(units, shapes)).sum(axis=1)


def on_cells(bags):
    return bags.landscape.covariates[0].bands[0, 1:-1, 1:-1].ravel()


@pytest.mark.parametrize("crs", [CRS, "EPSG:4326"])
@pytest.mark.parametrize(("measure", "unit"), [("count", 1e6), ("area", 1), ("length", 1e3)])
def test_each_pixel_and_each_zone_has_its_density(rng, measure, unit, crs):
    shapes, zones = shapes_for(measure, rng), voronoi(12, 600, rng)
    bags = bags_of(DISTRICTS, [Covariate(shapes.to_crs(crs), measure=measure), GRID])
    expected = unit * within(CELLS, shapes, measure) / 100**2
    assert_allclose(on_cells(bags), expected, rtol=1e-4, atol=1e-5 * expected.max())
    measured = Covariate(shapes.to_crs(crs), measure=measure, on=zones)
    column = bags_of(DISTRICTS, measured).landscape.covariates[0]
    parts = gpd.GeoDataFrame(geometry=column.zoning.shapes)
    assert len(parts) == len(zones.overlay(DISTRICTS, keep_geom_type=True))
    assert_allclose(column.values * parts.area / unit, within(parts, shapes, measure), atol=0.05)


@pytest.mark.parametrize("measure", ["count", "area", "length"])
def test_as_weights_each_region_has_its_own_shapes(rng, measure):
    shapes = shapes_for(measure, rng)
    for on in (voronoi(5, 600, rng), 50, GRID):
        bags = bags_of(DISTRICTS, weights=Covariate(shapes, measure=measure, on=on), covariates=[])
        assert_allclose(bags.exposure, within(DISTRICTS, shapes, measure), rtol=1e-5)


@pytest.mark.parametrize("measure", ["area", "length"])
def test_distances_reach_shapes_outside_the_regions_too(rng, measure):
    shapes = shapes_for(measure, rng, 30)
    shapes.loc[0, "geometry"] = box(0, 0, 390, 390) if measure == "area" else shapes.geometry[0]
    bags = bags_of(DISTRICTS, Covariate(shapes, measure="distance", on=100))
    excess = on_cells(bags) - CELLS.centroid.distance(shapes.union_all())
    assert excess.between(-1e-6, 100 / 32).all()  # where two shapes are nearly as near
    assert (excess < 1e-6).mean() > 0.95


@pytest.mark.parametrize("count", [1, 9])
def test_distances_to_points(rng, count):
    shops = shapes_for("count", rng, count).centroid
    bags = bags_of(DISTRICTS, Covariate(shops, measure="distance", on=100))
    assert_allclose(on_cells(bags), CELLS.centroid.distance(shops.union_all()), atol=1e-6)


def test_a_road_along_a_border_is_counted_once():
    road = gpd.GeoDataFrame(
        geometry=[box(300, 0, 301, 200).intersection(box(0, 0, 300, 600))], crs=CRS
    )
    for on in (DISTRICTS, 100):
        weights = Covariate(road, measure="length", on=on)
        with pytest.warns(match="weights that are all 0"):
            bags = bags_of(DISTRICTS.assign(y=np.nan), [], weights=weights)
        assert bags.exposure.sum() == pytest.approx(200)


@pytest.mark.parametrize(
    "name", ["b.gpkg", "b.parquet", "b.shp", "b.geojson", "b.fgb", "arrow.parquet"]
)
def test_files_give_what_frames_do(rng, tmp_path, name):
    shapes, path = shapes_for("area", rng).to_crs("EPSG:4326"), tmp_path / name
    if name.endswith("parquet"):
        shapes.loc[3, "geometry"] = None
        shapes.to_parquet(path, geometry_encoding="geoarrow" if "arrow" in name else "WKB")
    else:
        shapes.to_file(path)
    found, expected = (
        bags_of(DISTRICTS, Covariate(s, measure="area", on=100)) for s in (path, shapes)
    )
    assert found.columns[0] == f"{path.stem}_area"
    assert_allclose(on_cells(found), on_cells(expected), atol=1e-6)


def test_what_cannot_be_measured_says_so(rng):
    lines = shapes_for("length", rng)
    refusals = {
        "LineStrings, which have no area": Covariate(lines, measure="area"),
        "Use one of: count, area, length, distance": Covariate(lines, measure="size"),
        "None of .* lies in the regions": Covariate(lines.translate(1e5), measure="length"),
        "no weight": Covariate(lines, measure="distance"),
        "columns, categorical and table are not used": Covariate(
            lines, measure="count", columns="a"
        ),
        "does not exist": Covariate("gone.gpkg", measure="count"),
    }
    for message, weights in refusals.items():
        with pytest.raises(InputError, match=message):
            bags_of(DISTRICTS, [], weights=weights)
