"""A subgroup never exceeds its population, and other counts may exceed their exposure."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.bags.subgroups import is_subgroup
from tests.compositions.town import Town, fitted
from tests.making import blocks, raster

TOWN = Town.simulated((2.0, 0.0))  # many cells have nearly all of their people in the first group
PEOPLE, COUNT = blocks(TOWN.people, 2), {"response": "g0", "kind": "count"}


def in_zones(values):
    return magg.Covariate(TOWN.zones.assign(w=values), columns="w")


def test_what_is_taken_for_a_subgroup():
    rare = TOWN.table().assign(g0=3)
    assert is_subgroup(TOWN.bags(**COUNT))
    assert is_subgroup(TOWN.bags(**COUNT, weights=in_zones(PEOPLE)))
    assert is_subgroup(TOWN.bags(rare, **COUNT, weights=in_zones(PEOPLE * 1.01)))
    deaths = TOWN.table().assign(g0=blocks(TOWN.people, 4) * 9 // 10)  # over those expected
    assert not is_subgroup(TOWN.bags(deaths, **COUNT, weights=in_zones(PEOPLE * 1.01)))
    assert not is_subgroup(TOWN.bags(**COUNT, weights=raster(0.5 * TOWN.people)))
    assert not is_subgroup(TOWN.bags(rare, **COUNT, weights=raster(1.0 * (TOWN.people > 0))))
    assert not is_subgroup(TOWN.bags(rare, **COUNT, weights=None))
    assert not is_subgroup(TOWN.bags(**COUNT, subgroup=False))
    with pytest.raises(magg.InputError, match=r"is a subgroup, and is more than its weights.*: r"):
        TOWN.bags(**COUNT, weights=raster(0.5 * TOWN.people), subgroup=True)
    with pytest.raises(magg.InputError, match="subgroup is for counts"):
        TOWN.bags(response="g0", kind="total", subgroup=True)


@pytest.mark.slow
@pytest.mark.parametrize(("optimizer", "most_error"), [("natural", 1), ("auto", 1.02)])
def test_no_estimate_limit_or_draw_exceeds_the_people(short_chains, optimizer, most_error):
    """Solves find a curve that levels off by itself, which leaves the cap no error to mend."""
    bags, totals = TOWN.bags(**COUNT), blocks(TOWN.counts[0], 4)
    magg.fit(model := magg.default_model(bags), bags, optimizer=optimizer, progress=False)
    free = magg.disaggregate(model, TOWN.bags(**COUNT, subgroup=False))
    assert (free["mean"] > TOWN.people).any()

    maps = magg.disaggregate(model, bags, whole_numbers=True)
    draws = [magg.sample_maps(model, bags, 30, noise=noise) for noise in (True, False)]
    for values in maps["mean"], maps["whole"], *draws:
        assert_allclose(blocks(values, 4) - totals, 0, atol=1e-3)
    for values in maps["mean"], maps["whole"], maps["upper"], maps["surface_upper"], *draws:
        assert (values <= TOWN.people + 1e-9).all()
    assert (abs(draws[0] - draws[0].round()) < 1e-9).all()
    errors = [abs(one["mean"] - TOWN.counts[0]).mean() for one in (maps, free)]
    assert errors[0] < most_error * errors[1]
    assert np.mean((maps["lower"] <= TOWN.counts[0]) & (TOWN.counts[0] <= maps["upper"])) > 0.9

    zones = magg.estimate_zones(model, bags, TOWN.zones, whole_numbers=True)
    for values in zones["upper"], zones["whole"], magg.sample_zones(model, bags, TOWN.zones, 30):
        assert (values <= PEOPLE + 1e-9).all()
    assert zones["whole"].sum() == totals.sum()
    assert (model.predict_bags(bags)["upper"] <= bags.exposure).all()
    unseen = TOWN.bags(TOWN.table().assign(g0=np.nan), **COUNT)  # the model remembers
    assert (magg.disaggregate(model, unseen, draws=20)["upper"] <= TOWN.people + 1e-9).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::magg.InputWarning")
def test_interpolate_caps_a_subgroup_and_leaves_visits_free(short_chains):
    source = TOWN.table().assign(visits=lambda t: 2 * t["g0"], few=lambda t: t["g0"] / 10.01)
    target = TOWN.zones.assign(people=PEOPLE, tenth=np.ceil(PEOPLE / 10), v=blocks(TOWN.x, 2))
    options = {"covariates": "v", "draws": 40, "whole_numbers": True}
    found = magg.interpolate(source, target, ["g0", "visits"], weights="people", **options)
    assert (found["g0_upper"] <= PEOPLE + 1e-9).all()
    assert (found["visits"] > PEOPLE).any()
    assert found["g0_whole"].sum() == source["g0"].sum()
    found = magg.interpolate(source, target, "few", weights="tenth", **options)  # not whole
    assert (found["few_upper"] <= target["tenth"] + 1e-9).all()
    assert_allclose(found["few"].sum(), source["few"].sum())


@pytest.mark.slow
def test_weights_that_are_fractions_of_a_person_hold_too(short_chains):
    people, table = TOWN.people / 40, TOWN.table().assign(g0=lambda t: t["g0"] // 40)
    bags = TOWN.bags(table, **COUNT, weights=raster(people))
    model = fitted(bags, steps=20)
    draws, maps = (
        magg.sample_maps(model, bags, 20),
        magg.disaggregate(model, bags, whole_numbers=True),
    )
    for values in draws, maps["upper"]:
        assert (values <= people + 1e-9).all()
    assert (maps["whole"] <= np.ceil(people)).all()
    for values in draws, maps["whole"]:
        assert_allclose(blocks(values, 4) - table["g0"].to_numpy(), 0, atol=1e-4)
