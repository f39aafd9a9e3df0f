"""Maps of counts and proportions, against a known truth."""

import gpflow
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import special

import magg
from magg.simulate import field as smooth_field
from tests.making import blocks, box, checkerboard, raster, regions

SIDE, REGION = 60, 6
SQUARES = checkerboard(SIDE // REGION, REGION)
FIELD = smooth_field(SIDE, 3, np.random.default_rng(0))


def fitted(frame, kind="count", likelihood=None, **options):
    bags = magg.read_bags(frame, {"v": raster(FIELD)}, id="id", response="y", kind=kind, **options)
    kernel = gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Constant()
    model = magg.default_model(bags, kernel=kernel, likelihood=likelihood)
    magg.fit(model, bags)
    return model, bags


@pytest.fixture(scope="module")
def people():
    rng, rate = np.random.default_rng(1), 40 * np.exp(FIELD)
    truth = rng.poisson(rate * rng.gamma(2, 0.5, rate.shape))
    y = blocks(truth, REGION).astype(float)
    y[[0, 1]] = np.nan, 0
    return truth, rate, *fitted(regions(SQUARES, y))


@pytest.mark.slow
def test_the_map_adds_up_and_its_intervals_hold_the_real_cells(people):
    truth, rate, model, bags = people
    maps = magg.disaggregate(model, bags)
    assert_allclose(blocks(maps["mean"], REGION)[1:], bags.y[1:])
    assert_allclose(maps["region_value"][1:], bags.y[1:])
    assert blocks(maps["mean"], REGION)[0] == pytest.approx(blocks(rate, REGION)[0], rel=0.15)
    assert (
        (maps["lower"] >= 0) & (maps["lower"] <= maps["mean"]) & (maps["mean"] <= maps["upper"])
    ).all()
    assert maps["upper"][:REGION, REGION : 2 * REGION].max() == 0
    assert 0.9 < ((maps["lower"] <= truth) & (truth <= maps["upper"])).mean() < 0.995
    assert ((maps["surface_lower"] <= truth) & (truth <= maps["surface_upper"])).mean() < 0.4
    luck = blocks(truth, REGION) / blocks(rate, REGION)
    expected = rate * np.kron(luck.reshape(10, 10), np.ones((REGION, REGION)))
    assert ((maps["surface_lower"] <= expected) & (expected <= maps["surface_upper"]))[
        REGION:
    ].mean() > 0.9
    assert np.median(np.abs(np.log(maps["mean"].values[REGION:] / rate[REGION:]))) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("conserve", [True, False])
def test_samples_are_whole_and_agree_with_the_maps_moments(people, conserve):
    *_, model, bags = people
    samples = magg.sample_maps(model, bags, 1500, conserve=conserve, resolution=2).values
    maps = magg.disaggregate(model, bags, conserve=conserve, resolution=2)
    assert samples.min() >= 0
    assert_allclose(samples, samples.round(), atol=1e-6)
    assert (np.abs(blocks(samples, 3)[:, 1:] - bags.y[1:]).max() < 1e-6) == conserve
    assert np.median(np.abs(samples.mean(0) / maps["mean"] - 1).values[3:]) < 0.02
    assert np.median(np.abs(samples.std(0) / maps["sd"] - 1).values[3:]) < 0.05


@pytest.mark.slow
def test_scatter_does_not_depend_on_the_grid_it_was_drawn_on(people):
    *_, model, bags = people
    fine = blocks(magg.sample_maps(model, bags, 1000).values, 3).std(0)
    coarse = magg.disaggregate(model, bags, grid=raster(np.zeros((20, 20)), size=3))[
        "sd"
    ].values.ravel()
    zones = magg.estimate_zones(model, bags, regions(checkerboard(20, 3)[100:140]))
    assert np.median(fine[40:] / coarse[40:]) == pytest.approx(1, abs=0.05)
    assert np.median(zones["sd"] / coarse[100:140]) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_nested_and_overlapping_regions_all_add_up(people):
    truth, _, model, _ = people
    shapes = [box(0, 0, 30, 30), box(0, 0, 12, 12), box(24, 24, 42, 42), box(12, 0, 30, 30)]
    windows = [np.s_[:30, :30], np.s_[:12, :12], np.s_[24:42, 24:42], np.s_[:30, 12:30]]
    frame = regions(shapes, [truth[w].sum() for w in windows])
    options = {"id": "id", "response": "y", "kind": "count"}
    bags = magg.read_bags(frame, {"v": raster(FIELD)}, **options)
    mean = magg.disaggregate(model, bags, grid=raster(FIELD))["mean"].values
    assert_allclose([mean[w].sum() for w in windows], bags.y, rtol=1e-6)
    frame.loc[1, "y"] = 10 * frame.y[0]
    with pytest.warns(magg.InputWarning, match="disagree"):
        magg.disaggregate(model, magg.read_bags(frame, {"v": raster(FIELD)}, **options))


@pytest.mark.slow
def test_exposure_gives_counts_and_rates(rng):
    exposure = rng.gamma(1, 5e3, FIELD.shape) * (rng.random(FIELD.shape) > 0.1)
    rate = 0.01 * np.exp(0.7 * FIELD)
    frame = regions(SQUARES, rng.poisson(blocks(rate * exposure, REGION)) + 0.25)
    model, bags = fitted(frame, likelihood=magg.likelihoods.Poisson(), weights=raster(exposure))
    maps = magg.disaggregate(model, bags, conserve=False)
    # The model allows for a residual, so it follows a little of the regions' Poisson noise.
    assert np.sqrt(np.mean((maps["rate"] / rate - 1) ** 2)) < 0.5 * np.mean(1 / bags.y) ** 0.5
    assert_allclose(maps["rate"], rate, rtol=0.06)
    assert_allclose(maps["mean"], maps["rate"] * exposure)
    latent = magg.disaggregate(model, bags, latent=True)
    assert_allclose(latent["mean"], np.log(rate), atol=0.06)
    assert ((latent["lower"] < np.log(rate)) & (np.log(rate) < latent["upper"])).mean() > 0.95
    assert_allclose(blocks(magg.sample_maps(model, bags, 3), REGION), [bags.y] * 3)


@pytest.mark.slow
def test_proportions_stay_between_0_and_1_and_average_to_the_observations(rng):
    truth = special.expit(2 * FIELD)
    y = rng.binomial(300, blocks(truth, REGION, np.mean)) / 300
    y[[np.argmin(y), np.argmax(y)]] = 0, 1
    model, bags = fitted(regions(SQUARES, y).assign(n=300), "proportion", trials="n")
    maps, samples = magg.disaggregate(model, bags), magg.sample_maps(model, bags, 20).values
    assert_allclose(blocks(maps["mean"], REGION, np.mean), y, atol=1e-9)
    assert_allclose(blocks(samples, REGION, np.mean), [y] * 20, atol=1e-9)
    for values in (samples, maps["lower"], maps["upper"]):
        assert -1e-12 <= values.min() <= values.max() <= 1 + 1e-12
    assert np.abs(maps["mean"] - truth).mean() < 0.03


@pytest.mark.slow
def test_points_and_polygons_inform_one_surface(rng):
    """Two wide regions cannot tell the slope; a few points can."""
    truth = 3 + 2 * FIELD
    cells = rng.integers(0, SIDE, (12, 2))
    points = [shapely.centroid(box(c, r, c + 1, r + 1)) for r, c in cells]
    frame = regions(
        [box(0, 0, 60, 30), box(0, 30, 60, 60), *points],
        [truth[:30].mean(), truth[30:].mean(), *truth[tuple(cells.T)]],
    )
    model, bags = fitted(frame, "mean")
    maps = magg.disaggregate(model, bags)
    assert_allclose(maps["mean"], truth, atol=0.05)
    assert_allclose(maps["mean"][:30].mean(), frame.y[0])
    with pytest.raises(magg.InputError, match="no area"):
        fitted(frame, "count")


@pytest.mark.slow
def test_shares_add_up_with_small_steps_even_where_neighbours_disagree():
    y = 0.5 + 0.15 * (-1.0) ** np.add.outer(range(4), range(4)).ravel()
    frame = regions(checkerboard(4, 8), y).assign(n=1e5)
    options = {"id": "id", "response": "y", "kind": "proportion", "trials": "n"}
    bags = magg.read_bags(frame, weights=raster(np.ones((32, 32))), **options)
    magg.fit(model := magg.default_model(bags), bags, steps=25, progress=False)
    mean = magg.disaggregate(model, bags)["mean"].to_numpy()
    assert_allclose(blocks(mean, 8, np.mean), y, atol=1e-5)
    assert np.abs(np.diff(mean, axis=1))[:, 7::8].mean() < 0.9 * 0.3  # a flat map's step is 0.3


@pytest.mark.slow
def test_the_cells_of_very_large_regions_have_intervals_that_hold(rng):
    """Were a region's residual the sum of its pixels' own, each would be almost surely empty."""
    v = smooth_field(600, 10, rng)
    truth = rng.poisson(
        20 * np.exp(0.5 * v + sum(0.25 * smooth_field(600, h, rng) for h in (0.7, 2, 8, 30, 100)))
    )
    bags = magg.read_bags(
        regions(checkerboard(6, 100), blocks(truth, 100)), raster(v), response="y", kind="count"
    )
    magg.fit(model := magg.default_model(bags), bags)
    maps = magg.disaggregate(model, bags, draws=100)
    assert ((maps["lower"] <= truth) & (truth <= maps["upper"])).mean() > 0.9
    error = np.sqrt(np.mean((maps["mean"].to_numpy() - truth) ** 2))
    assert 0.75 < np.sqrt(np.mean(maps["sd"].to_numpy() ** 2)) / error < 1.5
