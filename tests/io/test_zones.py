"""Polygons as covariates and weights, against intersections taken pair by pair."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import magg
from magg import Covariate, InputError, InputWarning
from magg.geometry.polygons import overlaps
from magg.geometry.zoning import ZoneIndex
from tests.making import (
    CRS,
    bags_of,
    box,
    checkerboard,
    raster,
    regions,
    shared_areas,
    untrained,
    voronoi,
)

DISTRICTS = regions(checkerboard(3, 400), np.arange(1.0, 10))


@pytest.fixture
def tracts(rng):
    columns = {"income": rng.normal(30, 5, 80), "people": rng.integers(1, 900, 80)}
    kinds = rng.choice(["town", "farm", "lake"], 80, p=[0.5, 0.4, 0.1])
    return voronoi(80, 1200, rng, zone=[f"{n:03}" for n in range(80)], type=kinds, **columns)


def read(tracts, *columns, districts=DISTRICTS, **options):
    weights = Covariate(tracts, columns="people")
    return bags_of(districts, Covariate(tracts, columns=columns, **options), weights=weights)


def people_in(tracts, districts=DISTRICTS):
    """[districts, tracts]"""
    return shared_areas(districts, tracts) * (tracts["people"] / tracts.area).to_numpy()


@pytest.mark.parametrize(("crs", "together"), [(CRS, 30), ("EPSG:4326", 999), ("EPSG:25832", 999)])
def test_pieces_are_the_exact_intersections(tracts, crs, together, monkeypatch):
    monkeypatch.setattr("magg.geometry.landscape._TOGETHER", together)
    bags, people = (
        read(tracts.to_crs(crs), "income", "type", categorical=["type"]),
        people_in(tracts),
    )
    assert bags.columns == ("income", "type", "x", "y")
    assert bags.categorical == ("type",)
    assert_allclose(bags.exposure, people.sum(axis=1), rtol=1e-5)
    assert_allclose(bags.means()[:, 0], people @ tracts["income"] / people.sum(axis=1), rtol=1e-5)
    names, classes = bags.knowledge.legends["type"], bags.layers["type"]
    town = np.array([names[code] == "town" for code in classes.values[:, 0]])
    expected = people @ (tracts["type"] == "town")
    assert_allclose(np.bincount(classes.bag, classes.weights * town), expected, rtol=1e-5)


def test_shapes_that_zones_fill_are_told_from_those_of_the_same_area():
    cells = np.array(checkerboard(4, 100))
    for shape in box(100, 100, 300, 300), box(130, 120, 330, 320):
        parts, gap = ZoneIndex(cells).filled(np.array([shape]))
        areas = np.bincount(parts.zone, shapely.area(parts.shapes), 16)
        assert_allclose(areas, shapely.area(shapely.intersection(cells, shape)))
        assert not gap.any()


def test_under_a_link_a_column_of_zones_acts_on_its_near_neighbours_too(tracts):
    covariates = [tracts[["income", "geometry"]], raster(np.eye(24), 50, name="rain")]
    names = {k.name for k in magg.default_model(bags_of(DISTRICTS, covariates)).kernel.kernels}
    assert {name for name in names if name.endswith("_near")} == {"income_near"}


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0, 2])
def test_zones_scatter_as_much_as_the_covariates_leave_between_neighbours(rng, sd):
    districts, tracts = regions(checkerboard(12, 100)), regions(checkerboard(24, 50))
    tracts = tracts[["geometry"]].assign(v=rng.normal(size=24**2))
    truth = 5 * tracts["v"].to_numpy() + sd * rng.normal(size=24**2)
    districts["y"] = shared_areas(districts, tracts) @ truth / 100**2
    bags = bags_of(districts, tracts, kind="mean")
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    found = magg.estimate_zones(model, bags, tracts)
    left = sd * 0.75**0.5  # beyond the mean of four
    assert np.std(found["mean"] - truth) == pytest.approx(left, rel=0.1, abs=0.15)
    doubt = 0.2 * truth.std()  # at most, that the slope within districts is the one between them
    assert 0.8 * left <= np.mean(found["sd"] ** 2) ** 0.5 < np.hypot(1.2 * left, doubt)


def test_no_zone_is_lost_however_small():
    tiny, whole = box(100.3, 100.3, 100.31, 100.31), box(0, 0, 1200, 1200)
    columns = {"v": [0.0, 5], "people": [9, 1000]}
    tracts = gpd.GeoDataFrame(columns, geometry=[whole - tiny, tiny], crs=CRS)
    bags = read(tracts, "v", districts=DISTRICTS.assign(y=[1001.0] + [1] * 8))
    assert_allclose(bags.exposure, [1001] + [1] * 8, rtol=1e-4)
    total = bags_of(
        DISTRICTS.assign(y=bags.y), [], weights=tracts[["people", "geometry"]], kind="total"
    )
    found = magg.estimate_zones(untrained(total), total, tracts, draws=4)
    assert_allclose(found["mean"], [9, 1000], rtol=0.02)
    assert_allclose(found["coverage"], 1)


@pytest.mark.slow
def test_zones_mix_with_rasters_and_with_other_zones(tracts, rng):
    v, soils = rng.normal(size=(6, 6)), voronoi(7, 1200, rng, soil=rng.normal(size=7))
    covariates = [raster(v, 200, name="v"), soils, Covariate(tracts, columns="income")]
    bags = bags_of(DISTRICTS, covariates, weights=Covariate(tracts, columns="people"))
    cells = regions(checkerboard(6, 200)).assign(v=v.ravel())[["v", "geometry"]]
    pieces = tracts.assign(density=tracts["people"] / tracts.area)
    for other in (cells, soils, DISTRICTS):
        pieces = pieces.overlay(other, keep_geom_type=True)
    product = pieces["density"] * pieces.area * pieces["v"] * pieces["soil"] * pieces["income"]
    layer = bags.overlay
    found = np.bincount(layer.bag, layer.weights * layer.values[:, :3].prod(axis=1))
    assert_allclose(found, product.groupby(pieces["id"]).sum(), rtol=1e-5)
    total = bags_of(DISTRICTS, covariates, kind="total")
    maps = magg.disaggregate(untrained(total), total, draws=4)
    assert maps["mean"].shape == (6, 6)  # the raster's own grid
    assert float(maps["mean"].sum()) == pytest.approx(45)


@pytest.mark.slow
def test_a_map_of_zones_spreads_each_ones_weight_evenly(tracts):
    weights = Covariate(tracts, columns="people")
    flat = tracts.assign(one=1.0)[["one", "geometry"]]
    y = people_in(tracts).sum(axis=1)
    with pytest.warns(InputWarning, match="same everywhere"):
        bags = bags_of(DISTRICTS.assign(y=y), flat, weights=weights, kind="total")
        model = untrained(bags)
    maps = magg.disaggregate(model, bags, resolution=100, draws=4)["mean"].dropna("x", how="all")
    expected = people_in(tracts, regions(checkerboard(12, 100))).sum(axis=1)
    assert_allclose(maps.to_numpy().ravel(), expected, rtol=1e-4)


def test_excluded_classes_go_by_their_text(tracts):
    bags = read(tracts, "income", "type", categorical=["type"], exclude=["Lake"])
    assert_allclose(bags.exposure, people_in(tracts) @ (tracts["type"] != "lake"), rtol=1e-5)


def test_a_long_table_gives_each_time_its_values(tracts, rng, tmp_path):
    years = {
        year: tracts.assign(year=year, income=rng.normal(size=80), people=rng.integers(1, 99, 80))
        for year in (2010, 2020)
    }
    long = pd.concat(years.values()).sample(frac=1, random_state=0)
    long.assign(zone=long["zone"].astype(int))[["zone", "year", "income", "people"]].to_csv(
        tmp_path / "long.csv", index=False
    )
    seen = pd.concat([DISTRICTS.assign(year=year, z=2.0) for year in years])
    joined = {"table": tmp_path / "long.csv", "id": "zone"}
    for source, options in (tracts[["zone", "type", "geometry"]], joined), (long, {}):
        covariate = Covariate(source, columns=["income", "type"], categorical=["type"], **options)
        weights = Covariate(source, columns="people", **options)
        bags = bags_of(seen, covariate, weights=weights, time="year", response=["y", "z"])
        for year, own in years.items():
            now, people = bags.select(target="z", time=year), people_in(own)
            assert_allclose(now.exposure, people.sum(axis=1), rtol=1e-5)
            assert_allclose(now.means()[:, 0] * now.exposure, people @ own["income"], rtol=1e-4)
    with pytest.raises(InputError, match=r"ids repeat.*time column"):
        bags_of(DISTRICTS, Covariate(tracts, columns="income", **joined))
    with pytest.raises(InputError, match="no time 2030"):
        bags_of(DISTRICTS.assign(year=2030), covariate, time="year")


def halves(overlap):
    shapes = [box(0, 0, 600 + overlap, 1200), box(600, 0, 1200, 1200)]
    return gpd.GeoDataFrame({"v": [0.0, 1], "people": [60, 60]}, geometry=shapes, crs=CRS)


def test_a_sliver_of_overlap_goes_to_the_earlier_zone_and_is_counted():
    with pytest.warns(InputWarning, match="1 pairs of zones overlap in slivers"):
        bags = bags_of(DISTRICTS, halves(4)[["v", "geometry"]])
    assert_allclose(bags.means()[:3, 0], [0, 196 / 400, 1], atol=1e-6)
    assert_allclose(bags.exposure, 400**2, rtol=1e-6)


def test_a_gap_takes_the_nearest_zone_has_no_weight_and_is_counted():
    with pytest.warns(InputWarning, match=r"3 gaps in 3 regions.*r1 \(99.0%\)"):
        bags = read(halves(-4), "v")
    assert bags.exposure.sum() == pytest.approx(120)
    with pytest.warns(InputWarning, match="nearest value"):
        assert_allclose(
            bags_of(DISTRICTS, halves(-4)[["v", "geometry"]]).exposure, 400**2, rtol=1e-6
        )


def test_slivers_over_the_regions_borders_are_kept_and_counted():
    tracts = regions([box(0, 0, 401, 400), box(401, 0, 800, 400)]).assign(
        people=[4010, 90], v=[0, 1]
    )
    with pytest.warns(InputWarning, match=r"in 1 slivers.*weight in r1: 10.00%"):
        assert_allclose(read(tracts, "v", districts=DISTRICTS[:2]).exposure, [4000, 100], rtol=1e-5)


def test_zones_that_match_get_no_warning(tracts):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        read(
            tracts, "income", districts=tracts.dissolve(tracts.index % 4).assign(id=[*"abcd"], y=1)
        )


def test_empty_cells_take_a_neighbours_value_or_no_weight():
    tracts = regions(checkerboard(3, 400)[:3]).assign(v=[np.nan, 2, 7], people=[1, 2, None])
    with pytest.warns(InputWarning) as said:
        weights = magg.Covariate(tracts, columns="people", gaps="empty")
        districts = DISTRICTS[:3].assign(y=[1, 1, 0])
        bags = bags_of(districts, magg.Covariate(tracts, columns="v"), weights=weights)
    assert_allclose([bags.means()[:, 0], bags.exposure], [[2, 2, 7], [1, 2, 0]], rtol=1e-6)
    assert "empty in 1 zones (row 1); they take the nearest value" in str(said[0].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.rename(columns={"income": "incomes"}), "no column 'income'.*'incomes'"),
        (lambda t: t.assign(income=["high", *t["income"][1:]]), "high.*mark it categorical"),
        (lambda t: t.assign(income=[np.inf, *t["income"][1:]]), "infinite in: row 1"),
        (lambda t: t.assign(people=[1, -3, *t["people"][2:]]), "negative in: row 2"),
        (lambda t: t[~t.intersects(DISTRICTS.geometry[4])], "No zone .* covers these regions: r4"),
        (lambda t: pd.concat([t, t[5:6]]), "overlap by up to 100%.*row 6 and row 81"),
        (lambda t: t.set_geometry(t.buffer(30)), "zones overlap"),
        (lambda t: t.set_geometry(t.translate(1e6)), "does not overlap the regions"),
        (lambda t: t.set_geometry(t.centroid), "measure these"),
        (lambda t: t.set_crs(None, allow_override=True), "no CRS"),
    ],
)
def test_bad_zones_are_refused_by_name(tracts, change, message):
    with pytest.raises(InputError, match=message):
        read(change(tracts), "income")


def test_a_file_of_polygons_needs_its_columns(tracts, tmp_path):
    tracts.to_file(tmp_path / "tracts.gpkg")
    with pytest.raises(InputError, match="Name the columns"):
        bags_of(DISTRICTS, tmp_path / "tracts.gpkg")
    with pytest.raises(InputError, match="The weights have the columns"):
        bags_of(DISTRICTS, [], weights=tracts[["income", "people", "geometry"]])


def test_the_quick_search_of_many_zones_finds_every_kind_of_overlap():
    shapes = checkerboard(40, 10)
    strays = [shapes[7], box(52, 52, 53, 53), box(0, 100, 20, 110), box(399.9, 0, 410, 10)]
    first, second, share = overlaps(np.array([*shapes, *strays]))
    found = dict(zip(zip(first, second, strict=True), share, strict=True))
    expected = {(7, 1600): 1, (205, 1601): 1, (400, 1602): 1, (401, 1602): 1, (39, 1603): 0.01}
    assert found == pytest.approx(expected)
    assert not len(overlaps(np.array(shapes))[0])
    assert shapely.is_valid(shapes).all()


@pytest.mark.slow
def test_prepared_bags_keep_their_zones(tracts, tmp_path):
    options = {"weights": Covariate(tracts, columns="people"), "kind": "total"}
    bags = bags_of(
        DISTRICTS, Covariate(tracts, columns=["income", "type"], categorical="type"), **options
    )
    magg.save(bags, tmp_path / "bags.magg")
    model = untrained(bags)
    first, again = (
        magg.estimate_zones(model, own, tracts, draws=4)
        for own in (bags, magg.load(tmp_path / "bags.magg"))
    )
    pd.testing.assert_frame_equal(first, again, check_exact=True)
