"""Each of GPflow's kernels, mean functions and likelihoods, and some that users write.

Each is fitted, predicted, mapped, saved and loaded, and agrees with a dense sum in the data's own
units; or else it is refused by name.
"""

import inspect
from functools import cache

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import functions as gpf, kernels as gpk, likelihoods as gpl
from gpflow.keras import tf_keras
from gpflow.kernels.categorical import Categorical
from numpy.testing import assert_allclose
from scipy import special

import magg
from magg.simulate import field
from tests import zoo
from tests.making import blocks, checkerboard, raster, regions
from tests.own import parts
from tests.reference import averaging, condition

HEIGHT, COVER, XY = [0], [1], [2, 3]


def fixed(part):
    gpflow.set_trainable(part, False)
    return part


def on(dims, kernel):
    kernel.active_dims = dims
    return kernel


def hierarchical(family):
    node = gpk.HierarchyNode("height", [0], [[0.0, 2000.0]], gpk.ActivityCondition({1: 1}))
    return family([node], active_dims=[0, 1])


def trained_network():
    scaling = tf_keras.layers.Normalization(mean=1000.0, variance=300.0**2, dtype="float64")
    return parts.network(scaling, dtype="float64")


STATIONARY = gpk.RBF, gpk.RationalQuadratic, gpk.Exponential, gpk.Matern12, gpk.Matern32
KERNELS = {
    **{
        f.__name__: lambda f=f: f(4.0, 500.0, active_dims=HEIGHT)
        for f in (*STATIONARY, parts.Cauchy)
    },
    "Matern52": lambda: gpk.Matern52(4.0, [500.0, 9.0, 6.0], active_dims=[0, 2, 3]),
    "isotropic": lambda: fixed(gpk.RBF(4.0, 400.0, active_dims=[0, 2])),
    "Cosine": lambda: gpk.Cosine(4.0, 3000.0, active_dims=HEIGHT),
    "Periodic": lambda: gpk.Periodic(gpk.RBF(4.0, active_dims=HEIGHT), 700.0),
    "ChangePoints": lambda: on(
        HEIGHT, gpk.ChangePoints([gpk.RBF(4.0, 300.0), gpk.Constant(2.0)], [1100.0], 0.02)
    ),
    "Linear": lambda: gpk.Linear(1e-4, HEIGHT),
    "Polynomial": lambda: gpk.Polynomial(2, 1e-6, 0.5, HEIGHT),
    "ArcCosine": lambda: gpk.ArcCosine(1, 4.0, 1e-6, active_dims=HEIGHT),
    "Sum": lambda: gpk.Matern32(active_dims=XY) + gpk.White(0.3) + gpk.Constant(2.0),
    "Product": lambda: gpk.RBF(active_dims=HEIGHT) * gpk.Coregion(3, 1, active_dims=COVER),
    "Coregion": lambda: gpk.Coregion(3, 2, active_dims=COVER),
    "Categorical": lambda: Categorical(
        gpk.RBF(4.0, 500.0), gpk.RBF(1.0, 500.0), 3, active_dims=[0, 1]
    ),
    "ArcHierarchical": lambda: hierarchical(gpk.ArcHierarchical),
    "WedgeHierarchical": lambda: hierarchical(gpk.WedgeHierarchical),
    "Convolutional": lambda: on([0, 1], gpk.Convolutional(gpk.RBF(4.0, 500.0), [2, 1], [1, 1])),
    "Compass": lambda: parts.Compass(HEIGHT),
    "Deep": lambda: parts.Deep(trained_network(), HEIGHT),
    "Additive": lambda: magg.kernels.Additive(
        [gpk.RBF(active_dims=HEIGHT), magg.kernels.Categorical(1, COVER)]
    ),
    "Hierarchy": lambda: magg.kernels.Hierarchy({1: 0, 2: 0}, 2.0, COVER),
}
SLOPES = np.array([[-0.006], [0], [0], [0]])
MEANS = {
    "Zero": gpf.Zero,
    "Constant": lambda: gpf.Constant(17.0),
    "Linear": lambda: gpf.Linear(SLOPES, 25.0),
    "Polynomial": lambda: fixed(gpf.Polynomial(1, 4, w=[25.0, 0, 0, 0, -0.006])),
    "Additive": lambda: gpf.Constant(2.0) + parts.LapseRate(),
    "Product": lambda: gpf.Constant(0.9) * parts.LapseRate(),
    "LapseRate": parts.LapseRate,
}
LIKELIHOODS = {
    "Gaussian": ("mean", lambda: gpl.Gaussian(scale=0.2)),
    "varying noise": ("mean", lambda: gpl.Gaussian(gpf.Constant(0.05))),
    "GaussianMC": ("mean", lambda: gpl.GaussianMC(0.05)),
    "StudentT": ("mean", lambda: gpl.StudentT(0.2, df=5)),
    "Laplace": ("mean", lambda: parts.Laplace(0.2)),
    "Poisson": ("count", gpl.Poisson),
    "Gamma": ("count", gpl.Gamma),
    "Exponential": ("count", gpl.Exponential),
    "Beta": ("proportion", gpl.Beta),
    "Bernoulli": ("proportion", gpl.Bernoulli),
}
two = [gpk.RBF(), gpk.RBF()]
REFUSED = {
    "SharedIndependent": lambda: {"kernel": gpk.SharedIndependent(gpk.RBF(), 2)},
    "SeparateIndependent": lambda: {"kernel": gpk.SeparateIndependent(two)},
    "LinearCoregionalization": lambda: {"kernel": gpk.LinearCoregionalization(two, np.eye(2))},
    "Identity": lambda: {"mean_function": gpf.Identity()},
    "SwitchedFunction": lambda: {"mean_function": gpf.SwitchedFunction([gpf.Zero()] * 3)},
    "SwitchedMeanFunction": lambda: {"mean_function": gpf.SwitchedMeanFunction([gpf.Zero()] * 3)},
    "MultiClass": lambda: {"likelihood": gpl.MultiClass(3)},
    "Softmax": lambda: {"likelihood": gpl.Softmax(3)},
    "HeteroskedasticTFPConditional": lambda: {"likelihood": gpl.HeteroskedasticTFPConditional()},
    "MultiLatentTFPConditional": lambda: {"likelihood": gpl.MultiLatentTFPConditional(2, None)},
    "SwitchedLikelihood": lambda: {"likelihood": gpl.SwitchedLikelihood([gpl.Gaussian()])},
    "Ordinal": lambda: {"likelihood": gpl.Ordinal(np.array([-1.0, 1.0]))},
}


