from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from tests.making import NORTH, WEST, box, checkerboard, regions, shared_areas, voronoi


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
