"""Draws of several targets and times together, for ratios and for changes."""

import gpflow
import numpy as np
import pandas as pd
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

import magg
from magg.residual.bands import residual_correlations
from magg.simulate import field as smooth_field
from tests.making import blocks, box, checkerboard, raster, regions
from tests.reference import condition, matern32
from tests.zoo import eagerly


@pytest.mark.slow
def test_two_targets_are_drawn_as_exact_conditioning_has_them(rng):
    side, between = 12, np.array([[1, 0.9], [0.9, 1]])
    xy = np.indices((side, side))[::-1].reshape(2, -1).T
    K = np.kron(between, matern32(xy, xy, 3))
    cells = np.eye(side**2).reshape(-1, side, side)
    each = [blocks(cells, size, np.mean).T for size in (6, 4)]
    W = np.block([[each[0], 0 * each[0]], [0 * each[1], each[1]]])
    y, ones = W @ np.linalg.cholesky(K) @ rng.normal(size=len(K)), raster(np.ones((side, side)))
    frames = (
        regions(checkerboard(2, 6)).assign(a=y[:4]),
        regions(checkerboard(3, 4)).assign(b=y[4:]),
    )
    pairs = zip(frames, "ab", strict=True)
    bags = magg.stack(*(magg.read_bags(f, weights=ones, response=n, kind="mean") for f, n in pairs))
    targets = magg.kernels.Targets(["a", "b"], [2])
    targets.angles.assign(np.full(targets.angles.shape, np.arccos(0.9)))
    assert_allclose(targets(bags.means()[[0, -1]]), between, atol=1e-6)
    kernel = gpk.Matern32(lengthscales=3, active_dims=[0, 1]) * targets
    units = magg.Scaling(np.append(bags.means()[0, :2], 0), np.ones(3))
    noise = {name: gpflow.likelihoods.Gaussian(1e-4) for name in "ab"}
    model = magg.AggregatedGPR(bags, kernel, noise, scaling=units)
    difference = np.hstack([np.eye(side**2), -np.eye(side**2)])
    covariance = difference @ condition(K, W, y, 1e-4)[2] @ difference.T

    draws = magg.sample_maps(model, bags, 1500)
    assert draws.dims == ("draw", "target", "y", "x")
    assert draws.rio.crs.to_epsg() == 3035
    found = (draws.sel(target="a") - draws.sel(target="b")).var("draw").to_numpy().ravel()
    assert_allclose(found, np.diag(covariance), rtol=0.15)
    assert found.mean() < 0.3 * float(draws.var("draw").sum("target").mean())

    zones = magg.sample_zones(model, bags, regions([box(2, 2, 5, 7)]), 1500)
    assert zones.dims == ("draw", "target", "zone")
    inside = cells[:, 2:7, 2:5].mean(axis=(1, 2))
    assert float(zones.diff("target").var()) == pytest.approx(
        inside @ covariance @ inside, rel=0.15
    )


def fitted_draws(bags, kernel):
    """Of the cells, and of zones of 2 x 2."""
    model, zones = magg.default_model(bags, kernel=kernel), regions(checkerboard(20, 2))
    with eagerly():
        magg.fit(model, bags, progress=False, steps=25)
    return magg.sample_maps(model, bags, 100), magg.sample_zones(model, bags, zones, 100)


@pytest.mark.slow
@pytest.mark.parametrize("lasting", [True, False])
def test_the_interval_of_a_change_holds_whether_or_not_the_scatter_lasts(rng, lasting):
    v, years = smooth_field(40, 3, rng), (2000, 2001)
    scatter = rng.gamma(2, 0.5, (2, 40, 40))[[0, 0 if lasting else 1]]
    truth = rng.poisson(300 * np.exp(0.5 * v) * scatter * np.array([1, 1.2])[:, None, None])
    pairs = zip(years, blocks(truth, 4), strict=True)
    frame = pd.concat([regions(checkerboard(10, 4), y).assign(year=year) for year, y in pairs])
    options = {"id": "id", "response": "y", "kind": "count", "time": "year"}
    bags = magg.read_bags(frame.iloc[rng.permutation(200)], {"v": raster(v)}, **options)
    correlation = residual_correlations([bags.select(time=year) for year in years])[0, 1]
    assert correlation == pytest.approx(1.0 * lasting, abs=0.25)
    kernel = gpk.Linear(active_dims=[0]) + gpk.Constant() + gpk.Linear(active_dims=[3])
    maps, zones = fitted_draws(bags, kernel)
    for draws, real in (maps, truth), (zones, blocks(truth, 2)):
        lower, upper = np.quantile(draws[:, 1].data - draws[:, 0].data, [0.05, 0.95], axis=0)
        change = real[1] - real[0]
        assert 0.82 < np.mean((lower <= change) & (change <= upper)) < 0.97
        assert np.mean(upper - lower) < 5 * change.std()
    assert_allclose(blocks(maps.to_numpy(), 4)[0], blocks(truth, 4))


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_the_interval_of_cases_for_each_person_holds(rng, shared):
    v, scatter = smooth_field(40, 3, rng), rng.gamma(2, 0.5, (2, 40, 40))[[0, 0 if shared else 1]]
    truth = rng.poisson(2000 * np.array([np.exp(0.5 * v), 0.2 * np.exp(0.2 * v)]) * (0.1 + scatter))
    people, cases = blocks(truth, 4)
    frame = regions(checkerboard(10, 4)).assign(people=people, cases=cases)
    bags = magg.read_bags(frame, {"v": raster(v)}, response=["people", "cases"], kind="count")
    targets = magg.kernels.Targets(["people", "cases"], [3])
    kernel = (gpk.Linear(active_dims=[0]) + gpk.Constant()) * targets
    maps, zones = fitted_draws(bags, kernel)
    for draws, real in (maps, truth), (zones, blocks(truth, 2)):
        ratio = draws.sel(target="cases") / draws.sel(target="people").clip(min=1)
        lower, upper = np.quantile(ratio, [0.05, 0.95], axis=0)
        real = real[1] / real[0]
        assert np.mean((lower <= real) & (real <= upper)) > 0.85
        # Independent scatter would make the first several times as wide as the ratios' own spread.
        assert np.median(upper - lower) < np.ptp(np.quantile(real, [0.05, 0.95]))
