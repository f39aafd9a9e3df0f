import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.likelihoods import Gaussian
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg import AggregatedGPR, BagData, InputError
from tests.making import ragged
from tests.reference import averaging, condition, matern32, se


@pytest.mark.parametrize("kind", ["mean", "total"])
def test_evidence_pixels_and_new_bags_match_numpy(rng, kind):
    (X, weights, y), errors = ragged(rng, count=10), rng.uniform(0, 0.5, 10)
    y[7:] = np.nan
    bags = BagData.from_arrays(X, y, weights=weights, kind=kind, standard_error=errors)
    pixels, W = np.vstack(X), averaging(weights, normalise=kind == "mean")
    line = gpflow.functions.Linear([[1.0], [-2.0]], 0.5)
    model = AggregatedGPR(
        bags, gpk.Matern32(), magg.likelihoods.KnownErrorGaussian(0.1), mean_function=line
    )
    noise = 0.1 + errors**2
    evidence, mean, covariance = condition(
        matern32(pixels, pixels), W[:7], y[:7], noise[:7], pixels @ [1, -2] + 0.5
    )
    assert_allclose(model.log_marginal_likelihood(), evidence, rtol=1e-5)
    f, spread = model.predict_f(pixels, full_cov=True)
    assert_allclose(f[:, 0], mean, atol=1e-4)
    assert_allclose(spread[0], covariance, atol=1e-4)
    table = model.predict_bags(bags)
    assert_allclose(table["mean"], W @ mean, atol=1e-4)
    assert_allclose(table["sd"] ** 2, np.diag(W @ covariance @ W.T) + noise, atol=1e-4)


@pytest.mark.parametrize("kind", ["mean", "total"])
def test_scaling_is_undone_and_leave_one_out_equals_refitting(rng, kind):
    X, weights, y = ragged(rng)
    bags = BagData.from_arrays([40 * x + 900 for x in X], 70 + 20 * y, weights=weights, kind=kind)
    scaling = magg.Scaling.of(bags)
    found = AggregatedGPR(bags, gpk.RBF(300, 35), Gaussian(40), scaling=scaling).leave_one_out()
    pixels, W = np.vstack(X) * 40, averaging(weights, normalise=kind == "mean")
    K, noise = se(pixels, pixels, 35, 300), 40
    for b in (0, 5):
        rest = np.arange(8) != b
        _, mean, covariance = condition(K, W[rest], bags.y[rest], noise, scaling.shift)
        law = stats.norm(W[b] @ mean, np.sqrt(W[b] @ covariance @ W[b] + noise))
        wanted = [law.mean(), law.std(), law.logpdf(bags.y[b])]
        assert_allclose(found.iloc[b][["mean", "sd", "log_density"]], wanted, rtol=1e-4)
        without = AggregatedGPR(bags[rest], gpk.RBF(300, 35), Gaussian(40), scaling=scaling)
        assert_allclose(without.predict_log_density(bags[b]), wanted[2], rtol=1e-4)


def test_interactions_match_only_the_layers_they_span(rng):
    (X, w, y), (other, v, _) = ragged(rng), ragged(rng, width=1)
    bags = BagData.from_arrays({"pair": X, "other": other}, y, weights={"pair": w, "other": v})
    pair = magg.kernels.Additive([gpk.RBF(active_dims=[0]), gpk.RBF(active_dims=[1])], order=2)
    model = AggregatedGPR(bags, pair + gpk.RBF(active_dims=[2]), Gaussian(0.1))
    a, b, c = (se(x, x) for x in (np.vstack(X)[:, :1], np.vstack(X)[:, 1:], np.vstack(other)))
    W, V = averaging(w), averaging(v)
    S = W @ (a + b + 0.25 * a * b) @ W.T + V @ c @ V.T + 0.1 * np.eye(8)
    assert_allclose(
        model.log_marginal_likelihood(), stats.multivariate_normal(cov=S).logpdf(y), rtol=1e-5
    )
    parts = model.predict_components(bags.means())
    assert len(parts) == 4
    assert_allclose(sum(part.mean for part in parts.values()), model.predict_f(bags.means())[0])


def test_the_centroid_gp_is_gpflows_gpr_on_the_means(rng):
    X, _, y = ragged(rng)
    ours = AggregatedGPR(magg.centroids(BagData.from_arrays(X, y)), gpk.RBF(), Gaussian(0.1))
    theirs = gpflow.models.GPR(
        (np.array([x.mean(0) for x in X]), y[:, None]), gpk.RBF(), noise_variance=0.1
    )
    assert_allclose(ours.log_marginal_likelihood(), theirs.log_marginal_likelihood(), rtol=1e-5)


def test_distribution_regression_matches_numpy(rng):
    X, weights, y = ragged(rng)
    bags, W = BagData.from_arrays(X, y, weights=weights), averaging(weights)
    inner = W @ se(np.vstack(X), np.vstack(X)) @ W.T
    K = 2 * np.exp(-(np.diag(inner)[:, None] + np.diag(inner) - 2 * inner) / (2 * 0.7**2))
    evidence, mean, _ = condition(K, np.eye(8)[:6], y[:6], 0.1)
    model = magg.DistributionGPR(bags[:6], gpk.RBF(), variance=2, lengthscale=0.7)
    assert_allclose(model.log_marginal_likelihood(), evidence, rtol=1e-5)
    assert_allclose(model.predict_bags(bags)["mean"], mean, atol=1e-5)
    with pytest.raises(InputError, match="no values at pixels"):
        model.predict_f(X[0])


def test_counts_and_too_many_bags_are_refused():
    with pytest.raises(InputError, match="variational"):
        AggregatedGPR(BagData.from_arrays([[1.0]], [3], kind="count"), gpk.RBF())
    with pytest.raises(InputError, match="at most 5,000"):
        AggregatedGPR(BagData.from_arrays(np.ones((5001, 1)), np.ones(5001)), gpk.RBF())


@pytest.mark.slow
@pytest.mark.parametrize("family", [gpflow.kernels.Matern12, gpflow.kernels.RBF])
def test_many_pixels_are_read_off_the_lattice_as_the_sum_gives_them(rng, family):
    X = rng.uniform(0, 1, (9, 1, 3)) + rng.uniform(0, 0.3, (9, 150, 3))
    bags = magg.BagData.from_arrays(X, rng.normal(size=9), columns=["v", "x", "y"])
    field = family(lengthscales=0.3, active_dims=[1, 2])
    model = magg.AggregatedGPR(bags, field + field * gpflow.kernels.Linear(active_dims=[0]))
    pixels, found = tf.constant(rng.uniform(-0.1, 1.4, (1200, 3))), []
    for parts in [pixels], tf.split(pixels, 2):  # the halves are too few for the lattice
        with tf.GradientTape() as tape:
            moments = tf.concat([tf.concat(model.predict_f(part), 1) for part in parts], 0)
        found.append((moments, tape.gradient(moments, field.trainable_variables)))
    assert 0 < np.abs(found[0][0] - found[1][0]).max() < 2e-3
    assert_allclose(found[0][1], found[1][1], rtol=1e-3)
