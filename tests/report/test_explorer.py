import base64
import json
import zlib

import geopandas as gpd
import numpy as np
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import CRS

import magg
from magg.geometry.grid import Grid, to_xarray
from magg.report import explorer
from magg.report.frame import Frame
from magg.report.layers import MapLayer, Outlines, Panel
from magg.report.results import Results


def unpacked(pack):
    planes = np.frombuffer(zlib.decompress(base64.b64decode(pack["data"])), np.uint8)
    return planes.reshape(int(pack["kind"][1]), -1).T.copy().view(f"<{pack['kind']}").ravel()


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (Affine(100, 0, 4e6, 0, -50, 3e6), 3035),
        (Affine(100, 0, 4e6, 0, 100, 3e6), 3035),
        (Affine(-100, 0, 4e6, 0, -100, 3e6), 3035),
        (Affine(100, 0, 4e6, 0, -100, 3e6) @ Affine.rotation(20), 3035),
        (Affine(0.5, 0, 179, 0, -0.5, 61), 4326),
    ],
)
def test_a_cell_lies_under_its_own_outline_and_keeps_its_shape(transform, crs):
    grid, values = Grid(transform, (4, 6), CRS(crs)), np.arange(24.0).reshape(4, 6)
    frame = Frame.from_results(
        Results(magg.simulate.example_bags(), None, grid, to_xarray({"m": values}, grid))
    )
    corners = [transform @ (4 + a, 1 + b) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cell = gpd.GeoSeries([shapely.Polygon(corners)], crs=crs)
    (placed,) = frame.placed(cell.translate(-360) if crs == 4326 else cell)
    column, row = (
        int(placed.centroid.x / frame.size[0] * 6),
        int(placed.centroid.y / frame.size[1] * 4),
    )
    assert frame.upright(values)[row, column] == values[1, 4]
    assert placed.area == pytest.approx(frame.unit_area)
    left, bottom, right, top = placed.bounds
    wide = 0.5 if crs == 4326 else 2 if transform.e == -50 else 1
    assert (right - left) / (top - bottom) == pytest.approx(wide)
    north = (~frame.from_crs @ (0, 1))[1] - (~frame.from_crs @ (0, 0))[1]
    assert north > 0


def packed(shapes, room=10**7):
    values = np.arange(len(shapes), dtype=float)
    layer = MapLayer(
        "zone", "t", {"mean": values}, Outlines(np.array(shapes), [f"z{v:.0f}" for v in values])
    )
    (band := Panel("", "y")).add(layer, {"Estimate": ("mean", "t", "cell")})
    text, notes = explorer.packed([band], Frame(Affine.identity(), None), 0, room)
    assert len(text) <= room
    data = json.loads(text)
    names = json.loads(zlib.decompress(base64.b64decode(data["outlines"][0].pop("names"))))
    shown = unpacked(data["bands"][0]["layers"][0]["values"]["mean"])
    assert names == [f"z{value:.0f}" for value in shown]
    return {key: unpacked(pack) for key, pack in data["outlines"][0].items()}, shown, notes


def test_holes_parts_points_and_empty_shapes():
    ring = shapely.box(0, 0, 9, 9).difference(shapely.box(3, 3, 6, 6))
    parts = shapely.union(shapely.box(3, 3, 4, 4), shapely.box(5, 5, 6, 6))
    found, shown, notes = packed([parts, shapely.Point(1, 2), shapely.Polygon(), ring])
    assert (shown.tolist(), notes) == ([3, 0, 1], [])  # the largest lies lowest
    assert (found["rings"].tolist(), found["vertices"].tolist()) == ([2, 2, 1], [5, 5, 5, 5, 1])
    assert (found["x"][-1], found["y"][-1]) == (1, 2)


def test_outlines_are_simplified_and_then_become_dots_and_the_page_says_so(rng):
    centres = rng.random((2000, 2)) * 100
    circles = shapely.buffer(shapely.points(centres), 1, quad_segs=64)
    found, _, notes = packed(circles, 500_000)
    assert (len(found["vertices"]), notes) == (2000, []) and found["vertices"].min() >= 5
    found, shown, notes = packed(circles, 20_000)
    assert "each is drawn as a dot" in notes[-1] and f"Only {len(shown):,} of the 2,000" in notes[0]
    assert_allclose(
        np.column_stack([found["x"], found["y"]]), centres[shown.astype(int)], atol=0.05
    )
