"""Noisy values and ranges in draws, against dense algebra, enumeration and a known truth."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats

import magg
from magg import Observations
from magg.maps.conservation import Conservation
from magg.simulate import field
from tests.making import bags_of, blocks, checkerboard, raster, regions

pytestmark = pytest.mark.filterwarnings("ignore::magg.InputWarning")
NESTED = sparse.csr_array(np.vstack([np.ones(4), np.eye(4)[:3]]))  # a whole, and three of its parts


def adjusted(bags, members, amounts, pinned=False):
    adjustment = Conservation(bags, members, pinned, [1]).of_draws(
        np.ones(len(amounts)), amounts.copy()
    )
    return adjustment.apply(amounts, np.arange(len(amounts)))


def test_noisy_parts_of_an_exact_whole_have_the_dense_posterior(rng):
    y, errors = np.array([20.0, 7, 1, 6]), np.array([0, 0.5, 3, 0])
    bags = magg.BagData.from_arrays([[0.0]] * 4, y, kind="total", standard_error=errors)
    mean, sd = np.array([4.0, 3, 5, 6]), np.array([1.0, 2, 1.5, 3])
    amounts = np.tile(mean[:, None, None], (1, 2, 40_000))
    amounts[:, 1] += sd[:, None] * rng.normal(size=(4, 40_000))
    smooth, real = adjusted(bags, NESTED, amounts).swapaxes(0, 1)
    M, V = NESTED.toarray(), np.diag(sd**2)
    gain = V @ M.T @ np.linalg.inv(M @ V @ M.T + np.diag(errors**2))
    assert_allclose(smooth[:, 0], mean + gain @ (y - M @ mean), atol=0.02)
    assert_allclose(np.cov(real), V - gain @ M @ V, atol=0.05)
    assert_allclose((M @ real)[[0, 3]].T - [20, 6], 0, atol=1e-9)
    assert_allclose((M @ adjusted(bags, NESTED, amounts, pinned=True)[:, 1]).T - y, 0, atol=1e-9)


def test_ranges_under_a_total_are_near_the_enumerated_posterior():
    ranges, rates = np.array([[np.nan] * 2, [1, 4], [1, 4], [1, 4]]), np.array([0.5, 2, 5])
    bags = magg.BagData.from_arrays([[0.0]] * 4, [8, *[np.nan] * 3], kind="count", ranges=ranges)
    smooth, real = adjusted(
        bags, NESTED[:, :3], np.tile(rates[:, None, None], (1, 2, 4000))
    ).swapaxes(0, 1)
    ways = np.array([way for way in product(range(1, 5), repeat=3) if sum(way) == 8])
    chances = stats.poisson.pmf(ways, rates).prod(axis=1)
    mean = np.average(ways, 0, chances)
    assert {*map(tuple, real.T.round(6))} <= {*map(tuple, ways)}
    assert_allclose([smooth[:, 0], real.mean(axis=1)], [mean, mean], atol=0.15)
    assert_allclose(real.std(axis=1), np.average((ways - mean) ** 2, 0, chances) ** 0.5, atol=0.15)


def test_a_small_rest_of_a_large_whole_is_met_at_once():
    bags = magg.BagData.from_arrays([[0.0]] * 4, [1e7 + 3, 5e6, 3e6, 2e6], kind="count")
    assert_allclose(adjusted(bags, NESTED, np.ones((4, 2, 2)))[:, 0, 0], [5e6, 3e6, 2e6, 3])


def test_a_counts_standard_error_adds_to_its_variance():
    import gpflow

    bags = magg.BagData.from_arrays([[0.0]] * 2, [100, 100], kind="count", standard_error=[0, 30])
    kernel, poisson = gpflow.kernels.Constant(1e-6), gpflow.likelihoods.Poisson()
    model = magg.MVBAgg(kernel, poisson, [[0.0]], scaling=magg.Scaling(shift=np.log(100)))
    table = model.predict_bags(bags)
    assert_allclose([table["mean"], table["sd"] ** 2], [[100, 100], [100, 1000]], rtol=1e-3)


def landscape(kind, rng):
    """Return a covariate, the truth of 144 tracts, and 9 districts."""
    v = field(36, 3, rng)
    f = (
        0.5 * v
        + 0.4 * field(36, 2, rng)
        + 0.4 * np.kron(rng.normal(size=(12, 12)), np.ones((3, 3)))
    )
    truth = {"count": rng.poisson(8 * np.exp(f)), "proportion": 1 / (1 + np.exp(1 - f))}.get(
        kind, f
    )
    how = np.sum if kind in ("count", "total") else np.mean
    tracts = regions(checkerboard(12, 3), blocks(truth, 3, how).astype(float))
    return raster(v), tracts, regions(checkerboard(3, 12), blocks(truth, 12, how))


def fitted(bags):
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "total", "mean", "proportion"])
def test_exact_districts_are_met_and_noisy_tracts_are_not_pinned(kind, rng, tmp_path):
    v, tracts, districts = landscape(kind, rng)
    error, seen = tracts["y"].std() / 4, np.arange(144) % 2 == 0
    survey = tracts[seen].assign(se=error, y=tracts["y"][seen] + error * rng.normal(size=72))
    survey["y"] = survey["y"].clip(*magg.kinds.KINDS[kind].level_range)
    bags = bags_of([districts, Observations(survey, standard_error="se")], v, kind=kind)
    magg.save(fitted(bags), tmp_path / "m.magg"), magg.save(bags, tmp_path / "b.magg")
    model, bags = magg.load(tmp_path / "m.magg"), magg.load(tmp_path / "b.magg")
    draws, how = (
        magg.sample_maps(model, bags, 50).data,
        np.sum if kind in ("count", "total") else np.mean,
    )
    assert_allclose(blocks(draws, 12, how), np.tile(districts["y"], (50, 1)), atol=1e-6)
    assert kind != "count" or np.allclose(draws, draws.round())
    zones = magg.estimate_zones(model, bags, tracts[["geometry"]])
    assert 0.6 * error < zones["sd"][seen].median() < error
    assert tracts["y"].between(zones["lower"], zones["upper"])[seen].mean() > 0.87
    assert (zones["mean"] - tracts["y"])[seen].std() < (survey["y"] - tracts["y"]).std()
    maps = magg.disaggregate(model, bags)
    assert_allclose(maps["region_value"][:9], districts["y"], atol=1e-6)
    assert_allclose(blocks(maps["mean"].data, 3, how)[seen], zones["mean"][seen], atol=0.2 * error)


@pytest.mark.slow
@pytest.mark.parametrize("with_totals", [False, True])
def test_no_estimate_limit_or_draw_leaves_its_range(rng, with_totals):
    v = field(36, 3, rng)
    truth = rng.poisson(0.5 * np.exp(0.7 * v + 0.5 * field(36, 2, rng)))
    counts, districts = blocks(truth, 3), regions(checkerboard(3, 12), blocks(truth, 12))
    hidden = (counts > 0) & (counts < 5)
    tracts = regions(checkerboard(12, 3), np.where(hidden, "<5", counts.astype(str)))
    bags = bags_of([tracts, *[districts] * with_totals], raster(v))
    model = fitted(bags)
    draws, maps = magg.sample_maps(model, bags, 60).data, magg.disaggregate(model, bags)
    zones = magg.estimate_zones(model, bags, tracts[["geometry"]])
    by_tract = blocks(draws, 3).round(6)
    assert set(by_tract[:, hidden].ravel()) == {1, 2, 3, 4}
    assert_array_equal(by_tract[:, ~hidden], np.tile(counts[~hidden], (60, 1)))
    for table in zones[hidden], model.predict_bags(bags)[:144][hidden]:
        assert table[["mean", "lower", "upper"]].stack().between(1, 4).all()
        assert table["mean"].sum() == pytest.approx(counts[hidden].sum(), rel=0.12)
    assert maps["region_value"][:144][hidden].to_series().between(1, 4).all()
    assert blocks(maps["upper"].data, 3, np.max)[hidden].max() <= 4
    assert ((zones["lower"] <= counts) & (counts <= zones["upper"]))[hidden].mean() > 0.9
    if with_totals:
        assert_allclose(blocks(draws, 12), np.tile(districts["y"], (60, 1)))
        assert_allclose(blocks(maps["mean"].data, 12), districts["y"], rtol=1e-6)
