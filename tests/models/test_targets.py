import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.likelihoods import Gaussian
from numpy.testing import assert_allclose
from scipy import optimize, stats

import magg
from magg.bags.schema import Time
from magg.bags.stacking import with_time
from magg.kernels import Targets
from tests.making import ragged

NAMES = ["cd", "ni", "zn"]
TRUE = np.array([[1, 0.8, -0.6], [0.8, 1, -0.3], [-0.6, -0.3, 1]])


def survey(rng, count, reach=0.3):
    xy = rng.uniform(0, 5, (count, 2))
    K = np.exp(-((xy[:, None] - xy) ** 2).sum(axis=2) / (2 * reach**2)) + 1e-6 * np.eye(count)
    f = np.linalg.cholesky(K) @ rng.normal(size=(count, 3)) @ np.linalg.cholesky(TRUE).T
    Y = (f + rng.normal(0, [0.05, 0.2, 0.4], f.shape)) * [1, 10, 100] + [0, 50, 500]
    return pd.DataFrame(np.hstack([xy, Y]), columns=["x", "y", *NAMES])


def product(bags, **options):
    return gpk.RBF(active_dims=bags.dims("space")) * Targets(NAMES, bags.dims("target"), **options)


@pytest.mark.slow
def test_the_kronecker_path_equals_the_dense_one(rng):
    bags, found = magg.read_points(survey(rng, 25), response=NAMES), []
    bags, new = bags[rng.permutation(len(bags))], magg.read_points(survey(rng, 5), like=bags)
    for kronecker in (True, False):
        noise = {name: Gaussian(v) for name, v in zip(NAMES, (0.1, 0.5, 0.02), strict=True)}
        kernel = product(bags, angles=[1, 2, 0.5], scales=[1, 2, 0.5])
        model = magg.AggregatedGPR(
            bags,
            kernel,
            noise,
            mean_function=gpflow.functions.Constant(0.3),
            scaling=magg.Scaling.of(bags),
            kronecker=kronecker,
        )
        assert model.kronecker == kronecker
        with tf.GradientTape() as tape:
            value = model.log_marginal_likelihood()
        gradients = tape.gradient(value, model.trainable_variables)
        predictions = model.predict_bags(new), model.leave_one_out()
        found.append([value, *gradients, *predictions, *model.predict_f(new.means(), True)])
    for first, second in zip(*found, strict=True):
        assert_allclose(first, second, rtol=1e-6, atol=1e-8)


def test_the_dense_gradient_is_gpflows(rng):
    table = survey(rng, 15).assign(ni=lambda t: t.ni.mask(t.x > 3))
    bags = magg.read_points(table, response=NAMES)
    kernel = product(bags, angles=[1, 2, 0.5])
    data = kernel.kernels[1].stack(table[["x", "y"]], table)
    found = []
    for model in (
        magg.AggregatedGPR(bags, kernel),
        gpflow.models.GPR(data, kernel, noise_variance=0.1),
    ):
        with tf.GradientTape() as tape:
            value = model.log_marginal_likelihood()
        found.append(np.hstack([value, *tape.gradient(value, kernel.trainable_variables)]))
    assert_allclose(*found, rtol=1e-7)


@pytest.mark.slow
def test_known_correlations_and_noises_are_recovered(rng):
    bags = magg.read_points(survey(rng, 500), response=NAMES)
    model = magg.AggregatedGPR(bags, product(bags))
    assert "Kronecker" in magg.fit(model, progress=False).method
    assert_allclose(magg.target_correlations(model, bags).loc[NAMES, NAMES], TRUE, atol=0.12)
    noise = [model.likelihood[n].variance ** 0.5 for n in NAMES]
    assert_allclose(noise, [0.05, 2, 40], rtol=0.2)
    assert magg.relevance(model, bags)["lengthscale"].iloc[0] == pytest.approx(0.3, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "variational"])
def test_empty_responses_add_nothing_and_are_predicted(method):
    table = pd.DataFrame({"x": [0, 1, 2], "y": 0, "a": [1, np.nan, 3], "b": [np.nan, 2, 4]})
    bags = magg.read_points(table, response=["a", "b"])
    model = magg.default_model(bags, method=method)
    magg.fit(model, bags, progress=False, steps=5)
    found = model.predict_bags(bags)
    assert list(found.index) == [(row, name) for name in "ab" for row in range(3)]
    assert 1 < found.loc[(1, "a"), "mean"] < 3
    assert found.loc[(1, "a"), "sd"] > found.loc[(0, "a"), "sd"]


