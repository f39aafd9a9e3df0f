"""Samples of hyperparameters, carried into predictions, maps, zones and draws."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import kernels as gpk, likelihoods as gpl
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import magg
from tests.making import checkerboard, regions
from tests.own.test_contract import HEIGHT, XY, bags_of, fixed, pixels_of
from tests.reference import condition, matern32, se

LENGTHS, LEVELS = [80.0, 300.0, 2000.0], [[17.0], [19.0], [22.0]]


def sampled():
    kernel = gpk.RBF(4.0, active_dims=HEIGHT) + gpk.Matern32(0.2, 6.0, active_dims=XY)
    bags, level = bags_of(), gpflow.functions.Constant()
    units = magg.Scaling.of(bags)
    model = magg.AggregatedGPR(bags, kernel, gpl.Gaussian(0.05), mean_function=level, scaling=units)
    return model, magg.SampledGPR(
        model, [LENGTHS, LEVELS], [kernel.kernels[0].lengthscales, level.c]
    )


def mixture(A):
    """The mean and sd of A f, by the dense sum."""
    X, W = pixels_of(bags_of())
    field, each = matern32(X[:, XY], X[:, XY], 6, 0.2), []
    for length, level in zip(LENGTHS, LEVELS, strict=True):
        K = se(X[:, :1], X[:, :1], length, 4) + field
        _, mean, covariance = condition(K, W, bags_of().y, 0.05, level[0])
        each.append([A @ mean, np.diag(A @ covariance @ A.T)])
    means, variances = np.swapaxes(each, 0, 1)
    return means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))


@pytest.mark.slow
def test_all_that_it_gives_is_the_mixtures(tmp_path):
    (model, mixed), bags = sampled(), bags_of()
    X, W = pixels_of(bags)
    (mean, sd), before = mixture(np.eye(len(X))), model.predict_f(X)
    assert_allclose(np.squeeze(mixed.predict_f(X)), [mean, sd**2], atol=0.01)
    assert_allclose(mixed.predict_bags(bags, noise=False)[["mean", "sd"]].T, mixture(W), atol=0.01)
    row, column = (np.unique(z, return_inverse=True)[1] for z in (-X[:, 3], X[:, 2]))
    maps = magg.disaggregate(mixed, bags, conserve=False, draws=3000)
    assert_allclose(maps["mean"].to_numpy()[row, column], mean, atol=0.01)
    assert_allclose(maps["sd"].to_numpy()[row, column], sd, rtol=0.08)
    draws = magg.sample_maps(mixed, bags, 3000, conserve=False).to_numpy()[:, row, column]
    assert_allclose([draws.mean(axis=0), draws.std(axis=0)], [mean, sd], atol=0.1, rtol=0.01)
    zones = magg.estimate_zones(
        mixed, bags, regions(checkerboard(2, 6)), conserve=False, draws=3000
    )
    A = np.equal.outer(np.arange(4), row // 6 * 2 + column // 6) / 36
    assert_allclose(zones[["mean", "sd"]].T, mixture(A), atol=0.015)
    assert_array_equal(model.predict_f(X), before)
    magg.save(mixed, tmp_path / "model")
    assert_allclose(magg.load(tmp_path / "model").predict_f(X), mixed.predict_f(X))


@pytest.mark.slow
def test_the_default_models_map_keeps_its_residual_and_its_totals(short_chains):
    bags = magg.simulate.example_bags()
    model = magg.simulate.example_model()
    same = [np.array([one.numpy()] * 3) for one in model.trainable_parameters]
    maps = [magg.disaggregate(one, bags) for one in (model, magg.SampledGPR(model, same))]
    assert_allclose(maps[1]["mean"], maps[0]["mean"], atol=0.03)
    assert float(maps[1]["sd"].mean() / maps[0]["sd"].mean()) == pytest.approx(1, abs=0.05)
    assert_allclose(maps[1]["region_value"], bags.y, rtol=1e-5)


@pytest.mark.slow
def test_gpflows_hmc_gives_the_posterior_that_quadrature_does():
    bags, kernel = bags_of(), gpk.RBF(4.0, 300.0, active_dims=HEIGHT)
    noise, prior = fixed(gpl.Gaussian(0.05)), stats.lognorm(1, scale=300)
    kernel.lengthscales.prior = tfp.distributions.LogNormal(np.log(300), np.float64(1))
    fixed(kernel.variance)
    model = magg.AggregatedGPR(bags, kernel, noise, scaling=magg.Scaling.of(bags))
    helper = gpflow.optimizers.SamplingHelper(
        model.log_posterior_density, model.trainable_parameters
    )
    hmc = tfp.mcmc.HamiltonianMonteCarlo(helper.target_log_prob_fn, 0.5, 5)
    run = tf.function(
        lambda: tfp.mcmc.sample_chain(600, helper.current_state, kernel=hmc, trace_fn=None, seed=0),
        autograph=False,
    )
    mixed = magg.SampledGPR(model, helper.convert_to_constrained_values(run()), count=100)
    (X, W), lengths = pixels_of(bags), np.geomspace(10, 2e4, 80)
    each = [
        condition(se(X[:, :1], X[:, :1], h, 4), W, bags.y, 0.05, bags.y.mean()) for h in lengths
    ]
    weights = special.softmax([one[0] for one in each] + prior.logpdf(lengths) + np.log(lengths))
    mean = weights @ [one[1] for one in each]
    variance = weights @ [np.diag(one[2]) + (one[1] - mean) ** 2 for one in each]
    found = np.squeeze(mixed.predict_f(X))
    assert np.abs((found[0] - mean) / variance**0.5).max() < 0.3
    assert np.mean(found[1] ** 0.5 / variance**0.5) == pytest.approx(1, abs=0.2)


def test_samples_that_are_not_the_parameters_are_refused():
    model, mixed = sampled()
    length, other = model.kernel.kernels[0].lengthscales, magg.MVBAgg(gpk.RBF(), gpl.Gaussian())
    attempts = {
        "constrained values": lambda: magg.SampledGPR(model, [[0.3, -0.2]], [length]),
        "samples of 1 parameters": lambda: magg.SampledGPR(model, [LENGTHS]),
        "model's own": lambda: magg.SampledGPR(model, [LENGTHS], [other.kernel.variance]),
        "first axis": lambda: magg.SampledGPR(model, [300.0], [length]),
        "Give an AggregatedGPR": lambda: magg.SampledGPR(other, [LENGTHS]),
        "then sample that": lambda: magg.fit(mixed, bags_of()),
    }
    for message, attempt in attempts.items():
        with pytest.raises(magg.InputError, match=message):
            attempt()
