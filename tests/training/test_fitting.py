from dataclasses import replace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.likelihoods import Gaussian
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import magg
from magg import BagData, InputError, MVBAgg, VBAgg, fit
from magg.kernels import Categorical
from magg.training.schedule import Schedule
from tests import zoo
from tests.making import ragged
from tests.reference import metropolis


@pytest.fixture
def bags(rng):
    """Far from standard units, with a known pixel function."""
    X, _, _ = ragged(rng, count=60, width=1, most=12)
    y = [500 + 80 * np.sin(2 * x).mean() + rng.normal() for x in X]
    return BagData.from_arrays([4e6 + 1e3 * x for x in X], y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options", "method"),
    [
        (lambda bags: MVBAgg(gpk.RBF(), Gaussian()), {"batch_size": 20}, "natural"),
        (
            lambda bags: VBAgg(gpk.RBF(), Gaussian(), np.linspace(3.997e6, 4.003e6, 20)[:, None]),
            {},
            "collapsed",
        ),
        (lambda bags: magg.AggregatedGPR(bags, gpk.RBF()), {}, "exact"),
    ],
)
def test_a_known_function_is_recovered_in_the_users_units(bags, make, options, method):
    model = make(bags)
    history = fit(model, bags, **options)
    assert history.converged
    assert history.method.startswith(method)
    assert history.objective[-1] > history.objective[0]
    x = np.linspace(-1.5, 1.5, 13)[:, None]
    mean, variance = model.predict_f(4e6 + 1e3 * x)
    assert_allclose(mean, 500 + 80 * np.sin(2 * x), atol=3)
    assert 0.1 < np.sqrt(variance).mean() < 3


@pytest.mark.slow
def test_the_natural_step_is_gpflows(rng):
    X, _, y = ragged(rng)
    bags, Z = BagData.from_arrays(X, y), rng.normal(size=(5, 2))
    ours, theirs = (VBAgg(gpk.RBF(), Gaussian(0.3), Z) for _ in range(2))
    for part in (ours.kernel, ours.likelihood, ours.inducing_variable):
        gpflow.set_trainable(part, False)
    fit(ours, bags, optimizer="natural", steps=2, gamma=0.4, scale=False)
    for _ in range(2):
        loss = theirs.training_loss_closure(bags, compile=False)
        gpflow.optimizers.NaturalGradient(0.4).minimize(loss, [(theirs.q_mu, theirs.q_sqrt)])
    assert_allclose(ours.q_mu, theirs.q_mu)
    assert_allclose(ours.q_sqrt, theirs.q_sqrt, atol=1e-10)


@pytest.mark.slow
def test_the_seed_fixes_the_fit_and_xla_agrees(bags):
    def run(**options):
        return fit(
            MVBAgg(gpk.RBF(), Gaussian()), bags, steps=30, batch_size=10, **options
        ).objective

    tf.random.set_seed(None)
    first = run(seed=1)
    assert len(first) == 30
    assert_array_equal(first, run(seed=1))
    tf.random.set_seed(7)  # as a script does to start its network
    assert_array_equal(first, run(seed=1))
    assert_allclose(first, run(seed=1, jit=True), rtol=1e-5)
    assert not np.allclose(first, run(seed=2))


@pytest.fixture
def little_jitter():
    """GPflow's 1e-6 is as large as the posterior variance that a count of 1e5 leaves."""
    with gpflow.config.as_context(gpflow.config.Config(jitter=1e-10)):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(("size", "dispersion"), [(3, None), (1e5, None), (1e5, 0.02)])
@pytest.mark.usefixtures("little_jitter")
def test_link_first_posteriors_match_mcmc(rng, size, dispersion):
    """Three class effects and a slope, from 14 counts."""
    X = [
        np.column_stack(
            [rng.choice(3, 8, p=rng.dirichlet([1, 1, 1])), rng.normal(rng.normal(), 0.5, 8)]
        )
        for _ in range(14)
    ]
    design = np.array([np.column_stack([np.eye(3)[x[:, 0].astype(int)], x[:, 1]]) for x in X])
    truth = np.array([0.8, -0.6, 0.1, 0.4])
    rates = size * np.exp(design @ truth).mean(1)
    y = rng.poisson(rates * (rng.gamma(1 / dispersion, dispersion, 14) if dispersion else 1))

    def log_density(theta):
        mean = size * np.exp(design @ theta.T).mean(1).T
        law = (
            stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
            if dispersion
            else stats.poisson(mean)
        )
        return law.logpmf(y).sum(1) - 0.5 * (theta**2).sum(1)

    draws = metropolis(log_density, truth, np.eye(4) / (30 * size), rng)
    bags = BagData.from_arrays(
        X,
        y,
        kind="count",
        weights=np.full((14, 8), size / 8),
        columns=["c", "v"],
        categorical=["c"],
    )
    likelihood = (
        magg.likelihoods.NegativeBinomial(dispersion) if dispersion else magg.likelihoods.Poisson()
    )
    model = MVBAgg(Categorical(active_dims=[0]) + gpk.Linear(active_dims=[1]), likelihood)
    gpflow.set_trainable([model.kernel, model.likelihood], False)
    fit(model, bags, scale=False)
    mean, variance = (
        part.numpy()[:, 0] for part in model.predict_f([[0, 0], [1, 0], [2, 0], [0, 1]])
    )
    wanted = draws @ np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1]]).T
    assert np.abs((mean - wanted.mean(0)) / wanted.std(0)).max() < 0.15
    assert_allclose(np.sqrt(variance), wanted.std(0), rtol=0.2)


