"""Awkward valid polygons: their weights are their areas, on any grid and in any CRS."""

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from rasterio import features

import magg
from magg.geometry.coverage import covered
from magg.geometry.grid import Window
from tests.making import NORTH, WEST, bags_of, box, lon_lat, raster, regions, untrained

SIDE = 12


def traced(rng, side=SIDE, classes=2):
    """Shapes along pixel edges, whose rings touch at corners, and which fill a square."""
    labels = rng.integers(classes, size=(side, side)).astype(np.uint8)
    found = [(shapely.geometry.shape(s), label) for s, label in features.shapes(labels)]
    return [shapely.union_all([s for s, own in found if own == label]) for label in range(classes)]


def awkward(rng):
    def corners(count, step):
        return rng.integers(-2 / step, (SIDE + 2) / step, (count, 2)) * step

    square = shapely.box(0, 0, SIDE, SIDE)
    ponds = shapely.union_all([shapely.box(*xy, *xy + 2) for xy in corners(6, 1)])
    wedges = shapely.union_all([shapely.Polygon(corners(3, 0.5)).buffer(0) for _ in range(4)])
    tangle = shapely.make_valid(
        shapely.Polygon(corners(9, 1)), method="structure", keep_collapsed=False
    )
    pieces = traced(rng)[0]
    turned = shapely.affinity.rotate(pieces, 45, (4, 4))
    shapes = [square - ponds, square - wedges, wedges, tangle, pieces, turned]
    return [shape for shape in shapes if shape.area > 0 and shape.is_valid]


@pytest.mark.parametrize("seed", range(25))
def test_each_pixels_share_is_its_intersection_in_any_tiles(seed):
    rng, whole = np.random.default_rng(seed), Window(-8, 24, -8, 24)
    row, column = np.indices(whole.shape) - 8
    for shape in awkward(rng):
        found = np.zeros(whole.shape)
        for tile in whole.tiles(int(rng.choice([4, 5, 8, 32]))):
            position, share = covered(shape, tile)
            down, across = np.divmod(position, tile.shape[1])
            found[down + tile.top + 8, across + tile.left + 8] += share
        exact = shapely.area(
            shapely.intersection(shapely.box(column, row, column + 1, row + 1), shape)
        )
        assert_allclose(found, exact, atol=2e-6)


def placed(shapes):
    return shapely.transform(shapes, lambda xy: xy * [1, -1] + [WEST, NORTH])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_weights_sum_to_areas_and_maps_to_totals(monkeypatch, seed):
    monkeypatch.setattr("magg.geometry.landscape._TILE", 4)
    monkeypatch.setattr("magg.geometry.tiles._CELLS", 6)
    rng = np.random.default_rng(seed)
    v, loose = raster(rng.normal(size=(40, 40)), 1, -12, 12), regions(placed(awkward(rng)))
    bags = bags_of(loose, [v, raster(rng.normal(size=(20, 20)), 2.5, -13, 14)])
    for layer in [*bags.layers.values(), bags.overlay]:
        assert_allclose(layer.totals, loose.area, rtol=1e-5)
    bags = bags_of(regions(placed(traced(rng, classes=3)), [10, 20, 40]), v, kind="total")
    maps = magg.disaggregate(model := untrained(bags), bags, draws=2)
    assert float(maps["mean"].sum()) == pytest.approx(70)
    zones = magg.estimate_zones(model, bags, regions(placed(traced(rng))).to_crs(4326), draws=2)
    assert zones["mean"].sum() == pytest.approx(70, rel=1e-3)  # there and back moves 0.5 mm


@pytest.mark.slow
def test_holes_on_the_edges_of_tiles():
    ponds = box(150, 5, 160, 15) | box(1024, 5, 1030, 15)
    frame = regions([box(0, 0, 1100, 20) - ponds, box(0, 20, 1100, 30)], [500, 300])
    bags = bags_of(frame, raster(np.arange(33_000.0).reshape(30, 1100) % 7), kind="total")
    assert_allclose(bags.exposure, [21_840, 11_000])
    mean = magg.disaggregate(untrained(bags), bags, draws=2)["mean"]
    assert (float(mean.sum()), int(mean.isnull().sum())) == (pytest.approx(800), 160)


@pytest.mark.slow
def test_an_enclave_that_reprojection_pushes_through_its_hosts_border():
    corners = np.array([[1500, 0], [2000, 1000], [1000, 1000]]) * [1, -1] + [WEST, NORTH]
    enclave = shapely.Polygon(corners)
    frame = regions(
        [
            shapely.Polygon(box(0, 0, 3000, 3000).exterior, [corners]),
            box(0, -3000, 3000, 0),
            enclave,
        ],
        [200, 100, 30],
    )
    assert frame.is_valid.all()
    assert not frame.to_crs(4326).is_valid.all()
    v = lon_lat(np.add, np.arange(9.9, 10.1, 0.004), np.arange(51.9, 52.1, 0.004))
    bags = bags_of(frame, v, kind="total")
    assert_allclose(bags.exposure, frame.area, rtol=1e-3)
    model = untrained(bags)
    assert float(magg.disaggregate(model, bags, draws=2)["mean"].sum()) == pytest.approx(330)
    assert_allclose(magg.estimate_zones(model, bags, frame, draws=2)["mean"], frame.y, rtol=1e-4)


@pytest.mark.slow
def test_a_zone_that_reaches_far_beyond_the_regions_crs():
    frame = regions([box(0, 0, 3e5, 3e5), box(3e5, 0, 6e5, 3e5)], [1, 2]).to_crs(32633)
    v = raster(np.arange(900.0).reshape(30, 30), 3e4, -1e5, 1e5).rio.reproject(32633, nodata=np.nan)
    bags = bags_of(frame, v, kind="total")
    far = regions([shapely.box(-100, -60, 120, 80), shapely.box(-170, -60, -160, -50)])
    found = magg.estimate_zones(
        untrained(bags), bags, far.set_crs(4326, allow_override=True), draws=2
    )
    assert_allclose(found["mean"], [3, np.nan], rtol=1e-5)
