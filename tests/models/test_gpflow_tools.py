from dataclasses import replace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.keras import tf_keras
from numpy.testing import assert_allclose

import magg
from magg import BagData, InputError, MVBAgg
from tests.covariances.test_summaries import Cauchy
from tests.making import ragged


@pytest.fixture
def bags(rng):
    X, _, _ = ragged(rng, count=30)
    return BagData.from_arrays(X, [np.sin(x[:, 0]).mean() + x[:, 1].mean() for x in X])


@pytest.fixture
def model(bags):
    kernel = Cauchy([0]) + gpflow.kernels.Linear(active_dims=[1])
    return MVBAgg(kernel, gpflow.likelihoods.Gaussian(0.1), magg.inducing_points(bags, kernel))


@pytest.mark.slow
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


@pytest.mark.slow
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


def of_family(family, bags, kernel=None, **options):
    kernel, noise = kernel or gpflow.kernels.RBF(), gpflow.likelihoods.Gaussian(0.1)
    if family is MVBAgg:
        return MVBAgg(kernel, noise, bags.means()[:8], **options)
    return family(bags, kernel, noise, **options)


@pytest.mark.parametrize("family", [MVBAgg, magg.AggregatedGPR])
@pytest.mark.parametrize("unit", [1e-6, 1e7])
def test_samples_have_the_predicted_spread_in_any_units(bags, family, unit):
    tf.random.set_seed(0)
    bags = replace(bags, y=unit * bags.y)
    model, X = of_family(family, bags, scaling=magg.Scaling.of(bags)), bags.means()[[0, 0, 1]]
    mean, variance = model.predict_f(X)
    for options in {}, {"full_cov": False}, {"full_cov": False, "full_output_cov": True}:
        draws = model.predict_f_samples(X, 4000, **options).numpy()
        assert_allclose(draws.std(axis=0), variance**0.5, rtol=0.05)
        assert_allclose(draws.mean(axis=0), mean, atol=0.05 * unit)
        assert (np.corrcoef(draws[..., 0].T)[0, 1] > 0.99) == (not options)
    assert model.predict_f_samples(X).shape == (3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [MVBAgg, magg.AggregatedGPR])
def test_a_tensorflow_checkpoint_restores_the_predictions(bags, family, tmp_path):
    bags = replace(bags, y=300 + 50 * bags.y)
    fitted, fresh = (of_family(family, bags, mean_function=magg.ElasticNet()) for _ in range(2))
    magg.fit(fitted, bags, steps=3, progress=False)
    path = tf.train.Checkpoint(model=fitted).save(tmp_path / "ckpt")
    tf.train.Checkpoint(model=fresh).restore(path).assert_consumed()
    X = bags.means()
    assert_allclose(fitted.predict_f(X)[0][:, 0], bags.y, atol=30)
    for model in fresh, gpflow.utilities.deepcopy(fitted):
        assert_allclose(model.predict_f(X), fitted.predict_f(X))
        assert model.layout.columns == bags.columns


@pytest.mark.parametrize("family", [MVBAgg, magg.AggregatedGPR])
def test_a_tensorflow_checkpoint_of_the_variables_alone_is_consumed(bags, family, tmp_path):
    fitted, fresh = (of_family(family, bags, scaling=magg.Scaling.of(bags)) for _ in range(2))
    magg.fit(fitted, bags, steps=3, progress=False)
    names = "kernel", "likelihood", "mean_function", "inducing_variable", "q_mu", "q_sqrt"
    parts = {name: getattr(fitted, name) for name in names if hasattr(fitted, name)}
    path = tf.train.Checkpoint(model=tf.train.Checkpoint(**parts)).write(tmp_path / "ckpt")
    tf.train.Checkpoint(model=fresh).read(path).assert_consumed()
    assert_allclose(fresh.predict_f(bags.means()), fitted.predict_f(bags.means()))


@pytest.mark.slow
def test_a_saved_model_of_tensorflows_predicts_in_the_users_units(bags, tmp_path):
    bags = replace(bags, y=300 + 50 * bags.y)
    model, X = of_family(MVBAgg, bags, scaling=magg.Scaling.of(bags)), bags.means()
    model.assign_optimal_q(bags)
    model.serve = tf.function(model.predict_f, [tf.TensorSpec([None, 2], tf.float64)])
    tf.saved_model.save(model, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    assert_allclose(loaded.serve(X), model.predict_f(X))


@pytest.mark.parametrize("family", [MVBAgg, magg.AggregatedGPR])
def test_parts_that_are_replaced_are_used(bags, family):
    def two(second, dims=(1,)):
        return gpflow.kernels.RBF(active_dims=[0]) + second(active_dims=list(dims))

    def agrees(kernel, **options):
        fresh = of_family(family, bags, kernel, **options)
        assert_allclose(model.predict_bags(bags), fresh.predict_bags(bags))

    (model := of_family(family, bags)).predict_bags(bags)
    model.kernel = two(gpflow.kernels.Linear)
    agrees(two(gpflow.kernels.Linear))
    model.kernel.kernels[1] = gpflow.kernels.Matern12(active_dims=[1])
    agrees(two(gpflow.kernels.Matern12))
    model.kernel.kernels[1].active_dims = [0]
    agrees(two(gpflow.kernels.Matern12, [0]))
    model.mean_function = gpflow.functions.Polynomial(2, 2, w=np.ones((1, 6)))
    agrees(model.kernel, mean_function=model.mean_function)


@pytest.mark.parametrize("cache", [*gpflow.posteriors.PrecomputeCacheType, None])
def test_the_exact_posterior_takes_gpflows_kinds_of_cache(bags, cache):
    model, X = of_family(magg.AggregatedGPR, bags), bags.means()[:4]
    posterior = model.posterior(precompute_cache=cache)
    variable = cache is gpflow.posteriors.PrecomputeCacheType.VARIABLE
    predict = tf.function(posterior.predict_f) if variable else posterior.predict_f
    assert_allclose(predict(X), before := model.predict_f(X))
    model.likelihood.variance.assign(2.0)
    assert_allclose(posterior.fused_predict_f(X), after := model.predict_f(X))
    posterior.update_cache()
    assert_allclose(predict(X), after)
    assert not np.allclose(before, after, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "natural"])
def test_a_function_that_a_callback_traces_has_gradients_after_the_fit(bags, model, optimizer):
    variance = model.likelihood.variance
    doubled = tf.function(lambda: 2 * variance)
    options = {"steps": 2, "optimizer": optimizer, "progress": False}
    magg.fit(model, bags, callbacks=[lambda *_, **__: doubled()], **options)
    assert model.likelihood.variance is variance
    with tf.GradientTape() as tape:
        value = doubled()
    free = variance.unconstrained_variable
    assert_allclose(tape.gradient(value, free), 2 * tf.sigmoid(free) * bags.y.var())