@pytest.mark.slow
def test_huge_counts_converge_from_a_cold_unscaled_start(rng):
    X, _, _ = ragged(rng, count=20, width=1)
    y = rng.poisson([1e7 * np.exp(x).sum() for x in X])
    model = MVBAgg(gpk.Linear() + gpk.Constant(400.0), magg.likelihoods.NegativeBinomial())
    history = fit(model, BagData.from_arrays(X, y, kind="count"), scale=False)
    assert np.isfinite(history.objective).all()
    assert history.objective[-10:].min() > history.objective[:10].max()
    assert_allclose(
        model.predict_f([[0.0], [1.0]])[0][:, 0], np.log(1e7) + np.array([0, 1]), atol=0.02
    )


@pytest.mark.slow
def test_proportions_recover_a_known_logit(rng):
    X, _, _ = ragged(rng, count=40, width=1)
    y = rng.binomial(5000, [special.expit(2 * x - 1).mean() for x in X]) / 5000
    for trials in ([5000] * 40, None):
        bags = BagData.from_arrays(X, y, kind="proportion", trials=trials)
        model = magg.default_model(bags)
        fit(model, bags)
        assert_allclose(model.predict_f([[0.0], [1.0]])[0][:, 0], [-1, 1], atol=0.12)


class Brittle(gpk.RBF):
    """Not finite beyond a length scale that the fit would like to pass."""

    def K_r2(self, r2):
        return super().K_r2(r2) + 0 * tf.sqrt(0.3 - self.lengthscales)


@pytest.mark.slow
def test_a_failed_step_is_undone(bags):
    model = MVBAgg(Brittle(lengthscales=0.2), Gaussian())
    with pytest.raises(FloatingPointError, match="last finite state"):
        fit(model, bags, optimizer="natural")
    assert 0.2 < model.kernel.lengthscales.numpy() < 0.3
    assert np.isfinite(model.elbo(bags))
    exact = magg.AggregatedGPR(bags, Brittle(lengthscales=0.2))
    assert np.isfinite(fit(exact, steps=20).objective).all()
    assert np.isfinite(exact.log_marginal_likelihood())


def test_impossible_requests_are_refused(bags):
    model = MVBAgg(gpk.RBF(), Gaussian())
    with pytest.raises(InputError, match="L-BFGS needs all 60 bags"):
        fit(model, bags, optimizer="lbfgs", batch_size=10)
    with pytest.raises(InputError, match="steps is 0"):
        fit(model, bags, steps=0)
    with pytest.raises(InputError, match="holds other bags"):
        fit(magg.AggregatedGPR(bags, gpk.RBF()), bags[:5])
    with pytest.raises(InputError, match="Every count"):
        fit(model, BagData.from_arrays([[1.0]], [0], kind="count"))


def test_inducing_points_suit_their_terms(rng):
    X = [np.column_stack([rng.choice([2, 7, 11], 40), rng.normal(size=(40, 3))]) for _ in range(9)]
    bags = BagData.from_arrays(X, columns=list("cvxy"), categorical=["c"])
    kernel = Categorical(active_dims=[0]) + gpk.RBF(active_dims=[1]) + gpk.RBF(active_dims=[2, 3])
    classes, curve, space = magg.inducing_points(bags, kernel, count=20)
    assert (classes[:, 0].tolist(), len(curve), len(space)) == ([2, 7, 11], 16, 20)
    assert_allclose(magg.inducing_points(bags)[:, 1:], [x[:, 1:].mean(0) for x in X])
    assert set(magg.inducing_points(bags, count=12)[:, 0]) <= {2, 7, 11}


@pytest.mark.slow
def test_long_steps_are_only_for_steady_gradients_and_reach_the_same_fit(bags):
    def rate(bags, size=9, given=None, decay=True):
        return Schedule.plan(None, size, 9, given, None, decay, bags).learning_rate

    means, counts = zoo.bags_for("Gaussian"), zoo.bags_for("Poisson")
    assert rate(means) == rate(replace(counts, categorical=())) == 0.2
    assert rate(counts) == rate(means, size=4) == rate(means, decay=False) == 0.05
    found = []
    for given in None, 0.05:
        model = MVBAgg(gpk.RBF(), Gaussian())
        history = fit(model, bags, optimizer="natural", learning_rate=given, progress=False)
        found.append((history.steps, float(model.elbo(bags))))
    (few, brisk), (many, usual) = found
    assert few < many / 2
    assert brisk == pytest.approx(usual, abs=1)
