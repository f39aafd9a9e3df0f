import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from magg.bags.knowledge import Knowledge
from tests.making import bags_of, blocks, checkerboard, raster, regions

ZONES = regions(checkerboard(8, 2))[["geometry"]]


@pytest.fixture(scope="module")
def job():
    rng = np.random.default_rng(0)
    people, v = rng.uniform(5, 50, (16, 16)), rng.normal(size=(16, 16))
    people[:2, :2], people[:2, 2:4] = 0, 1e-3
    cases = rng.poisson(0.1 * people * np.exp(v / 2))
    frame = regions(checkerboard(4, 4), blocks(cases, 4)).assign(level=blocks(v, 4, np.mean))
    both = {"response": ["y", "level"], "kind": ["count", "mean"]}
    bags = bags_of(frame, raster(v), weights=raster(people), **both)
    magg.fit(model := magg.default_model(bags), bags, steps=10, progress=False)
    return model, bags, blocks(people, 2), frame


@pytest.mark.slow
def test_rates_and_exceedance_are_those_of_the_draws(job):
    model, bags, people, _ = job
    options = {"threshold": {"y": 12, "level": 0.5}, "rate_threshold": 0.1, "draws": 400}
    zones = magg.estimate_zones(model, bags, ZONES, **options)
    draws = magg.sample_zones(model, bags, ZONES, 400)
    for part in "sd", "lower", "upper":
        assert_allclose(zones[f"y_rate_{part}"][1:], (zones[f"y_{part}"] / people)[1:])
    assert_allclose(zones["y_rate"][1:], (zones["y_mean"] / people)[1:])
    assert zones.filter(like="y_rate").iloc[0].isna().all() and "level_rate" not in zones
    for name, above in {
        "y_exceedance": draws.sel(target="y") > 12,
        "level_exceedance": draws.sel(target="level") > 0.5,
        "y_rate_exceedance": draws.sel(target="y") > 0.1 * people,
    }.items():
        assert_allclose(zones[name][1:], above.mean("draw")[1:], atol=0.13)
        assert np.ptp(zones[name][1:]) > 0.5


@pytest.mark.slow
def test_limits_of_counts_are_whole_even_where_little_is_expected_or_all_is_known(job):
    model, bags, _, frame = job
    free = bags.with_knowledge(Knowledge(subgroups={"y": False})).select(target="y")
    zones = magg.estimate_zones(model, free, ZONES).filter(regex="^(y_)?(lower|mean|upper)")
    mean, lower, upper = zones.to_numpy().T
    assert_array_equal([lower, upper], np.round([lower, upper]))
    assert ((lower <= mean) & (mean <= upper)).all() and 0 < mean[1] < 0.01
    known = magg.estimate_zones(model, bags, frame[["geometry"]])
    assert_array_equal(known[["y_lower", "y_mean", "y_upper"]].T, [frame["y"]] * 3)


@pytest.mark.slow
def test_a_subgroups_limits_are_whole_unless_that_would_exceed_the_people(job):
    model, bags, people, _ = job
    zones = magg.estimate_zones(model, bags, ZONES)
    limits = zones[["y_lower", "y_upper"]].drop(index=1)  # which has 0.004 people
    assert_array_equal(limits, limits.round())
    assert (zones["y_mean"] <= zones["y_upper"]).all() and (zones["y_upper"] <= people).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "words"),
    [({"threshold": {"z": 1}}, "no response"), ({"rate_threshold": {"level": 1}}, "has no rate")],
)
def test_thresholds_that_are_refused(job, options, words):
    with pytest.raises(magg.InputError, match=words):
        magg.estimate_zones(*job[:2], ZONES, **options)
