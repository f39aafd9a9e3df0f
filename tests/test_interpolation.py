from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from tests.making import NORTH, WEST, blocks, box, checkerboard, regions, shared_areas, voronoi


@pytest.fixture
def frames(rng):
    """Sources, and targets that do not nest in them, with a truth that is smooth."""
    cells, target = regions(checkerboard(24, 50)), voronoi(90, 1200, rng, name=range(90))
    x, y = (cells.centroid.x - WEST) / 300, (NORTH - cells.centroid.y) / 300
    level = (np.sin(x) + np.cos(1.3 * y)).to_numpy()
    source = regions(checkerboard(6, 200)).drop(columns="y")
    for frame in (source, target):
        share = shared_areas(frame, cells) / 50**2
        frame["people"], frame["age"] = share @ (80 * np.exp(level)), share @ level / share.sum(1)
    return source.assign(people=source["people"].round()), target


@pytest.mark.slow
def test_with_no_covariates_it_beats_area_weights_and_adds_up(frames):
    source, target = frames
    given = target.to_crs("EPSG:4326").set_axis(range(90, 0, -1))
    found = magg.interpolate(source, given, ["people"], intensive_variables=["age"])
    assert found.index.equals(given.index) and found.crs == given.crs
    assert found["name"].equals(given["name"]) and found["age_input"].equals(given["age"])
    assert found["people"].sum() == pytest.approx(source["people"].sum(), rel=1e-5)
    areas = shared_areas(target, source)
    flat = {
        "people": areas @ source["people"] / 200**2,
        "age": areas @ source["age"] / areas.sum(1),
    }
    for name, even in flat.items():
        truth = target[name].to_numpy()
        assert np.abs(found[name] - truth).mean() < 0.5 * np.abs(even - truth).mean()
        assert ((found[f"{name}_lower"] <= truth) & (truth <= found[f"{name}_upper"])).mean() > 0.9


@pytest.mark.slow
def test_a_target_that_covers_part_of_a_source_gets_all_of_it_unless_told(frames, monkeypatch):
    monkeypatch.setattr("magg.interpolation.fit", partial(magg.fit, steps=50))
    source = frames[0].assign(acres=frames[0]["people"] / 1e4)  # an amount that is not whole
    target = regions([box(0, 0, 100, 200), box(5000, 0, 5100, 200)])
    with pytest.warns(magg.InputWarning, match="allocate_total=False"):
        whole = magg.interpolate(source, target, "acres")
    assert_allclose(whole["acres"], [source["acres"][0], np.nan], rtol=1e-5)
    part = magg.interpolate(source, target, "acres", allocate_total=False).iloc[0]
    assert (
        0.2
        < part["acres_lower"] / source["acres"][0]
        < part["acres_upper"] / source["acres"][0]
        < 0.7
    )


@pytest.mark.slow
def test_the_targets_columns_serve_as_covariates_and_weights(frames, rng):
    source, target = frames
    target = target.assign(v=rng.normal(size=90), homes=rng.integers(1, 50, 90))
    homes = shared_areas(source, target) * (target["homes"] / target.area).to_numpy()
    source["rent"] = homes @ (500 + 40 * target["v"]) / homes.sum(axis=1)
    found = magg.interpolate(source, target, None, "rent", covariates=["v"], weights="homes")
    assert np.abs(found["rent"] - 500 - 40 * target["v"]).mean() < 6


def test_bad_calls_are_refused_before_any_fit(frames):
    source, target = frames
    refusals = {
        "nothing to interpolate": {},
        "no column 'peple'": {"extensive_variables": ["people", "peple"]},
        "holds text": {"intensive_variables": ["id"]},
        "extensive and as intensive": {"extensive_variables": "age", "intensive_variables": "age"},
    }
    for message, options in refusals.items():
        with pytest.raises(magg.InputError, match=message):
            magg.interpolate(source, target, **options)


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr("magg.interpolation.fit", partial(magg.fit, steps=30))


@pytest.mark.slow
def test_percentages_stay_below_100_unless_the_user_says_that_they_are_none(frames):
    source, target = frames
    source = source.assign(served=(90 + 12 * source["age"]).clip(upper=100))
    with pytest.warns(magg.InputWarning, match="taken for the most that it can be"):
        found = magg.interpolate(source, target, None, "served")
    assert 0 <= found["served_lower"].min() < 99 < found["served_upper"].max() <= 100
    assert magg.interpolate(source, target, None, "served", kind="mean")["served"].max() > 100
    told = magg.interpolate(source, target, None, "served", maximum={"served": 100.5})
    assert 100 < told["served_upper"].max() <= 100.5


