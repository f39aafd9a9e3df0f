"""Every convention of longitude gives the same bags, and planes measure truly."""

import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import Geod

import magg
from tests.making import bags_of, in_degrees, lon_lat, untrained, write_bands

EARTH = Geod(ellps="WGS84")
AXES = {
    "-180 to 180": np.arange(-179.5, 180),
    "0 to 360": np.arange(0.5, 360),
    "falling": np.arange(359.5, 0, -1),
    "20 to 380": np.arange(20.5, 380),
    "with an overlap": np.arange(-0.5, 361),
    "rolled": np.roll(np.arange(-179.5, 180), 100),
}


def wave(lon, lat):
    return np.sin(np.radians(10 * lon)) + lat / 10


def squares(west, count=3):
    return [
        shapely.box(west + 2 * n, -18, west + 2 * n + 2, -16).segmentize(0.1) for n in range(count)
    ]


def wrapped(shapes, low):
    return shapely.transform(shapes, lambda x, y: ((x - low) % 360 + low, y), interleaved=False)


def split(shapes):
    """As RFC 7946 asks."""
    world = shapely.box(-180, -90, 180, 90)
    halves = ([s & world, shapely.affinity.translate(s, -360) & world] for s in shapes)
    return [shapely.union_all([half for half in pair if half.area]) for pair in halves]


def check(bags, west):
    centres = west + np.arange(0.5, 6).reshape(3, 2)
    assert_allclose(bags.means()[:, 0], wave(centres, -17).mean(axis=1), atol=2e-3)
    assert_allclose(bags.exposure, EARTH.geometry_area_perimeter(squares(0)[0])[0], rtol=5e-3)
    x = bags.means()[:, 1]
    assert_allclose(np.diff(x), EARTH.inv(0, -17, 2, -17)[2], rtol=5e-3)


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("west", [-3, 177, 197, -163])
def test_rasters_of_the_whole_earth(axis, west):
    check(
        bags_of(in_degrees(squares(west)), lon_lat(wave, AXES[axis], np.arange(-25.5, -10))), west
    )


FORMS = {
    "past 180": lambda: in_degrees(squares(177)),
    "below -180": lambda: in_degrees(squares(-183)),
    "torn": lambda: in_degrees(wrapped(squares(177), -180)),
    "split": lambda: in_degrees(split(squares(177))),
    "Fiji's grid": lambda: in_degrees(squares(177)).to_crs(3460),
    "Pacific Mercator": lambda: in_degrees(squares(177)).to_crs(3832),
    "torn in web Mercator": lambda: in_degrees(squares(177)).to_crs(3857),
    "split in web Mercator": lambda: in_degrees(split(squares(177))).to_crs(3857),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "lon", [AXES["-180 to 180"], np.arange(-189.5, -170), (np.arange(170.5, 190) + 180) % 360 - 180]
)
def test_regions_on_the_date_line(form, lon):
    check(bags_of(FORMS[form](), lon_lat(wave, lon, np.arange(-25.5, -10))), 177)


def test_regions_from_0_to_360_across_greenwich_and_an_axis_with_both_ends():
    v = lon_lat(lambda lon, _: 20 + ((lon + 180) % 360 - 180) / 2, np.arange(0, 361, 2), [-18, -16])
    bags = bags_of(in_degrees(wrapped(squares(-3), 0)), v)
    assert_allclose(bags.means()[:, 0], [19, 20, 21], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("crs", ["EPSG:3857", "ESRI:54009", "EPSG:6933", "EPSG:3460", "EPSG:4326"])
def test_maps_and_zones_across_the_date_line_add_up(tmp_path, crs):
    """The raster is projected, and but for Fiji's grid its two ends meet there."""
    frame = FORMS["split"]().assign(y=[10.0, 20, 40])
    left, bottom, right, top = frame.to_crs(crs).total_bounds
    size = (top - bottom) / 4
    width = 2 * round((right - left) / size / 2) + 4
    values = np.random.default_rng(0).normal(size=(1, 8, width))
    corner = Affine(size, 0, (left + right - width * size) / 2, 0, -size, top + 2 * size)
    bags = bags_of(frame, write_bands(tmp_path / "v.tif", values, corner, crs), kind="total")
    assert_allclose(bags.exposure, EARTH.geometry_area_perimeter(squares(0)[0])[0], rtol=0.01)
    model = untrained(bags)
    for options in {}, {"resolution": 0.5}:
        maps = magg.disaggregate(model, bags, draws=2, **options)
        assert float(maps["mean"].sum()) == pytest.approx(70)
    assert maps["mean"].shape == (4, 12)
    zones = magg.estimate_zones(model, bags, FORMS["Fiji's grid"](), draws=2)
    assert_allclose(zones["mean"], frame.y, rtol=1e-3)
    assert_allclose(zones["coverage"], 1, atol=0.02)


def test_a_region_around_a_pole():
    cap = in_degrees([shapely.Point(0, 0).buffer(5e5, 64)]).set_crs(3031, allow_override=True)
    bags = bags_of(cap, lon_lat(lambda _, lat: lat, AXES["0 to 360"], np.arange(-89.75, -80, 0.5)))
    ring = cap.to_crs(4326).get_coordinates()
    assert bags.exposure[0] == pytest.approx(
        abs(EARTH.polygon_area_perimeter(ring.x, ring.y)[0]), rel=0.01
    )
    assert bags.means()[0, 0] == pytest.approx(-90 + (90 + ring.y.mean()) * 2 / 3, abs=0.02)


@pytest.mark.parametrize("crs", ["ESRI:54008", "ESRI:54009", "EPSG:6933", "EPSG:3857", "EPSG:4326"])
def test_distances_are_true_whatever_the_crs(crs):
    lon, lat = np.array([[120, 121, 120, 121], [55, 55, 56, 56.0]])
    frame = in_degrees(shapely.buffer(shapely.points(lon, lat), 0.1)).to_crs(crs)
    v = lon_lat(wave, np.arange(119, 122, 0.02), np.arange(54, 57, 0.02))
    table = frame.set_geometry(in_degrees(shapely.points(lon, lat)).to_crs(crs).geometry)
    points = magg.read_points(
        pd.DataFrame(table.get_coordinates()).assign(v=1), response="v", crs=crs
    )
    true = EARTH.inv(lon[:1].repeat(3), lat[:1].repeat(3), lon[1:], lat[1:])[2]
    for xy in bags_of(frame, v).means()[:, 1:], points.means():
        assert_allclose(np.hypot(*(xy[1:] - xy[0]).T), true, rtol=5e-3)


@pytest.mark.slow
def test_a_crs_that_is_true_there_is_kept_and_other_bags_are_carried_to_it():
    v = lon_lat(wave, np.arange(8, 14, 0.1), np.arange(50, 54, 0.1))
    frame = in_degrees(
        [shapely.box(9 + n, 51, 10 + n, 52).segmentize(0.05) for n in range(4)], [1, 3, 2, 5]
    )
    bags, others = bags_of(frame.to_crs(3035), v, kind="mean"), bags_of(frame[2:], v, kind="mean")
    assert (bags.plane, others.plane[:10]) == ("EPSG:3035", "+proj=laea")
    model = magg.default_model(bags)
    assert_allclose(model.predict_bags(others), model.predict_bags(bags)[2:], rtol=0.02)
