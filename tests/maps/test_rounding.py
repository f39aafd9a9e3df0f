"""Whole numbers that keep every total."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.maps.rounding import controlled_rounding
from tests.compositions.town import Town, fitted
from tests.making import blocks, voronoi


@pytest.mark.parametrize("seed", range(20))
def test_each_entry_and_each_sum_goes_to_a_neighbouring_whole_number(seed):
    rng = np.random.default_rng(seed)
    row, column = rng.integers(0, [[rng.integers(1, 60)], [12]], (2, 200))
    amounts, block = rng.gamma(0.3, 3, 200), np.arange(12) // 4
    amounts *= (np.ceil(sums := np.bincount(block[column], amounts)) / sums)[block[column]]
    whole = controlled_rounding(amounts, row, column, block, rng)
    assert (whole % 1 == 0).all()
    for group in np.arange(200), row, column:
        assert np.abs(np.bincount(group, whole - amounts)).max() < 1
    assert_allclose(np.bincount(block[column], whole - amounts), 0, atol=1e-9)


def test_small_amounts_are_not_lost_to_the_large():
    amounts = np.repeat([0.01, 0.4], 1000)
    whole = controlled_rounding(amounts, np.arange(2000), np.zeros(2000, int))
    assert_allclose(whole.reshape(2, -1).sum(axis=1), [10, 400], atol=1)


def test_many_amounts_near_0_do_not_cost_a_total_a_unit():
    amounts = np.tile(np.append(np.full(4000, 5e-4), [0.6] * 5), 2)
    column = np.repeat([0, 1], 4005)
    assert [*np.bincount(column, controlled_rounding(amounts, np.arange(8010), column))] == [5, 5]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::magg.InputWarning")
def test_cells_and_zones_keep_exact_totals_over_suppressed_ones(rng, short_chains, monkeypatch):
    town = Town.simulated((1, 0), [-4.5, 0])
    small = town.table(2).assign(g0=lambda t: t["g0"].astype(str).where(t["g0"] > 4, "<5"))
    bags = town.bags([town.table(), small], response="g0", kind="count", weights=None)
    model = fitted(bags, steps=10)
    monkeypatch.setattr("magg.geometry.tiles._CELLS", 7)
    maps = magg.disaggregate(model, bags, whole_numbers=True, draws=20)
    assert (abs(maps["whole"] - maps["mean"]) < 1).all()
    assert (blocks(maps["whole"], 4) == blocks(town.counts[0], 4)).all()
    truth, whole = blocks(town.counts[0], 2), blocks(maps["whole"], 2)
    assert np.where(truth > 4, whole == truth, whole <= 4).all()
    zones = magg.estimate_zones(model, bags, voronoi(40, 24, rng), whole_numbers=True, draws=20)
    assert (zones["whole"] % 1 == 0).all()
    assert (abs(zones["whole"] - zones["mean"]) < 1).all()
    assert zones["whole"].sum() == truth.sum()