@pytest.mark.slow
def test_a_proportion_may_be_in_percent(frames, quick):
    source, target = frames
    percent = 50 + 20 * source["age"]
    source = source.assign(percent=percent, share=percent / 100)
    found = magg.interpolate(source, target, None, ["percent", "share"], kind="proportion")
    assert_allclose(found["percent_upper"], 100 * found["share_upper"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("marker", [np.nan, -9999])
def test_a_source_with_no_value_adds_nothing_to_the_total_unless_told(frames, quick, marker):
    source, target = frames[0].copy(), regions(checkerboard(12, 100))
    source.loc[0, "people"], within = marker, [0, 1, 12, 13]
    known = source["people"][1:].sum()
    with pytest.warns(magg.InputWarning, match="no value of 'people': 0. The 4 targets"):
        found = magg.interpolate(source, target, "people")
    assert np.flatnonzero(found["people"].isna()).tolist() == within
    assert found["people_lower"].min() >= 0
    assert found["people"].sum() == pytest.approx(known, rel=1e-5)
    missing = "zero" if marker < 0 else "predict"
    filled = magg.interpolate(source, target, "people", missing=missing)["people"]
    added = 0 if missing == "zero" else frames[0]["people"][0]
    assert filled[within].sum() == pytest.approx(added, rel=0.4)


@pytest.mark.slow
def test_targets_that_only_graze_a_source_do_not_get_all_of_it(frames, quick):
    source = frames[0]
    some = source.iloc[[0, 8, 10, 21, 31]]
    target = some[["geometry"]].set_geometry(some.translate(0.5, -0.5))
    assert_allclose(magg.interpolate(source, target, "people")["people"], some["people"], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 0.01])
def test_intervals_do_not_jump_when_amounts_stop_being_whole(frames, quick, size):
    source, target = frames
    whole = (size * source["people"]).round()
    source = source.assign(a=whole, b=whole * (1 + 1e-9), c=whole * 1.01)
    found = magg.interpolate(source, target, [*"abc"][: 2 + (size == 1)])
    assert_allclose(found["b_sd"], found["a_sd"], rtol=0.15)
    if size == 1:
        assert found["c_sd"].mean() == pytest.approx(found["a_sd"].mean(), rel=0.05)


def test_what_is_told_of_a_variable_must_suit_it(frames):
    source, target = frames
    refusals = {
        "Name it among the intensive": {"kind": "mean"},
        "kind names peple": {"kind": {"peple": "count"}},
        "missing is 'drop'": {"missing": "drop"},
    }
    for message, options in refusals.items():
        with pytest.raises(magg.InputError, match=message):
            magg.interpolate(source, target, "people", **options)
    source.loc[3, "people"] = -1
    with pytest.raises(magg.InputError, match=r'holds -1, .* kind="total"'):
        magg.interpolate(source, target, "people")


@pytest.mark.slow
def test_weights_may_be_a_column_of_the_source():
    source = regions(checkerboard(4, 10), np.arange(16.0) + 110).assign(people=[100, 9000] * 8)
    target = regions(checkerboard(2, 20))[["geometry"]]
    found = magg.interpolate(source, target, intensive_variables="y", weights="people")
    people, rate = (source[name].to_numpy().reshape(4, 4) for name in ("people", "y"))
    assert_allclose(found["y"], blocks(people * rate, 2) / blocks(people, 2), rtol=1e-4)
    with pytest.raises(magg.InputError, match=r"'peple' is no file, and no column.*people"):
        magg.interpolate(source, target, intensive_variables="y", weights="peple")


@pytest.mark.slow
def test_a_suppressed_source_stays_in_its_range(short_chains):
    from tests.making import checkerboard, regions

    source = regions(checkerboard(3, 4), ["<5", *map(str, range(20, 100, 10))])
    with pytest.warns(magg.InputWarning, match="'<5' is 0 to 4"):
        result = magg.interpolate(source, source[["geometry"]], "y")
    assert 0 <= result["y_lower"][0] < result["y"][0] < result["y_upper"][0] <= 4
    assert_allclose(result["y"][1:], range(20, 100, 10))
