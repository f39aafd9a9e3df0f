"""Kernels that hold a Keras network."""

import gc
import json
import zipfile

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.keras import tf_keras
from numpy.testing import assert_allclose, assert_array_equal

import magg
from tests import zoo
from tests.own.parts import Deep, network
from tests.own.test_contract import HEIGHT, bags_of, pixels_of

layers = tf_keras.layers
ROUTES = {
    "exact": ("mean", "exact", {}),
    "collapsed": ("mean", "variational", {}),
    "minibatches": ("mean", "variational", {"batch_size": 5, "precision": "float32"}),
    "XLA": ("mean", "variational", {"jit": True, "strategy": "mirrored"}),
    "counts": ("count", "auto", {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_it_is_fitted_checkpointed_saved_and_mapped(tmp_path, short_chains, route):
    kind, method, options = ROUTES[route]
    bags = bags_of(kind)

    def fitted(steps, **more):
        model = magg.default_model(bags, method=method, kernel=Deep(network(), HEIGHT))
        start = model.kernel.network.get_weights()
        magg.fit(model, bags, steps=steps, progress=False, **options, **more)
        assert np.abs(model.kernel.network.get_weights()[0] - start[0]).max() > 1e-3
        return model

    fitted(3, checkpoint=tmp_path)
    model, whole = fitted(6, checkpoint=tmp_path), fitted(6)
    assert_allclose(model.predict_f(bags.means()), whole.predict_f(bags.means()), rtol=1e-5)
    magg.save(model, tmp_path / "model")
    again = magg.load(tmp_path / "model", classes=[Deep])
    maps = [magg.disaggregate(one, bags, draws=4)["mean"] for one in (model, again)]
    assert np.isfinite(maps[0]).all()
    assert_allclose(*maps, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 50}], ids=["lbfgs", "natural"])
def test_it_learns_a_step_in_units_far_from_1(rng, options):
    Z = rng.normal(size=(150, 1, 3)) + 0.5 * rng.normal(size=(150, 8, 3))
    f = 40 + 10 * np.tanh(4 * (Z[..., 0] - Z[..., 1]))
    X = 2000 + Z * [300, 0.1, 7]
    bags = magg.BagData.from_arrays(X, f.mean(axis=1) + rng.normal(0, 0.3, 150))
    model = magg.MVBAgg(Deep(network(dtype="float64")), gpflow.likelihoods.Gaussian())
    magg.fit(model, bags, steps=300 if options else 100, progress=False, **options)
    assert np.std(model.predict_f(X[:, 0])[0][:, 0] - f[:, 0]) < 0.15 * f.std()


class Rescaled(Deep):
    def features(self, X):
        return super().features(None if X is None else X / 1000)


def trained():
    (made := network())(np.ones((1, 1)))
    made.layers[0].bias.assign(np.ones(8))
    return made


@pytest.mark.parametrize(
    "make",
    [
        lambda: Deep(trained(), HEIGHT),
        lambda: Deep(network(layers.Rescaling(0.001)), HEIGHT),
        lambda: Rescaled(network(), HEIGHT),
    ],
)
def test_a_network_that_expects_the_datas_units_gets_them(make):
    bags, kernel = bags_of(), make()
    model, X = magg.default_model(bags, kernel=kernel), pixels_of(bags)[0]
    seen = model.standard.kernel(model.scaling.inputs(X)) * model.scaling.scale**2
    assert_allclose(seen, kernel(X), rtol=1e-5)


class Doubling(layers.Layer):
    def call(self, X):
        return 2 * X


class Subclassed(tf_keras.Model):
    def __init__(self, width):
        super().__init__()
        self.only = layers.Dense(width)

    def call(self, X):
        return self.only(X)


def cubed(X):
    return X**3


def functional():
    X = tf_keras.Input((1,))
    return tf_keras.Model(X, layers.Add()([X, layers.Dense(1, "relu")(X)]))


NETWORKS = {
    "GPflow's": lambda: network(layers.Lambda(gpflow.utilities.to_default_float)),
    "functional": functional,
    "one layer": lambda: layers.Dense(2, kernel_regularizer="l2"),
    "own parts": lambda: network(layers.Dense(2, cubed), Doubling(), layers.Lambda(cubed)),
    "subclassed": lambda: Subclassed(3),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_each_sort_of_network_is_saved_with_no_code(tmp_path, name):
    bags = bags_of()
    model = magg.default_model(bags, kernel=Deep(NETWORKS[name](), HEIGHT))
    magg.save(model, path := tmp_path / "model")
    again = magg.load(path, classes=[Deep, Doubling, Subclassed, cubed])
    assert_array_equal(again.predict_f(bags.means()), model.predict_f(bags.means()))
    if name == "own parts":
        with pytest.raises(magg.InputError, match="needs Doubling"):
            magg.load(path, classes=[Deep, cubed])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("keras.initializers", "this"),
        ("Dense", "TFOpLambda"),
        ("raw", "lambda"),
        ("Dense", "StringLookup"),
    ],
)
def test_a_file_that_would_have_keras_run_code_is_refused(tmp_path, old, new):
    model = magg.default_model(bags_of(), kernel=Deep(NETWORKS["GPflow's"](), HEIGHT))
    magg.save(model, tmp_path / "sound")
    with (
        zipfile.ZipFile(tmp_path / "sound") as sound,
        zipfile.ZipFile(tmp_path / "bad", "w") as bad,
    ):
        for name in sound.namelist():
            bad.writestr(
                name, sound.read(name).replace(*(json.dumps(t).encode() for t in (old, new)))
            )
    with pytest.raises(magg.InputError, match="cannot be saved or loaded"):
        magg.load(tmp_path / "bad", classes=[Deep])