@cache
def bags_of(kind="mean", binary=False):
    """Nine regions of 16 pixels, in units far from 1."""
    rng = np.random.default_rng(0)
    height, cover = 1000 + 300 * field(12, 2, rng), rng.integers(3, size=(12, 12))
    y = blocks(25 - 0.0065 * height + cover, 4, np.mean)
    share = special.expit(y - y.mean())
    y = {"mean": y, "count": (60 * share).round(), "proportion": share.round(0 if binary else 3)}
    rasters = [raster(height, name="height"), magg.Covariate(raster(cover), "cover", True)]
    frame = regions(checkerboard(3, 4)).assign(y=y[kind])
    return magg.read_bags(frame, rasters, id="id", response="y", kind=kind)


def pixels_of(bags):
    layer = bags.overlay
    return layer.values, averaging(np.split(layer.weights, layer.offsets[1:-1]))


def fitted(family, kernel=None, likelihood=None, mean_function=None, bags=None):
    bags, kernel = bags or bags_of(), kernel or gpk.RBF(active_dims=HEIGHT)
    given = [bags] * (family is magg.AggregatedGPR) + [kernel, likelihood or gpl.Gaussian(0.05)]
    model = family(*given, mean_function=mean_function)
    with zoo.eagerly():
        history = magg.fit(model, bags, steps=3, progress=False)
    assert np.isfinite(history.objective).all()
    return model


def loaded(model, folder):
    magg.save(model, folder / "model.magg")
    again, X = magg.load(folder / "model.magg", classes=parts.CLASSES), pixels_of(bags_of())[0]
    assert_allclose(again.predict_f(X), model.predict_f(X), rtol=1e-9, atol=1e-9)
    return again


