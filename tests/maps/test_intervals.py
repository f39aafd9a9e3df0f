"""Do 95% intervals hold simulated cells? For every kind, neither too seldom nor too often."""

import gpflow
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import magg
from magg.simulate import field as smooth_field
from tests.making import bags_of, blocks, checkerboard, raster, regions

SIDE, REGION = 60, 5
SQUARES = checkerboard(SIDE // REGION, REGION)
V = smooth_field(SIDE, 3, np.random.default_rng(0))


def line():
    return gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Constant()


def held(truth, y, kind, kernel=None, **options):
    frame = regions(SQUARES, y).assign(n=2000)
    bags = bags_of(frame, {"v": raster(V)}, kind=kind, **options)
    magg.fit(model := magg.default_model(bags, kernel=kernel), bags, progress=False)
    maps = magg.disaggregate(model, bags)
    return float(((maps["lower"] <= truth) & (truth <= maps["upper"])).mean())


@pytest.mark.slow
def test_counts(rng):
    truth = rng.poisson(100 * np.exp(0.7 * V) * rng.gamma(4, 0.25, V.shape))
    assert 0.9 < held(truth, blocks(truth, REGION), "count", line()) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "total"])
def test_means_and_totals(rng, kind):
    truth = 10 + 2 * V + rng.normal(0, 0.7, V.shape)
    y = blocks(truth, REGION, np.mean if kind == "mean" else np.sum)
    kernel = line() + gpflow.kernels.White(0.1)
    model = magg.AggregatedGPR(bags := bags_of(regions(SQUARES, y), raster(V), kind=kind), kernel)
    model.likelihood.variance.assign(2e-6)  # the regions are known exactly
    gpflow.set_trainable(model.likelihood, False)
    magg.fit(model, progress=False)
    maps = magg.disaggregate(model, bags)
    assert 0.92 < float(((maps["lower"] <= truth) & (truth <= maps["upper"])).mean()) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize(("size", "trials"), [(5, None), (60, None), (5, "n")])
def test_proportions(rng, size, trials):
    """The regions' Beta scale is 25 times the cells' `size`, and far from where it starts."""
    chance = special.expit(0.7 * V - 0.5)
    truth = rng.beta(size * chance, size * (1 - chance))
    y = blocks(truth, REGION, np.mean)
    y = rng.binomial(2000, y) / 2000 if trials else y
    assert 0.9 < held(truth, y, "proportion", line(), trials=trials) < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("trials", [None, "n"])
def test_a_cell_that_is_a_region_scatters_as_much_as_the_others_do(rng, trials):
    """Each region is one cell, and half of them are to be predicted."""
    truth = rng.beta(0.3 * 20, 0.7 * 20, 400)
    y = np.where(np.arange(400) % 2, np.nan, truth)
    frame = regions(checkerboard(20, 1), y).assign(n=10**9)
    bags = bags_of(frame, raster(V[:20, :20]), kind="proportion", trials=trials)
    model = magg.default_model(bags, kernel=gpflow.kernels.Constant())
    magg.fit(model, bags, steps=50, progress=False)
    maps = magg.disaggregate(model, bags)[["mean", "sd"]].to_array().to_numpy().reshape(2, -1)
    assert_allclose(maps[0, ::2], truth[::2], atol=1e-6)
    assert_allclose(maps[1, ::2], 0, atol=1e-6)
    assert maps[0, 1::2].mean() == pytest.approx(0.3, abs=0.02)
    assert np.mean(maps[1, 1::2] ** 2) == pytest.approx(0.21 / 21, rel=0.3)
