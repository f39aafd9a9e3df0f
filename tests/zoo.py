"""Small models that between them hold every kernel, likelihood and covariance path."""

import warnings
from contextlib import contextmanager

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk, likelihoods as gpl

import magg
from magg import kernels, likelihoods
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, raster, regions

V, COVER, XY = [0], [1], [2, 3]


class ForMatrices(gpk.Kernel):
    """A user's kernel that takes no batches."""

    def __init__(self, active_dims=None):
        super().__init__(active_dims)
        self.reach = gpflow.Parameter(1.0, transform=gpflow.utilities.positive())

    def K(self, X, X2=None):
        X2 = X if X2 is None else X2
        return tf.exp(-tf.reduce_sum((X[:, None] - X2[None]) ** 2, axis=2) / self.reach)

    def K_diag(self, X):
        return tf.ones_like(X[:, 0])


KERNELS = {
    "own": lambda: ForMatrices(XY) + gpk.White(0.1),
    "additive": lambda: kernels.Additive([gpk.RBF(active_dims=V), kernels.Categorical(1, COVER)]),
    "primal": lambda: kernels.VaryingCoefficients({0: gpk.Matern32(active_dims=XY), None: None}),
    "dual": lambda: kernels.TaskProduct(gpk.Linear(active_dims=V), gpk.Matern12(active_dims=XY)),
    "graphs": lambda: (
        kernels.Hierarchy({1: 0, 2: 0}, active_dims=COVER)
        + kernels.GraphLaplacian([0, 1, 2], 1 - np.eye(3), 1.0, active_dims=COVER)
    ),
}
LIKELIHOODS = {
    "Gaussian": ("mean", {}, lambda: gpl.Gaussian(0.1)),
    "KnownError": ("total", {"standard_error": "error"}, likelihoods.KnownErrorGaussian),
    "StudentT": ("mean", {}, gpl.StudentT),
    "Poisson": ("count", {}, likelihoods.Poisson),
    "NegativeBinomial": ("count", {}, lambda: likelihoods.NegativeBinomial(outliers=0.1)),
    "Binomial": ("proportion", {"trials": "trials"}, likelihoods.Binomial),
    "BetaBinomial": ("proportion", {"trials": "trials"}, likelihoods.BetaBinomial),
    "Beta": ("proportion", {}, lambda: gpl.Beta(tf.sigmoid, 20.0)),
}


@contextmanager
def eagerly():
    """For a few steps, which are then quicker than their tracing."""
    tf.config.run_functions_eagerly(True)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Even though")  # of tf.data, which stays compiled
            yield
    finally:
        tf.config.run_functions_eagerly(False)


def bags_for(*names):
    """One target for each named likelihood, on nine regions."""
    rng = np.random.default_rng(0)
    v, cover = smooth_field(15, 2, rng), rng.integers(3, size=(15, 15))
    level, parts = blocks(np.exp(0.5 * v + 0.3 * cover), 5, np.mean), []
    rasters = [raster(v, name="v"), magg.Covariate(raster(cover), "cover", True)]
    for name in names:
        kind, known, _ = LIKELIHOODS[name]
        y = {"count": (40 * level).round(), "proportion": level / (1 + level)}.get(kind, level)
        frame = regions(checkerboard(3, 5)).assign(**{name: y}, error=0.1, trials=50)
        parts.append(magg.read_bags(frame, rasters, id="id", response=name, kind=kind, **known))
    return magg.stack(*parts)


def build(family, kernel, *names, **options):
    bags, own = bags_for(*names), {name: LIKELIHOODS[name][2]() for name in names}
    kernel, likelihood = KERNELS[kernel](), own if bags.targets else own[names[0]]
    if bags.targets:
        kernel *= kernels.Targets(names, bags.dims("target"))
    if issubclass(family, magg.AggregatedGPR):
        return family(bags, kernel, likelihood, **options), bags
    Z = magg.inducing_points(bags, kernel if family is magg.MVBAgg else None, count=6)
    model = family(kernel, likelihood, Z, scaling=magg.Scaling.of(bags), **options)
    gpflow.set_trainable(model.inducing_variable, False)
    return model, bags