@pytest.mark.slow
def test_targets_and_times_on_bags_against_the_dense_sum(rng):
    parts, pixels = [], []
    for t, (name, kind) in enumerate([("a", "mean"), ("b", "total")]):
        (X, weights, y), when = ragged(rng, 5), rng.integers(0, 2, 5)
        own = magg.BagData.from_arrays(X, y, kind=kind, weights=weights, response=name)
        parts.append(with_time(own, Time("year"), when))
        pixels += [
            (x, w if t else w / w.sum(), year, t)
            for x, w, year in zip(X, weights, when, strict=True)
        ]
    bags, B = magg.stack(*parts), np.array([[1, np.cos(2)], [np.cos(2), 1]])

    def between(a, b):
        space = np.exp(-((a[0][:, None] - b[0]) ** 2).sum(axis=2) / 2)
        time = np.exp(-((a[2] - b[2]) ** 2) / 2)
        return a[1] @ (space * time + a[0][:, :1] * b[0][:, 0] + 1) @ b[1] * B[a[3], b[3]]

    C = np.array([[between(a, b) for a in pixels] for b in pixels]) + 0.1 * np.eye(10)
    base = gpk.RBF(active_dims=[0, 1]) * gpk.RBF(active_dims=[2]) + gpk.Linear(active_dims=[0])
    kernel = (base + gpk.Constant()) * Targets(["b", "a"], [3], angles=2.0)
    exact, expected = (
        magg.AggregatedGPR(bags, kernel),
        stats.multivariate_normal(cov=C).logpdf(bags.y),
    )
    assert float(exact.log_marginal_likelihood()) == pytest.approx(expected, rel=1e-5)
    model = magg.MVBAgg(kernel, {"a": Gaussian(0.1), "b": Gaussian(0.1)}, bags.overlay.values)
    model.assign_optimal_q(bags)
    assert float(model.elbo(bags)) == pytest.approx(expected, rel=1e-3)
    assert float(model.elbo(next(iter(bags.dataset())))) == pytest.approx(expected, rel=1e-3)
    batches = [model.elbo(batch) for batch in model.dataset(bags, 2).take(5)]
    assert np.mean(batches) == pytest.approx(expected, rel=1e-3)
    assert_allclose(model.predict_bags(bags), exact.predict_bags(bags), atol=2e-3)
    with pytest.raises(magg.InputError, match="not among the names"):
        magg.AggregatedGPR(bags, base * Targets(["a", "c"], [3])).log_marginal_likelihood()


@pytest.mark.parametrize("settings", [{"alpha": 0.2, "ridge": 0.4}, {}])
def test_the_elastic_net_minimises_equation_20(rng, settings):
    X = rng.normal(size=(60, 4))
    y = 3 + X @ [2, -1, 0, 0] + rng.normal(0, 0.5, 60)
    net = magg.ElasticNet(**settings).fit(X, y)
    alpha, ridge = net.chosen[0]

    def objective(b):
        misfit = np.mean((y - b[0] - X @ b[1:]) ** 2) / 2
        return misfit + alpha * ridge * b[1:] @ b[1:] + alpha * (1 - ridge) * np.abs(b[1:]).sum()

    best = optimize.minimize(objective, np.zeros(5), method="Powell", tol=1e-12).x
    assert_allclose([*net.intercepts, *net.coefficients[0]], best, atol=1e-3)
    assert_allclose(net(X)[:, 0], best[0] + X @ best[1:], atol=5e-3)
    assert [alpha, ridge] == pytest.approx(list(settings.values())) if settings else alpha < 0.1


@pytest.mark.slow
def test_fit_gives_the_gp_the_elastic_nets_residuals(rng):
    table = survey(rng, 150, reach=1).assign(v=rng.normal(5, 3, 150))
    table[NAMES] += np.outer(table.v, [2, -30, 0])
    bags = magg.read_points(table, response=NAMES, features=["v"])
    model = magg.AggregatedGPR(bags, product(bags), mean_function=magg.ElasticNet())
    magg.fit(model, progress=False)
    slopes = magg.linear_coefficients(model, bags).loc["v"] / [1, 10, 100]
    assert_allclose(slopes, [2, -3, 0], atol=0.1)
    left_out = model.leave_one_out().xs("cd", level="target")
    assert (left_out["mean"] - left_out["observed"]).std() < 0.3


def test_correlations_pool_terms_whether_or_not_they_factor(rng):
    X, y = rng.normal(size=(6, 1)), rng.normal(size=6)
    bags = magg.stack(*(magg.BagData.from_arrays(X, y, response=name) for name in "abc"))
    targets = magg.kernels.Targets(bags.targets, bags.dims("target"), angles=[0.5, 1.0, 2.0])
    mixed = gpflow.kernels.Matern12(lengthscales=[1.0, 1e7])
    kernel = (
        gpflow.kernels.RBF(active_dims=[0]) * targets
        + mixed
        + gpflow.kernels.Linear(active_dims=[0])
    )
    K = kernel(bags.means()).numpy().reshape(3, 6, 3, 6)
    C = np.einsum("anbn->ab", K) / 6 - K.mean(axis=(1, 3))
    found = magg.target_correlations(magg.AggregatedGPR(bags, kernel), bags)
    assert_allclose(found, C / np.sqrt(np.outer(C.diagonal(), C.diagonal())), atol=1e-6)
