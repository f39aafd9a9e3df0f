import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.keras import tf_keras
from numpy.testing import assert_allclose

import magg
from magg import BagData, InputError, MVBAgg
from tests.covariances.test_paths import Cauchy
from tests.making import ragged


@pytest.fixture
def bags(rng):
    X, _, _ = ragged(rng, count=30)
    return BagData.from_arrays(X, [np.sin(x[:, 0]).mean() + x[:, 1].mean() for x in X])


@pytest.fixture
def model(bags):
    kernel = Cauchy([0]) + gpflow.kernels.Linear(active_dims=[1])
    return MVBAgg(kernel, gpflow.likelihoods.Gaussian(0.1), magg.inducing_points(bags, kernel))


def test_a_hand_written_loop_with_a_users_kernel(bags, model):
    assert isinstance(model, gpflow.models.SVGP)
    loss, adam = (
        model.training_loss_closure(iter(model.dataset(bags, 10))),
        tf_keras.optimizers.Adam(0.05),
    )
    for frozen in (model.q_mu, model.q_sqrt, model.inducing_variable):
        gpflow.set_trainable(frozen, False)
    natural = gpflow.optimizers.NaturalGradient(0.3)

    @tf.function
    def step():
        natural.minimize(loss, [(model.q_mu, model.q_sqrt)])
        adam.minimize(loss, model.trainable_variables)

    for _ in range(100):
        step()
    X = np.column_stack([np.linspace(-1, 1, 9)] * 2)
    assert_allclose(model.predict_f(X)[0][:, 0], np.sin(X[:, 0]) + X[:, 1], atol=0.1)


def test_scipy_priors_and_the_summary(bags, model, capsys):
    before, variance = float(model.training_loss(bags)), model.likelihood.variance
    variance.prior = tfp.distributions.Gamma(np.float64(2), np.float64(1))
    assert float(model.training_loss(bags)) == pytest.approx(before - np.log(0.1) + 0.1)
    loss = model.training_loss_closure(bags, compile=False)
    gpflow.optimizers.Scipy().minimize(loss, model.trainable_variables, options={"maxiter": 30})
    assert loss() < before / 4
    gpflow.utilities.print_summary(model)
    assert "MVBAgg.inducing_variable.parts[1].Z" in capsys.readouterr().out


def test_a_cached_posterior_stands_until_it_is_updated(bags, model):
    posterior, X = model.posterior("variable"), bags.means()
    model.assign_optimal_q(bags)
    assert_allclose(posterior.predict_f(X)[0], 0)
    posterior.update_cache()
    assert_allclose(posterior.predict_f(X), model.predict_f(X), atol=1e-6)


def test_misuse_is_named(bags, model):
    counts = BagData.from_arrays([[[1, 2]]], [3], kind="count")
    estimates = BagData.from_arrays([[[1, 2]]], [3], standard_error=[1])
    cases = {
        "cannot describe a count": lambda: model.elbo(counts),
        "would ignore": lambda: model.elbo(estimates),
        "read_points": lambda: model.elbo((np.ones((1, 2)), np.ones((1, 1)))),
        "have 1 columns": lambda: model.elbo(BagData.from_arrays([[1.0]], [1])),
        "no inducing points yet": lambda: MVBAgg(model.kernel, model.likelihood).elbo(bags),
        "active_dims": lambda: magg.inducing_points(bags, Cauchy([5])),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
