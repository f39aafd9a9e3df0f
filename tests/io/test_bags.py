import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Geod

from magg import Covariate, InputError, InputWarning, read_bags
from tests.making import box, raster, regions, write_tif

GRID = np.arange(16.0).reshape(4, 4)


def read(shapes, covariates, **options):
    frame = shapes if isinstance(shapes, gpd.GeoDataFrame) else regions(shapes)
    return read_bags(frame, covariates, **{"id": "id", "response": "y", "kind": "mean"} | options)


def test_a_corner_of_a_pixel_is_kept():
    bags = read([box(0, 0, 0.2, 0.2)], raster([[7, 1], [1, 1]]))
    assert_allclose([bags.exposure[0], bags.means()[0, 0]], [0.04, 7], rtol=1e-6)


def test_weights_are_the_areas_of_intersection_and_holes_weigh_nothing():
    ring = box(0.3, 0.1, 3.8, 3.3).centroid.buffer(1.5) - box(1.5, 1.2, 2.4, 2.1)
    layer = read([ring], {"v": raster(GRID)}).layers["v"]
    areas = [
        ring.intersection(box(v % 4, v // 4, v % 4 + 1, v // 4 + 1)).area
        for v in layer.values[:, 0]
    ]
    assert_allclose(layer.weights, areas, rtol=1e-5)
    assert layer.totals[0] == pytest.approx(ring.area)


def test_each_raster_keeps_its_own_grid_and_classes():
    cover = Covariate(raster(GRID % 2, name="cover"), categorical=True)
    bands = raster([[[1, 2], [3, 4]], [[5, 6], [7, 8]]], size=2, name="scene")
    bags = read([box(0, 0, 3, 2)], [cover, bands])
    assert bags.columns == ("cover", "scene_1", "scene_2", "x", "y")
    assert bags.categorical == ("cover",)
    assert bags.layers["cover"].weights.tolist() == [4, 2]
    assert bags.layers["scene"].values.tolist() == [[1, 5], [2, 6]]
    assert bags.layers["scene"].pixels.tolist() == [1, 0.5]
    both = bags.marginal([0, 1])
    assert np.column_stack([both.values, both.weights]).tolist() == [
        [0, 1, 2],
        [1, 1, 2],
        [0, 2, 2],
    ]


def test_a_region_keeps_its_total_weight_on_shifted_grids(rng):
    people = rng.uniform(1, 9, (6, 6))
    fine = raster(rng.normal(size=(22, 22)), size=30, west=-7, north=7)
    bags = read([box(100, 100, 450, 400)], fine, weights=raster(people, size=100))
    assert bags.exposure[0] == pytest.approx(people[1:4, 1:4].sum() + people[1:4, 4].sum() / 2)


def test_a_fine_mask_reaches_a_coarse_layer_by_mean_or_by_max():
    mask = raster([[1, 0, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
    options = {"covariates": raster([[10, 20], [30, 40]], size=2), "weights": mask}
    assert read([box(0, 0, 4, 4)], **options).means()[0, 0] == pytest.approx(18)
    assert read([box(0, 0, 4, 4)], downsample="max", **options).means()[0, 0] == pytest.approx(15)


def globe():
    lon, lat = np.arange(-179.5, 180), np.arange(89.5, -90, -1)
    return xr.DataArray(lat[:, None] + 0.01 * lon, {"lat": lat, "lon": lon}).rio.write_crs(4326)


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a,
        lambda a: a.T,
        lambda a: a.sortby("lat"),
        lambda a: a.assign_coords(lon=a.lon % 360).sortby("lon"),
        lambda a: a.to_dataset(name="v"),
    ],
)
def test_degrees_are_weighted_by_true_area_in_any_layout(change):
    shape = shapely.box(-10, 20, 5, 70)
    frame = gpd.GeoDataFrame({"id": [1], "y": [1]}, geometry=[shape], crs=4326)
    bags, lat = read(frame, change(globe())), np.arange(20.5, 70)
    area = Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.1))[0]
    assert bags.exposure[0] == pytest.approx(area, rel=1e-3)
    mean = np.average(lat, weights=np.cos(np.radians(lat))) - 0.025
    assert bags.means()[0, 0] == pytest.approx(mean, abs=0.1)  # the plain mean is 45


def test_rasters_in_another_crs_are_read_in_place():
    frame = regions([box(0, 0, 3e5, 3e5)])
    fine = raster(np.zeros((150, 150)), size=2000)
    bags = read(frame, {"fine": fine, "globe": globe()})
    centre = frame.centroid.to_crs(4326)[0]
    assert bags.means()[0, 1] == pytest.approx(centre.y + 0.01 * centre.x, abs=0.06)
    assert bags.overlay.means()[0, 1] == pytest.approx(bags.means()[0, 1], abs=0.01)


def test_nodata_packing_and_true_zeros(tmp_path):
    whole = [box(0, 0, 2, 1)]
    assert read(whole, write_tif(tmp_path / "a.tif", np.int16([[995, 0]]), scale=0.001)).means()[
        0, 0
    ] == pytest.approx(0.4975)
    tagged = write_tif(tmp_path / "b.tif", np.int16([[4, -9]]), nodata=-9)
    with pytest.warns(InputWarning, match=r"'b' has no data in 1 pixels.*r0 \(50.0%\)"):
        assert read(whole, tagged).means()[0, 0] == 4
    with pytest.warns(InputWarning) as caught:
        assert (
            read(whole, write_tif(tmp_path / "c.tif", np.float32([[4, -3.4e38]]))).means()[0, 0]
            == 4
        )
    assert any("no nodata tag" in str(warning.message) for warning in caught)


def test_a_region_half_off_a_raster_keeps_its_whole_area():
    with pytest.warns(InputWarning, match="50.0%"):
        bags = read([box(2, 0, 6, 4)], {"v": raster(GRID)})
    assert bags.exposure[0] == 16
    assert bags.landscape.coverage["v"].tolist() == [0.5]


def test_broken_and_repeated_polygons_are_mended_with_a_warning():
    corners = shapely.get_coordinates(box(0, 0, 2, 2))
    with pytest.warns(InputWarning, match="repaired: r0"):
        assert read([shapely.Polygon(corners[[0, 2, 1, 3]])], raster(GRID)).exposure[
            0
        ] == pytest.approx(2)
    islands = regions([box(0, 0, 1, 1), box(2, 2, 4, 4)], y=[5, 5], ids=["a", "a"])
    with pytest.warns(InputWarning, match="counted once: a"):
        bags = read(islands, raster(GRID))
    assert (bags.y.tolist(), bags.exposure.tolist()) == ([5], [5])


def test_a_table_is_joined_on_ids_that_a_spreadsheet_changed():
    frame = regions([box(0, 0, 1, 1), box(1, 1, 2, 2)], ids=["01001", "01002"])
    table = pd.DataFrame({"id": [1002.0, 1001.0], "cases": [2, 1]})
    assert read(frame, raster(GRID), table=table, response="cases").y.tolist() == [1, 2]
    with pytest.raises(InputError, match="match no region: 7"):
        read(frame, raster(GRID), table=table.assign(id=[7, 1001]), response="cases")


def test_unusable_inputs_are_named(tmp_path):
    unit = [box(0, 0, 1, 1)]
    cases = {
        "no data in these regions: r1": ([*unit, box(50, 50, 51, 51)], raster(GRID), {}),
        "does not overlap": ([box(50, 50, 51, 51)], raster(GRID), {}),
        "no area.*r1": ([*unit, shapely.Polygon()], raster(GRID), {}),
        "all 0: r0": (unit, raster(GRID), {"weights": raster(GRID)}),
        "bare.tif has no CRS": (unit, write_tif(tmp_path / "bare.tif", GRID, crs=None), {}),
        "no CRS in the regions": (
            regions(unit).set_crs(None, allow_override=True),
            raster(GRID),
            {},
        ),
        "gone.tif does not exist": (unit, tmp_path / "gone.tif", {}),
        "holds fractions": (unit, Covariate(raster(GRID / 3), categorical=True), {}),
        "name v is taken": (unit, [raster(GRID, name="v")] * 2, {}),
    }
    for message, (shapes, covariates, options) in cases.items():
        with pytest.raises(InputError, match=message):
            read(shapes, covariates, **options)