def check_against_the_dense_sum(model, folder, tolerance):
    bags = bags_of()
    X, W = pixels_of(bags)
    # A line pivots on the covariate's mean.
    K = model.kernel(X - X.mean(axis=0) * (type(model.kernel) is gpk.Linear)).numpy()
    prior = bags.y.mean() if type(model.mean_function) is gpf.Zero else model.mean_function(X)
    noise, prior = float(model.likelihood.variance.numpy()), np.ravel(prior)
    nugget = np.diag(K - model.kernel(X, X)) if type(model.kernel) is gpk.Sum else np.zeros(len(X))
    _, mean, covariance = condition(K - np.diag(nugget), W, bags.y, noise + W**2 @ nugget, prior)
    model = loaded(model, folder)
    found, variance = np.squeeze(model.predict_f(X))
    assert_allclose(found, mean, atol=tolerance)
    assert_allclose(variance**0.5, np.sqrt(np.diag(covariance) + nugget), atol=tolerance)
    if not nugget.any():
        assert_allclose(model.predict_bags(bags)["mean"], W @ mean, atol=tolerance)
    surface = magg.disaggregate(model, bags, latent=True, conserve=False, draws=4)["mean"]
    assert_allclose(np.sort(surface, axis=None), np.sort(mean), atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("family", "tolerance"), [(magg.AggregatedGPR, 0.03), (magg.MVBAgg, 0.15)])
def test_a_kernel(tmp_path, short_chains, family, tolerance, name):
    check_against_the_dense_sum(fitted(family, KERNELS[name]()), tmp_path, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("family", [magg.AggregatedGPR, magg.MVBAgg])
def test_a_mean_function(tmp_path, short_chains, family, name):
    check_against_the_dense_sum(fitted(family, mean_function=MEANS[name]()), tmp_path, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood(tmp_path, short_chains, rng, name):
    kind, likelihood = LIKELIHOODS[name]
    bags, kernel = bags_of(kind, name == "Bernoulli"), gpk.RBF(0.3, active_dims=HEIGHT)
    model = loaded(fitted(magg.MVBAgg, kernel, likelihood(), bags=bags), tmp_path)
    X, W = pixels_of(bags)
    mean, covariance = (np.squeeze(part) for part in model.predict_f(X, full_cov=True))
    f = rng.multivariate_normal(mean, covariance, 2000, method="eigh").reshape(-1, 1)
    levels = model.likelihood.conditional_mean(np.ones_like(f), tf.constant(f))
    sums = np.reshape(levels, (2000, -1)) @ W.T * (bags.exposure if kind == "count" else 1)
    table = model.predict_bags(bags, noise=False)
    assert_allclose(table["mean"], sums.mean(axis=0), atol=0.2 * sums.std(axis=0).max())
    assert_allclose(table["sd"], sums.std(axis=0), rtol=0.2)
    if kind == "mean":  # its noise is in the response's units
        noise = model.likelihood.conditional_variance(X[:1], tf.zeros((1, 1), tf.float64))
        added = model.predict_bags(bags)["sd"] ** 2 - table["sd"] ** 2
        assert_allclose(added, float(noise[0, 0]), rtol=0.5 if name == "GaussianMC" else 1e-3)
    maps = magg.disaggregate(model, bags, draws=4, conserve=True)
    assert_allclose(maps["region_value"], bags.y, atol=1e-4)


@pytest.mark.parametrize("name", REFUSED)
def test_the_rest_are_refused_by_name(name):
    with pytest.raises(magg.InputError, match=name):
        fitted(magg.MVBAgg, **REFUSED[name]())


@pytest.mark.parametrize("name", ["Categorical", "ArcHierarchical", "Coregion"])
def test_classes_that_the_bags_have_as_numbers_are_refused(name):
    X, _ = pixels_of(bags_of())
    bags = magg.BagData.from_arrays(np.split(X, 9), bags_of().y)
    with pytest.raises(magg.InputError, match=f"{name}.*categorical"):
        fitted(magg.AggregatedGPR, KERNELS[name](), bags=bags)


def test_none_of_gpflows_is_left_out():
    families = gpk.Kernel, gpf.Function, gpl.Likelihood
    members = (item for module in (gpk, gpf, gpl) for item in vars(module).values())
    every = {c for c in members if inspect.isclass(c) and issubclass(c, families)}
    made = [make() for make in (*KERNELS.values(), *MEANS.values())]
    made += [make() for _, make in LIKELIHOODS.values()]
    made += [part for make in REFUSED.values() for part in make().values()]
    tried = {c for part in made for one in (part, *part.submodules) for c in type(one).__mro__}
    assert {c.__name__ for c in every - tried} == set()
