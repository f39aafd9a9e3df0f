"""`score`, against sums by hand."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import magg
from tests.making import bags_of, blocks, box, checkerboard, raster, regions, untrained

RNG = np.random.default_rng(0)
TRUTH, PEOPLE = RNG.poisson(9, (8, 8)).astype(float), RNG.uniform(1, 3, (8, 8))
GUESS = TRUTH + RNG.normal(size=(8, 8))
MAPS = xr.Dataset({k: raster(GUESS + d) for k, d in {"mean": 0, "lower": -1, "upper": 1}.items()})
DISTRICTS = regions(checkerboard(2, 4), blocks(TRUTH, 4))
FLAT = PEOPLE * np.kron((blocks(TRUTH, 4) / blocks(PEOPLE, 4)).reshape(2, 2), np.ones((4, 4)))
TRACTS = regions(checkerboard(4, 2), blocks(TRUTH, 2))


@pytest.fixture(scope="module")
def bags():
    return bags_of(DISTRICTS, raster(GUESS), weights=raster(PEOPLE))


def test_cells_against_cells(bags):
    scores, miss = magg.score(MAPS, raster(TRUTH), bags), np.abs(GUESS - TRUTH)
    wanted = {"units": 64, "rmse": np.mean(miss**2) ** 0.5, "mae": miss.mean()}
    wanted |= {"bias": np.mean(GUESS - TRUTH), "misplaced": miss.sum() / 2 / TRUTH.sum()}
    wanted |= {
        "error_ratio": miss.mean() / np.abs(FLAT - TRUTH).mean(),
        "coverage": np.mean(miss <= 1),
    }
    wanted["interval_score"] = 2 + 40 * (miss - 1).clip(min=0).mean()
    assert scores.loc["map"].to_dict() == pytest.approx(wanted)


@pytest.mark.parametrize(
    "coarse", [TRACTS, TRACTS.to_crs(4326), raster(blocks(TRUTH, 2).reshape(4, 4), 2)]
)
def test_a_finer_result_is_added_up_and_its_limits_are_not(bags, coarse):
    scores = magg.score(MAPS, coarse, bags)
    assert_allclose(
        scores["mae"], [np.abs(blocks(m - TRUTH, 2)).mean() for m in (GUESS, FLAT)], 2e-3
    )
    assert "coverage" not in scores


@pytest.mark.parametrize("truth", [raster(TRUTH), TRACTS[::-1]])
def test_zones_against_cells_and_against_zones_in_another_order(bags, truth):
    mean = blocks(GUESS, 2)
    zones = TRACTS[["geometry"]].assign(mean=mean, lower=mean - 2, upper=mean + 2)
    miss, scores = np.abs(mean - TRACTS["y"]), magg.score(zones, truth, bags).loc["map"]
    assert_allclose(scores[["mae", "coverage"]], [miss.mean(), np.mean(miss <= 2)])


def test_points_have_their_cells_limits():
    bags = bags_of(DISTRICTS.assign(y=blocks(TRUTH, 4, np.mean)), raster(GUESS), kind="mean")
    points = regions([box(c, 0, c + 1, 1).centroid for c in range(8)], TRUTH[0])
    miss, scores = np.abs(GUESS - TRUTH)[0], magg.score(MAPS, points, bags).loc["map"]
    assert_allclose(scores[["mae", "coverage"]], [miss.mean(), np.mean(miss <= 1)])


def test_what_was_fitted_or_lies_outside_is_not_scored():
    bags = bags_of([DISTRICTS[:3], TRACTS[:1]], raster(GUESS))
    scores, kept = magg.score(MAPS, TRACTS, bags), [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13]
    flat = np.kron(blocks(TRUTH, 4).reshape(2, 2) / 4, np.ones((2, 2))).ravel()
    flat[[1, 4, 5]] = (DISTRICTS["y"][0] - TRACTS["y"][0]) / 3
    assert_allclose(
        scores.loc["flat map", ["units", "mae"]], [11, np.abs(flat - TRACTS["y"])[kept].mean()]
    )


@pytest.mark.slow
def test_a_model_is_mapped_on_the_truths_own_units():
    bags = bags_of(DISTRICTS, raster(GUESS), kind="total")
    model = untrained(bags)
    zones, maps = magg.estimate_zones(model, bags, TRACTS), magg.disaggregate(model, bags)
    for result, truth in (zones, TRACTS), (maps, raster(TRUTH)):
        assert_allclose(magg.score(model, truth, bags), magg.score(result, truth, bags))


@pytest.mark.parametrize(
    ("result", "truth", "words"),
    [
        (MAPS, DISTRICTS, "is one of them"),
        (MAPS, raster(-TRUTH), "a count from 0"),
        (MAPS, TRACTS.rename(columns={"y": "z"}), "Name the column"),
        (MAPS, TRACTS.set_geometry(TRACTS.translate(900)), "does not overlap"),
        (DISTRICTS.assign(mean=1), TRACTS, "not the result's zones"),
    ],
)
def test_what_is_refused(bags, result, truth, words):
    with pytest.raises(magg.InputError, match=words):
        magg.score(result, truth, bags)


def test_a_truth_in_other_units_is_a_caution(bags):
    with pytest.warns(magg.InputWarning, match="Check its units"):
        magg.score(MAPS, raster(TRUTH + 273), bags)
