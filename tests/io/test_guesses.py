"""A guess that can ruin a map is an error with a key; any other that matters is a caution."""

import warnings
from contextlib import contextmanager

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.errors import Caution
from magg.simulate import field
from tests.compute.country import lower_limits, write_tiles
from tests.making import (
    CRS,
    NORTH,
    WEST,
    bags_of,
    box,
    checkerboard,
    raster,
    regions,
    voronoi,
    write_tif,
)

SIDE = 60
FRAME = regions(checkerboard(3, 20), np.arange(1.0, 10))
V = raster(field(SIDE, 5, np.random.default_rng(1)), name="v")


@contextmanager
def cautioned(*words):
    """Each of these is in one caution, and there is no other."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
    said = {w.message.args[0] for w in caught if isinstance(w.message.args[0], Caution)}
    assert len(said) == len(words), said
    assert all(any(word in text for text in said) for word in words), said


@pytest.fixture(params=["in memory", "by windows"])
def either_way(request, monkeypatch):
    if request.param == "by windows":
        lower_limits(monkeypatch)
    return {"pixels": 64} if request.param == "by windows" else {}


def patches(codes, rng):
    return rng.permutation(np.resize(codes, 400)).reshape(20, 20).repeat(3, 0).repeat(3, 1)


@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_few_whole_values_give_the_bags_of_classes(tmp_path, rng, either_way, dtype):
    path = write_tif(tmp_path / "cover.tif", patches([10, 20, 30, 40, 50], rng).astype(dtype))
    with cautioned("5 whole values, which are taken for classes"):
        guessed = bags_of(FRAME, path, **either_way)
    with cautioned():
        marked, numbers = (
            bags_of(FRAME, magg.Covariate(path, categorical=told), **either_way)
            for told in (True, False)
        )
    assert (guessed.categorical, numbers.categorical) == (("cover",), ())
    assert_allclose(guessed.overlay.values, marked.overlay.values)
    assert_allclose(guessed.overlay.weights, marked.overlay.weights)
    with cautioned():
        assert bags_of(FRAME, path, like=numbers).categorical == ()


def test_some_dozens_of_whole_values_are_told_apart_by_their_neighbours(tmp_path, rng, either_way):
    def read(values):
        return bags_of(FRAME, write_tif(tmp_path / "v.tif", values.astype("int16")), **either_way)

    with pytest.raises(magg.InputError, match=r"30 whole values.*categorical = true or"):
        read(patches(np.arange(30), rng))
    with cautioned("taken for numbers"):
        assert not read(rng.poisson(np.exp(V.to_numpy()))).categorical
    for numbers in np.indices((SIDE, SIDE)).sum(axis=0) // 4, patches(np.arange(90), rng), V > 0:
        with cautioned():
            assert not read(np.asarray(numbers)).categorical


def test_a_colour_table_makes_classes_or_asks(tmp_path, rng):
    def read(count):
        path = write_tif(tmp_path / "v.tif", patches(np.arange(count), rng).astype("uint8"))
        with rasterio.open(path, "r+") as file:
            file.write_colormap(1, {n: (n, n, n) for n in range(count)})
        return bags_of(FRAME, path)

    with cautioned("taken for classes"):
        assert read(30).categorical == ("v",)
    with pytest.raises(magg.InputError, match=r"colour table.*categorical = false"):
        read(200)


def test_what_was_decided_at_one_time_holds_at_the_others(rng):
    years = {2010: raster(patches([1, 2, 3], rng)), 2020: raster(patches([1, 2], rng))}
    frame = pd.concat([FRAME.assign(year=year) for year in years])
    bags = bags_of(frame, magg.Covariate(years, "cover"), time="year")
    assert [ground.covariates[0].categorical for ground in bags.geography.landscapes] == [
        True,
        True,
    ]


def test_columns_of_zones_are_judged_alike(rng):
    zones = voronoi(40, SIDE, rng, use=np.arange(40) % 4, homes=np.arange(40))
    with cautioned("'use' holds only 4"):
        assert bags_of(FRAME, zones).categorical == ("use",)
    with cautioned():
        assert bags_of(FRAME, magg.Covariate(zones, categorical=False)).categorical == ()


@pytest.mark.slow
def test_a_missing_tile_of_weights_is_refused_unless_it_is_empty(tmp_path, either_way):
    write_tiles(raster(np.ones((SIDE, SIDE))), tmp_path / "w", 10)
    (tmp_path / "w/20_30.tif").unlink()
    tiles = tmp_path / "w/*.tif"
    with pytest.raises(magg.InputError, match=r'certain 0.* r4 \(75.0%\)\. .*gaps = "empty"'):
        bags_of(FRAME, V, weights=tiles, **either_way)
    with cautioned():
        bags = bags_of(FRAME, V, weights=magg.Covariate(tiles, gaps="empty"), **either_way)
    assert_allclose(bags.exposure, [400] * 4 + [300] + [400] * 4)
    with cautioned("r4 (75.0%)"):  # an average has a value there all the same
        bags_of(FRAME, V, weights=tiles, kind="mean", **either_way)


def test_weights_that_stop_short_are_refused_and_a_ragged_rim_is_not():
    with pytest.raises(magg.InputError, match="certain 0"):
        bags_of(FRAME, V, weights=raster(np.ones((SIDE, 52))))
    clipped = np.pad(np.ones((9, 9)), [(0, 1), (0, 1)], constant_values=np.nan)
    with cautioned():
        bags_of(regions([box(0, 0, 9.4, 9.4)]), V, weights=raster(clipped))
    speck = np.ones((SIDE, SIDE))
    speck[5, 5] = np.nan
    with cautioned("r0 (99.8%)"):
        bags_of(FRAME, V, weights=raster(speck))


@pytest.mark.parametrize("fault", ["an empty cell", "no row", "no zone"])
def test_a_hole_in_zones_of_weights_is_refused_unless_it_is_empty(fault):
    zones = regions(checkerboard(30, 2)).rename(columns={"y": "homes"})
    options = {"columns": "homes"}
    if fault == "an empty cell":  # only a hundredth of its region
        zones.loc[31, "homes"] = np.nan
    elif fault == "no row":
        options |= {"table": pd.DataFrame(zones[["id", "homes"]]).drop(31), "id": "id"}
        zones = zones.drop(columns="homes")
    else:
        zones = zones.drop([31, 32, 33])
    with pytest.raises(magg.InputError, match=r'certain 0. Least covered: r0 .*gaps = "empty"'):
        bags_of(FRAME, V, weights=magg.Covariate(zones, **options))
    with cautioned():
        bags = bags_of(FRAME, V, weights=magg.Covariate(zones, **options, gaps="empty"))
    assert_allclose(bags.exposure[:2], [97 if fault == "no zone" else 99, 100])


def test_a_covariates_holes_are_a_caution_and_then_an_error(either_way):
    def holed(width):
        return V.where((np.indices(V.shape) % 20 >= width).any(axis=0))

    with cautioned():
        bags_of(FRAME, holed(2), **either_way)
    with cautioned("take the nearest value"):
        bags_of(FRAME, holed(8), **either_way)
    with pytest.raises(magg.InputError, match=r'81% of the ground.*gaps = "nearest"'):
        bags_of(FRAME, holed(18), **either_way)
    with cautioned():
        bags_of(FRAME, magg.Covariate(holed(18), gaps="nearest"), **either_way)
    with pytest.raises(magg.InputError, match='Use "empty" for weights'):
        bags_of(FRAME, magg.Covariate(V, gaps="empty"))


def houses(rng, count, villages=0):
    xy = rng.random((count, 2)) * SIDE
    if villages:
        xy = (rng.random((villages, 2)) * SIDE)[rng.integers(villages, size=count)]
        xy = np.vstack(
            [xy + rng.normal(0, 1.2, xy.shape), np.mgrid[10:60:20, 10:60:20].T.reshape(-1, 2)]
        )
    return xy


def weighed_by(xy, on_zones=False, **options):
    shapes = shapely.buffer(shapely.points(xy * [1, -1] + [WEST, NORTH]), 0.1, 1)
    on = regions(checkerboard(30, 2)) if on_zones else None
    weights = magg.Covariate(gpd.GeoSeries(shapes, crs=CRS), measure="area", on=on, **options)
    return bags_of(FRAME, () if on_zones else V, weights=weights)


@pytest.mark.parametrize("on_zones", [False, True])
def test_footprints_say_what_they_force_to_zero_and_where_a_tile_is_missing(rng, on_zones):
    xy = houses(rng, 4000)
    xy = xy[~((xy > [24, 20] if on_zones else xy > [30, 26]) & (xy < [40, 36])).all(axis=1)]
    with cautioned("It lies in: r4") as caught:
        bags = weighed_by(xy, on_zones)
    weights = bags.landscape.weights
    zero = np.mean((weights.values if on_zones else weights.bands[0, 1:-1, 1:-1]) == 0)
    said = next(str(w.message) for w in caught if "are 0 on" in str(w.message))
    assert float(said.split("about ")[1].split("%")[0]) == pytest.approx(100 * zero, abs=1.5)
    with cautioned() as caught:
        weighed_by(xy, on_zones, gaps="empty")
    assert not [w for w in caught if w.category is magg.InputWarning]


@pytest.mark.parametrize("villages", [0, 30, 150])
def test_whole_footprints_pass_and_those_cut_at_one_side_do_not(rng, villages):
    with cautioned():
        weighed_by(xy := houses(rng, 3000, villages))
    with cautioned("seem to stop short"):
        weighed_by(np.vstack([xy[xy[:, 0] < 45], [[44, 10], [44, 30], [44, 50]]]))


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        ("812 3.450 1.204 7", "total"),
        ("12.345 1.204 3.142 7.001", "count"),
        ("1.000 25.000 3.000 4.000", "count"),
    ],
)
def test_a_point_that_may_part_thousands_needs_its_key(tmp_path, cells, kind):
    frame, path = regions(checkerboard(2, 30)).drop(columns="y"), tmp_path / "t.csv"
    pd.DataFrame({"id": frame["id"], "y": cells.split(), "x": 1}).to_csv(path, index=False)
    with pytest.raises(magg.InputError, match=r'decimal = "\." or decimal = ","'):
        bags_of(frame, V, table=path, kind=kind)
    for decimal, plain in (".", cells), (",", cells.replace(".", "")):
        expected = [*map(float, plain.split())]
        with cautioned():
            assert_allclose(bags_of(frame, V, table=path, kind=kind, decimal=decimal).y, expected)
        points = magg.read_points(path, response="y", y="x2", derived={"x2": "x"}, decimal=decimal)
        assert_allclose(points.y, expected)


def test_the_other_guesses_that_can_matter_are_cautions(rng):
    table = pd.DataFrame({"id": FRAME["id"], "y": ["(D)", *"23456789"]})
    marked = V.where(np.indices(V.shape).sum(axis=0) > 0, -99)
    points = pd.DataFrame({"x": range(9), "y": 0, "z": 1.0, "age": [np.nan, *range(8)]})
    reads = {
        "withheld": lambda: bags_of(FRAME, V, table=table),
        "have no row": lambda: bags_of(FRAME, V, table=table[1:]),
        "counted once": lambda: bags_of(FRAME.assign(id=[*"aabcdefgh"], y=1), V),
        "has its own CRS": lambda: bags_of(FRAME, V, crs="EPSG:3857"),
        "holds -99": lambda: bags_of(FRAME, marked),
        "take its median": lambda: magg.read_points(points, response="z", features=["age"]),
    }
    for words, read in reads.items():
        with cautioned(words):
            read()


def test_columns_of_pixel_tables_are_judged_alike(tmp_path):
    def read(told=""):
        (tmp_path / "c.toml").write_text(
            'observations = { path = "y.csv", id = "id", response = "y", kind = "mean" }\n'
            f'[[covariates]]\npath = "pixels.csv"\ncolumns = ["use", "height"]\n{told}'
        )
        return read_inputs(read_config(tmp_path / "c.toml")).bags

    FRAME[["id", "y"]].to_csv(tmp_path / "y.csv", index=False)
    pixels = {"id": [*FRAME["id"]] * 4, "use": np.arange(36) % 4, "height": np.arange(36)}
    pd.DataFrame(pixels).to_csv(tmp_path / "pixels.csv", index=False)
    with cautioned("'use' holds only 4"):
        assert read().categorical == ("use",)
    with cautioned():
        assert read("categorical = false").categorical == ()


def test_a_tile_index_with_no_nodata_value_is_refused_unless_its_gaps_are_empty(tmp_path):
    tile, index = write_tif(tmp_path / "w.tif", np.ones((SIDE, SIDE))), tmp_path / "w.gti.gpkg"
    regions([box(0, 0, SIDE, SIDE)]).assign(location=str(tile)).to_file(index)
    for given in {"covariates": index}, {"covariates": V, "weights": index}:
        with pytest.raises(magg.InputError, match="gdaltindex -nodata"):
            bags_of(FRAME, **given)
    assert_allclose(bags_of(FRAME, V, weights=magg.Covariate(index, gaps="empty")).exposure, 400)
