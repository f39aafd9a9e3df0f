"""Maps, zones and draws of a composition meet both margins, and hold the truth."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from tests.compositions.town import Town, columns, fitted
from tests.making import blocks, raster, voronoi

pytestmark = pytest.mark.slow
TOWN = Town.simulated()
PARTS = blocks(TOWN.counts, 4)


@cache
def job(whole):
    bags = TOWN.bags() if whole == "known" else TOWN.bags(weights=None)
    return fitted(bags), bags


def misplaced(estimate, truth):
    return np.abs(estimate - truth).sum() / 2 / truth.sum()


def held(maps, truth):
    return np.mean((maps["lower"] <= truth) & (truth <= maps["upper"]))


@pytest.mark.parametrize("held_at_once", [2**25, 2**10])
def test_cells_meet_both_margins_and_hold_the_truth(monkeypatch, held_at_once):
    for name, value in ("_HELD", held_at_once), ("_AT_ONCE", 2**17), ("_FEWEST_SAMPLED", 12):
        monkeypatch.setattr(f"magg.maps.parts.cells.{name}", value)
    maps = magg.disaggregate(*job("known"), whole_numbers=True)
    for name in "mean", "whole":
        assert_allclose(maps[name].sum("target"), TOWN.people, atol=1e-6)
        assert_allclose(blocks(maps[name], 4), PARTS, atol=1e-5)
    assert_allclose(maps["region_value"], job("known")[1].y, atol=1e-5)
    assert (maps["whole"] % 1 == 0).all()
    assert (abs(maps["whole"] - maps["mean"]) < 1).all()
    assert (maps["upper"] <= TOWN.people + 1e-9).all()
    assert_allclose((maps["share"] * TOWN.people).fillna(0), maps["mean"], atol=1e-9)
    flat = np.kron((PARTS / PARTS.sum(axis=0)).reshape(3, 6, 6), np.ones((4, 4))) * TOWN.people
    assert misplaced(maps["mean"], TOWN.counts) < 0.45 * misplaced(flat, TOWN.counts)
    assert 0.93 < held(maps, TOWN.counts) < 0.997
    assert "total_mean" not in maps


@pytest.mark.parametrize("whole", ["known", "mapped"])
def test_every_draw_meets_the_margins_in_whole_numbers(whole):
    draws = magg.sample_maps(*job(whole), 100)
    assert (draws % 1 == 0).all()
    assert (blocks(draws, 4) == PARTS).all()
    assert (draws.sum("target") == TOWN.people).all() == (whole == "known")
    maps = magg.disaggregate(*job(whole))
    assert_allclose(draws.var("draw").mean() ** 0.5, (maps["sd"] ** 2).mean() ** 0.5, rtol=0.15)
    smooth = magg.sample_maps(*job(whole), 5, noise=False)
    assert_allclose(blocks(smooth, 4), np.tile(PARTS, (5, 1, 1)), rtol=1e-6)


def test_a_whole_that_is_not_known_is_mapped_too(tmp_path):
    model, bags = job("mapped")
    maps = magg.disaggregate(model, bags, whole_numbers=True)
    assert_allclose(maps["mean"].sum("target"), maps["total_mean"])
    assert (blocks(maps["whole"], 4) == PARTS).all()
    assert held(maps, TOWN.counts) > 0.9
    assert held({k: maps[f"total_{k}"] for k in ("lower", "upper")}, TOWN.people) > 0.9
    shares = TOWN.counts / TOWN.people.clip(min=1)
    assert held({k: maps[f"share_{k}"] for k in ("lower", "upper")}, shares) > 0.88
    magg.save(model, tmp_path / "model.magg")
    again = magg.disaggregate(magg.load(tmp_path / "model.magg"), bags)
    assert_allclose(again["upper"], maps["upper"])


def test_zones_across_the_regions_keep_their_people_and_the_totals(rng):
    zones = voronoi(15, 24, rng)
    found = magg.estimate_zones(*job("known"), zones, whole_numbers=True, threshold={"g0": 500})
    draws, mean = magg.sample_zones(*job("known"), zones, 20), columns(found, TOWN.names, "mean")
    assert_allclose(draws.sum("target"), np.tile(mean.sum(axis=0), (20, 1)), rtol=1e-6)
    assert_allclose(draws.sum("zone"), np.tile(PARTS.sum(axis=1), (20, 1)), rtol=1e-6)
    assert_array_equal(columns(found, TOWN.names, "whole").sum(axis=1), PARTS.sum(axis=1))
    assert (found["g0_exceedance"][found["g0_lower"] > 500] > 0.9).all()
    assert "g1_exceedance" not in found


def test_a_zone_that_is_a_region_is_known():
    found = magg.estimate_zones(*job("known"), TOWN.table()[["geometry"]])
    for name in "lower", "mean", "upper":
        assert_allclose(columns(found, TOWN.names, name), PARTS, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::magg.InputWarning")
@pytest.mark.parametrize("known", [True, False])
def test_suppressed_parts_stay_in_their_ranges_and_an_empty_region_is_predicted(
    short_chains, known
):
    town = Town.simulated((0.5, 0, 1, -1), [0, 0, -4.5, -4.5])
    truth, table = blocks(town.counts, 4), town.table()
    hidden = (truth > 0) & (truth < 10)
    table[town.names] = np.where(hidden, "*", truth.astype(str)).T
    table.loc[35, town.names] = ""
    bags = town.bags(table, suppressed=[1, 9], **{} if known else {"weights": None})
    draws = blocks(magg.sample_maps(fitted(bags, steps=40), bags, 40), 4)
    assert draws[..., 35].std(axis=0).min() > 0
    draws, truth, hidden = draws[..., :35], truth[:, :35], hidden[:, :35]
    assert (hidden.sum(axis=0) > 1).any()
    assert (draws == truth)[:, ~hidden].all()
    assert np.isin(draws[:, hidden], range(1, 10)).all()
    assert (draws.sum(axis=1) == truth.sum(axis=0)).all() == known
    assert (
        np.abs(draws.mean(axis=0) - truth)[hidden].mean() < 0.85 * np.abs(5 - truth)[hidden].mean()
    )


def test_each_time_meets_its_own_margins(short_chains):
    later = TOWN._replace(counts=TOWN.counts[[1, 0, 2]])
    tables = [one.table().assign(year=year) for year, one in ((2020, TOWN), (2021, later))]
    bags = TOWN.bags(pd.concat(tables, ignore_index=True), time="year")
    model = fitted(bags, steps=10)
    maps = magg.disaggregate(model, bags, draws=20)
    assert_allclose(blocks(maps["mean"].sel(time=2021), 4), PARTS[[1, 0, 2]], atol=1e-5)
    assert_allclose(maps["region_value"], bags.y, atol=1e-5)
    assert magg.sample_zones(model, bags, TOWN.zones, 3).shape == (3, 3, 2, 144)


def test_a_part_is_scored_and_is_not_mapped_alone():
    model, bags = job("known")
    scores = magg.score(model, raster(1.0 * TOWN.counts[0]), bags, target="g0")
    assert scores["error_ratio"]["map"] < 0.4
    with pytest.raises(magg.InputError, match="needs all of its parts"):
        magg.disaggregate(model, bags.select(target="g0"))


@pytest.mark.filterwarnings("ignore::magg.InputWarning")
def test_interpolate_keeps_parts_additive(short_chains):
    target = TOWN.zones.assign(people=blocks(TOWN.people, 2), v=blocks(TOWN.x, 2))
    options = {"covariates": "v", "weights": "people", "kind": "composition", "draws": 20}
    found = magg.interpolate(TOWN.table(), target, TOWN.names, **options)
    assert_allclose(found[TOWN.names].sum(axis=1), target["people"], atol=1e-6)
    assert_allclose(found[TOWN.names].sum(), PARTS.sum(axis=1))
    assert_allclose((found["g1_share"] * target["people"])[1:], found["g1"][1:])
