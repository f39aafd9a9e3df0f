import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import magg
from magg.covariances.blocks import KernelBlocks, within_blocks


def test_it_is_near_the_exact_model_and_equals_it_with_every_neighbour(rng):
    table = pd.DataFrame(rng.uniform(0, 10, (290, 2)), columns=["x", "y"])
    table["v"] = np.sin(2 * table.x) * np.cos(table.y) + rng.normal(0, 0.2, 290)
    bags, kernel = magg.read_points(table, response="v"), gpflow.kernels.Matern12(lengthscales=0.7)
    exact, whole = magg.AggregatedGPR(bags[:250], kernel), magg.LocalGPR(bags[:250], kernel)
    block = (family(bags[:150], kernel) for family in (magg.LocalGPR, magg.AggregatedGPR))
    assert_allclose(*(model.log_marginal_likelihood() for model in block))
    for model, tolerance in (
        (whole, 1e-7),
        (magg.LocalGPR(bags[:250], kernel, neighbours=120), 0.05),
    ):
        assert_allclose(
            model.predict_bags(bags[250:]), exact.predict_bags(bags[250:]), atol=tolerance
        )
        assert_allclose(
            model.leave_one_out()["mean"], exact.leave_one_out()["mean"], atol=tolerance
        )


def sloping(rng, count):
    table = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"])
    table["u"] = rng.normal(size=count)
    table["v"] = 5 + table.u * (1 + 0.1 * table.x) + rng.normal(0, 0.5, count)
    bags = magg.read_points(table, response="v", features=["u"])
    field = gpflow.kernels.Matern32(lengthscales=5.0, active_dims=bags.dims("space"))
    kernel = field + field * gpflow.kernels.Linear(active_dims=bags.dims("u"))
    return (
        bags,
        magg.in_standard_units(kernel + gpflow.kernels.White(0.05)),
        {"scaling": magg.Scaling.of(bags)},
    )


@pytest.mark.slow
def test_with_every_neighbour_its_shortcuts_give_the_exact_models_values(rng):
    bags, kernel, options = sloping(rng, 60)
    kernel += gpflow.kernels.Matern12(active_dims=bags.dims("u"))  # which reads no place
    options["mean_function"] = gpflow.functions.Linear(np.ones((3, 1)))
    exact, local = (
        family(bags, kernel, **options) for family in (magg.AggregatedGPR, magg.LocalGPR)
    )
    assert_allclose(local.predict_bags(bags), exact.predict_bags(bags), atol=1e-8)
    assert_allclose(magg.coefficients(local, bags), magg.coefficients(exact, bags), atol=1e-8)
    X = bags.means()[:9] + 0.1
    assert_allclose(local.predict_component_means(X), exact.predict_component_means(X), atol=1e-8)


def test_coefficients_have_no_step_where_tiles_meet(rng):
    bags, kernel, options = sloping(rng, 300)
    model, X = magg.LocalGPR(bags, kernel, neighbours=80, **options), np.zeros((300, 3))
    X[:, bags.dims("space")] = np.linspace([0.5, 1], [9.5, 9], len(X))
    above, below = (X + np.eye(3)[bags.dims("u")] * sign for sign in (0.5, -0.5))
    tiled = model.predict_f(above)[0] - model.predict_f(below)[0]
    blended = magg.coefficients(model, X, bags.dims("u")).to_numpy()
    assert np.abs(np.diff(blended, axis=0)).max() < 0.2 * np.abs(np.diff(tiled, axis=0)).max()
    assert_allclose(blended[:, 2], 1 + 0.1 * X[:, bags.dims("space")[0]], atol=0.3)


@pytest.mark.parametrize("crowded", [False, True])
def test_a_neighbourhood_holds_the_points_nearest_to_its_tile(rng, crowded):
    places = rng.normal(size=(400, 2)) ** 3
    places = places.round() if crowded else places  # many at each place
    table = pd.DataFrame(places, columns=["x", "y"]).assign(v=rng.normal(size=400))
    bags = magg.read_points(table, response="v")
    posterior = magg.LocalGPR(bags, gpflow.kernels.RBF(), neighbours=40).posterior()
    for tile, own in enumerate(posterior.tiles):
        rows, away = posterior.neighbourhood(tile).rows, cdist(places, places[own]).min(axis=1)
        assert len(set(rows)) == 40
        assert_allclose(np.sort(away[rows]), np.sort(away)[:40], atol=1e-9)


def test_matrices_from_distances_and_their_gradients_are_gpflows(rng):
    gpk, X = gpflow.kernels, rng.normal(size=(3, 7, 3))
    kernel = gpk.Matern52(0.7, 2.0, active_dims=[2, 0]) + gpk.RBF(lengthscales=0.6) + gpk.White()
    kernel += gpk.RationalQuadratic(active_dims=slice(1, 3)) + gpk.Matern32(1.0, [1.0, 2.0, 3.0])
    with tf.GradientTape(persistent=True) as tape:
        found, expected = within_blocks(kernel, X), kernel(X)
    assert_allclose(found, expected, atol=1e-10)
    pull, variables = tf.constant(rng.normal(size=found.shape)), kernel.trainable_variables
    gradients = (np.hstack(tape.gradient(K, variables, pull)) for K in (found, expected))
    assert_allclose(*gradients, atol=1e-9)


@pytest.mark.slow
def test_compiled_blocks_are_the_kernels_values(rng):
    kernel, X = sloping(rng, 5)[1], rng.normal(size=(450, 3))
    blocks = KernelBlocks(kernel, jit=True)
    assert_allclose(blocks.between(X, X[:230]), kernel(X, X[:230]), atol=1e-9)
    assert_allclose(np.tril(blocks.between(X, X, lower=True)), np.tril(kernel(X, X)), atol=1e-7)
    assert blocks._block
