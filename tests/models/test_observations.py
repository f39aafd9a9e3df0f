"""Maps follow the likelihood's own link, or refuse it by name."""

from dataclasses import replace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import likelihoods as gpl
from numpy.testing import assert_allclose
from scipy import special

import magg
from magg.simulate import field as smooth_field
from tests.making import bags_of, blocks, checkerboard, raster, regions

V = smooth_field(30, 2, np.random.default_rng(0))
CHANCE = special.ndtr(0.8 * V - 0.8)


def model_of(y, kind, likelihood, **options):
    bags = bags_of(regions(checkerboard(6, 5), y), raster(V), kind=kind)
    kernel = gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Constant()
    return magg.MVBAgg(kernel, likelihood, **options), bags


@pytest.mark.slow
def test_a_stock_beta_recovers_a_probit_surface():
    model, bags = model_of(blocks(CHANCE, 5, np.mean), "proportion", gpl.Beta(scale=500.0))
    magg.fit(model, bags, progress=False, steps=100)
    assert_allclose(magg.disaggregate(model, bags, conserve=False)["mean"], CHANCE, atol=0.015)
    assert magg.plots.effect(magg.effect(model, bags, "covariate1")).get_yscale() == "linear"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "likelihood"),
    [
        ("proportion", gpl.Bernoulli),
        ("proportion", lambda: gpl.Bernoulli(tf.sigmoid)),
        ("count", lambda: gpl.Poisson(binsize=3.0)),
        ("count", lambda: gpl.Gamma(shape=4.0)),
    ],
)
def test_the_map_averages_to_what_the_likelihood_predicts(rng, kind, likelihood):
    y = np.arange(36) % 3 == 0 if kind == "proportion" else np.full(36, 50)
    model, bags = model_of(1.0 * y, kind, likelihood())
    model.scaling = magg.Scaling.of(bags)
    model.place(Z := magg.inducing_points(bags, model.kernel))
    size = sum(map(len, Z))
    model.place(Z, 0.3 * rng.normal(size=(size, 1)), 0.01 * np.eye(size)[None])
    mapped = magg.disaggregate(model, replace(bags, y=np.nan * bags.y))["region_value"]
    assert_allclose(mapped, model.predict_bags(bags)["mean"], rtol=2e-3)


@pytest.mark.parametrize(
    ("kind", "likelihood", "message"),
    [
        ("mean", gpl.Bernoulli, 'Bernoulli likelihood has the probit link.*kind "proportion"'),
        ("mean", gpl.Gamma, 'Gamma likelihood has the log link.*kind "count"'),
        ("total", gpl.Exponential, "Exponential likelihood has the log link"),
        ("count", gpl.Beta, "Beta likelihood has the probit link"),
    ],
)
def test_a_link_that_cannot_describe_the_kind_is_refused_before_the_fit(kind, likelihood, message):
    with pytest.raises(magg.InputError, match=message):
        magg.fit(*model_of(1.0 * (np.arange(36) % 2), kind, likelihood()), progress=False)


def test_bernoulli_is_refused_for_shares():
    with pytest.raises(magg.InputError, match="for 0s and 1s"):
        magg.fit(*model_of(np.full(36, 0.4), "proportion", gpl.Bernoulli()), progress=False)


@pytest.mark.parametrize(
    ("kind", "likelihood", "message"),
    [
        ("count", lambda: gpl.Poisson(tf.nn.softplus), "Poisson.*inverse link softplus"),
        ("mean", gpl.Gamma, "Gamma likelihood has the log link"),
    ],
)
def test_a_link_that_a_map_cannot_follow_is_named_and_f_can_still_be_mapped(
    kind, likelihood, message
):
    model, bags = model_of(np.ones(36), kind, likelihood())
    model.place(bags.means()[:3])
    with pytest.raises(magg.InputError, match=message):
        magg.disaggregate(model, bags)
    assert_allclose(magg.disaggregate(model, bags, latent=True, draws=2)["mean"], 0, atol=1e-9)