def test_a_lambda_is_refused_when_it_is_saved(tmp_path):
    model = magg.default_model(bags_of(), kernel=Deep(network(layers.Lambda(lambda X: X)), HEIGHT))
    with pytest.raises(magg.InputError, match="lambda cannot be saved"):
        magg.save(model, tmp_path / "model")


def test_a_network_of_keras_3_is_refused():
    import keras

    kernel = Deep(keras.Sequential([keras.layers.Dense(2)]))
    with pytest.raises(magg.InputError, match=r"network is a Sequential of Keras 3.*tf_keras"):
        magg.MVBAgg(kernel, gpflow.likelihoods.Gaussian())


@pytest.mark.slow
def test_a_frozen_layer_stays_and_the_users_objects_are_left_alone(short_chains):
    kernel = Deep(made := network(), HEIGHT)
    model = magg.default_model(bags_of(), kernel=kernel)
    made.layers[0].trainable = False
    before, held = made.get_weights(), dict(vars(kernel.base))
    with zoo.eagerly():
        magg.fit(model, steps=2, progress=False)
    assert_array_equal(made.get_weights()[0], before[0])
    assert (made.get_weights()[2] != before[2]).any()
    assert kernel.network is made
    assert all(vars(kernel.base)[name] is value for name, value in held.items())


@pytest.mark.slow
def test_a_users_own_gradient_outlives_a_fit_and_its_graphs_do_not(short_chains):
    @tf.custom_gradient
    def halved(X):
        return X / 2, lambda upstream: upstream / 2

    class Halved(Deep):
        inner = staticmethod(tf.function(halved, autograph=False))

        def features(self, X):
            return None if X is None else self.inner(halved(super().features(X)))

    graphs = []
    for _ in range(3):
        magg.fit(magg.AggregatedGPR(bags_of(), Halved(network(), HEIGHT)), steps=1, progress=False)
        gc.collect()
        graphs.append(sum(type(item).__name__ == "FuncGraph" for item in gc.get_objects()))
    assert graphs[2] <= graphs[1]
