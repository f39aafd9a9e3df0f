"""Cases in which the variational models must coincide with something exact."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.likelihoods import Gaussian
from numpy.testing import assert_allclose

import magg
from magg import BagData, MVBAgg, VBAgg
from magg.models.variational.link_first import standard_normals
from tests.making import ragged
from tests.reference import averaging, condition, matern32, se


def two_terms():
    return gpk.RBF(0.8, 0.7, active_dims=[0]) + gpk.Matern32(0.5, 1.3, active_dims=[1])


def two_terms_matrix(A, B):
    return se(A[:, :1], B[:, :1], 0.7, 0.8) + matern32(A[:, 1:], B[:, 1:], 1.3, 0.5)


def some_q(rng, size):
    root = np.tril(0.1 * rng.normal(size=(1, size, size))) + 0.5 * np.eye(size)
    return {"q_mu": rng.normal(size=(size, 1)), "q_sqrt": root}


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood", [Gaussian(0.3), gpflow.likelihoods.StudentT(), gpflow.likelihoods.Bernoulli()]
)
def test_bags_of_one_pixel_give_gpflows_svgp(rng, likelihood):
    X, Y, Z = rng.normal(size=(12, 2)), 1.0 * (rng.random((12, 1)) < 0.5), rng.normal(size=(5, 2))
    parts = two_terms() + gpk.White(0.1), likelihood, Z
    options = {
        "mean_function": gpflow.functions.Polynomial(2, 2, w=rng.normal(size=(1, 6)))
    } | some_q(rng, 5)
    theirs, ours = gpflow.models.SVGP(*parts, **options), VBAgg(*parts, **options)
    bags = BagData.from_arrays(X[:, None], Y)
    for data in (bags, next(iter(bags.dataset()))):
        assert_allclose(ours.elbo(data), theirs.elbo((X, Y)), rtol=1e-10)
    assert_allclose(ours.predict_f(X), theirs.predict_f(X))
    assert_allclose(ours.predict_y(bags), theirs.predict_y(X))
    assert_allclose(ours.predict_log_density(bags), theirs.predict_log_density((X, Y)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "total"])
@pytest.mark.parametrize("by_term", [False, True])
def test_z_at_every_pixel_reaches_the_dense_gp(rng, kind, by_term):
    X, weights, y = ragged(rng)
    bags, pixels = BagData.from_arrays(X, y, weights=weights, kind=kind), np.vstack(X)
    W = averaging(weights, normalise=kind == "mean")
    evidence, mean, covariance = condition(two_terms_matrix(pixels, pixels), W, y, 0.2)
    model = (MVBAgg if by_term else VBAgg)(
        two_terms(), Gaussian(0.2), [pixels] * 2 if by_term else pixels
    )
    assert model.elbo(bags) < evidence - 1
    loss = model.training_loss_closure(iter(bags.dataset()), compile=by_term == (kind == "mean"))
    gpflow.optimizers.NaturalGradient(1.0).minimize(loss, [(model.q_mu, model.q_sqrt)])

    assert_allclose([model.elbo(bags), model.collapsed_elbo(bags)], evidence, atol=2e-3)
    posterior = model.posterior()
    assert type(posterior) is (magg.MVBAggPosterior if by_term else magg.VBAggPosterior)
    for predict in (model.predict_f, posterior.predict_f, posterior.fused_predict_f):
        f, spread = predict(pixels, full_cov=True)
        assert_allclose(f[:, 0], mean, atol=1e-3)
        assert_allclose(spread[0], covariance, atol=1e-3)
    table = model.predict_bags(bags, noise=False)
    assert_allclose(table["mean"], W @ mean, atol=1e-3)
    assert_allclose(table["sd"] ** 2, np.diag(W @ covariance @ W.T), atol=1e-3)

    first, S = (
        se(pixels[:, :1], pixels[:, :1], 0.7, 0.8),
        W @ two_terms_matrix(pixels, pixels) @ W.T,
    )
    gain = first @ W.T @ np.linalg.inv(S + 0.2 * np.eye(len(y)))
    component = model.predict_components(pixels)["squared_exponential"]
    assert_allclose(component.mean[:, 0], gain @ y, atol=1e-3)
    assert_allclose(component.variance[:, 0], np.diag(first - gain @ W @ first), atol=1e-3)


@pytest.mark.slow
def test_minibatch_bounds_average_to_the_full_bound(rng):
    X, weights, y = ragged(rng, count=12)
    bags = BagData.from_arrays(X, y, weights=weights)
    model = VBAgg(two_terms(), Gaussian(0.2), rng.normal(size=(4, 2)), **some_q(rng, 4))
    for dataset in (bags.dataset(3, repeat=False), model.dataset(bags, 4, repeat=False)):
        bounds = [float(model.elbo(batch)) for batch in dataset]
        assert np.std(bounds) > 1
        assert np.mean(bounds) == pytest.approx(float(model.elbo(bags)), rel=1e-10)


def dense_bound(Kuf, Kff, Kuu, y, noise, q_mu, q_sqrt):
    A = np.linalg.solve(np.linalg.cholesky(Kuu + 1e-6 * np.eye(len(Kuu))), Kuf)
    m, S = q_mu[:, 0], q_sqrt[0] @ q_sqrt[0].T
    variance = np.diag(Kff + A.T @ (S - np.eye(len(m))) @ A)
    fit = -0.5 * np.sum(np.log(2 * np.pi * noise) + ((y - A.T @ m) ** 2 + variance) / noise)
    return fit - 0.5 * (np.trace(S) + m @ m - len(m) - np.linalg.slogdet(S)[1])


def test_mvbagg_on_matched_layers_equals_vbagg(rng):
    (X, weights, y), Z, q = ragged(rng), rng.normal(size=(4, 2)), some_q(rng, 4)
    layers = {"a": [x[:, 0] for x in X], "b": [x[:, 1] for x in X]}
    apart = BagData.from_arrays(layers, y, weights={"a": weights, "b": weights})
    together, pixels, W = (
        BagData.from_arrays(X, y, weights=weights),
        np.vstack(X),
        averaging(weights),
    )
    K = two_terms_matrix
    wanted = dense_bound(K(Z, pixels) @ W.T, W @ K(pixels, pixels) @ W.T, K(Z, Z), y, 0.2, **q)
    assert_allclose(MVBAgg(two_terms(), Gaussian(0.2), Z, **q).elbo(apart), wanted)
    assert_allclose(VBAgg(two_terms(), Gaussian(0.2), Z, **q).elbo(together), wanted)
    with pytest.raises(magg.InputError, match="Use MVBAgg"):
        VBAgg(two_terms(), Gaussian(0.2), Z).elbo(apart)
    with pytest.raises(magg.InputError, match="not matched"):
        MVBAgg(gpk.RBF(), Gaussian(0.2), Z).elbo(apart)


@pytest.mark.slow
def test_mvbagg_averages_each_term_over_its_own_layer(rng):
    (fine, w, y), (coarse, v, _) = ragged(rng, width=1, most=9), ragged(rng, width=1, most=2)
    bags = BagData.from_arrays(
        {"fine": fine, "coarse": coarse}, y, weights={"fine": w, "coarse": v}
    )
    Z, q = rng.normal(size=(4, 2)), some_q(rng, 4)
    a, b, W, V = np.vstack(fine), np.vstack(coarse), averaging(w), averaging(v)
    Kuf = se(Z[:, :1], a, 0.7, 0.8) @ W.T + matern32(Z[:, 1:], b, 1.3, 0.5) @ V.T
    Kff = W @ se(a, a, 0.7, 0.8) @ W.T + V @ matern32(b, b, 1.3, 0.5) @ V.T
    model = MVBAgg(two_terms(), Gaussian(0.2), Z, **q)
    wanted = dense_bound(Kuf, Kff, two_terms_matrix(Z, Z), y, 0.2, **q)
    assert_allclose(model.elbo(bags), wanted)
    assert_allclose(tf.function(model.elbo)(next(iter(bags.dataset()))), wanted)
    alone = model.posterior().predict_layer(Z[:, 1:], bags.dims("coarse"))
    assert list(alone) == ["matern32"]
    assert_allclose(alone["matern32"], model.predict_components(Z)["matern32"])


def test_the_order_of_bags_and_pixels_changes_nothing(rng):
    X, weights, y = ragged(rng, count=10, width=3, most=90)
    bag_order, orders = rng.permutation(10), [rng.permutation(len(x)) for x in X]
    shuffled = BagData.from_arrays(
        [X[b][orders[b]] for b in bag_order],
        y[bag_order],
        weights=[weights[b][orders[b]] for b in bag_order],
    )
    results = []
    for bags in (BagData.from_arrays(X, y, weights=weights), shuffled):
        kernel = gpk.RBF(active_dims=[0]) + gpk.Matern32(active_dims=[1, 2])
        model = MVBAgg(kernel, Gaussian(0.2), magg.inducing_points(bags, kernel, count=9))
        model.assign_optimal_q(bags)
        results.append([model.elbo(bags), *model.predict_f(X[0])[0][:, 0]])
    assert_allclose(*results, rtol=1e-6)


@pytest.mark.parametrize("kind", ["count", "proportion"])
@pytest.mark.parametrize("link_first", [True, False])
def test_the_link_comes_first_or_after(rng, kind, link_first):
    """With q nearly a point the bound is the log likelihood at a known f."""
    from scipy import special, stats

    X, weights, _ = ragged(rng, width=1)
    counts, W, f = rng.integers(0, 9, 8), averaging(weights), 0.3 + 1.5 * np.vstack(X)[:, 0]
    g = np.exp if kind == "count" else special.expit
    level = W @ g(f) if link_first else g(W @ f)
    if kind == "count":
        bags, likelihood = (
            BagData.from_arrays(X, counts, weights=weights, kind=kind),
            magg.likelihoods.Poisson(),
        )
        wanted = stats.poisson.logpmf(counts, level * [w.sum() for w in weights]).sum()
    else:
        bags = BagData.from_arrays(X, counts / 10, weights=weights, kind=kind, trials=[10] * 8)
        likelihood, wanted = (
            magg.likelihoods.Binomial(),
            stats.binom.logpmf(counts, 10, level).sum(),
        )
    q = {"q_mu": [[1.5]], "q_sqrt": [[[1e-6]]], "mean_function": gpflow.functions.Constant(0.3)}
    model = VBAgg(gpk.Linear(), likelihood, np.array([[100.0]]), link_first=link_first, **q)
    for data in (bags, next(iter(bags.dataset()))):
        assert_allclose(model.elbo(data) + model.prior_kl(), wanted, rtol=1e-5)


def test_eager_draws_are_those_of_a_graph():
    def draw():
        return standard_normals([3, 5], tf.constant([1, 2], tf.int64))

    assert np.array_equal(draw(), tf.function(draw, autograph=False)())
