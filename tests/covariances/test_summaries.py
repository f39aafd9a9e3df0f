"""Every fast path against the dense sum, and the dense sum against NumPy."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

from magg import BagData, Detail, register_path
from magg.covariances import Term, summaries, summarise
from magg.kernels import Categorical
from tests.reference import averaging, matern32


class Cauchy(gpk.Kernel):
    """A user's kernel, written for matrices only."""

    def __init__(self, active_dims):
        super().__init__(active_dims)
        self.lengthscales = gpflow.Parameter(1.0, transform=gpflow.utilities.positive())

    def K(self, X, X2=None):
        X2 = X if X2 is None else X2
        squares = (
            tf.reduce_sum(X**2, 1)[:, None] + tf.reduce_sum(X2**2, 1) - 2 * X @ tf.transpose(X2)
        )
        return 1 / (1 + squares / self.lengthscales**2)

    def K_diag(self, X):
        return tf.ones_like(X[:, 0])


@pytest.fixture(scope="module")
def bags():
    """12 ragged bags of a 48 x 48 grid on the unit square; x, y, a skewed value and a class."""
    rng = np.random.default_rng(0)
    xy = (np.indices((48, 48)).reshape(2, -1).T + 0.5) / 48
    owner = ((xy[:, None] - rng.random((12, 2))) ** 2).sum(-1).argmin(1)
    X = np.column_stack([xy, xy[:, 0] * rng.beta(1, 3, len(xy)), rng.integers(0, 4, len(xy))])
    weights = rng.uniform(0.5, 1.5, len(xy))
    return BagData.from_arrays(
        [X[owner == b] for b in range(12)],
        weights=[weights[owner == b] for b in range(12)],
        columns=["x", "y", "v", "c"],
        categorical=["c"],
    )


def evaluate(kernel, bags, detail, pairs=False):
    """Kuf, Kdiag and Kff, each with the gradient of a fixed weighted sum of its entries."""
    summary = summarise(Term.from_kernel(kernel, 4), bags, detail, pairs=pairs)
    Z, found = tf.constant(bags.overlay.values[::300] + np.array([0.01, 0.01, 0, 0])), []
    for part in (
        lambda: summary.Kuf(kernel, Z),
        lambda: summary.Kdiag(kernel),
        lambda: summary.Kff(kernel),
    ):
        with tf.GradientTape() as tape:
            value = part()
            total = 0 * tf.reduce_sum(kernel.trainable_variables) + tf.reduce_mean(
                value * np.random.default_rng(1).uniform(0.5, 1.5, value.shape)
            )
        found.append((value.numpy(), np.array(tape.gradient(total, kernel.trainable_variables))))
    return type(summary).__name__, found


def errors(kernel, bags, detail, pairs=False):
    """The path's name, and its largest errors in a value and a gradient, relative to Kdiag."""
    (name, fast), (_, dense) = evaluate(kernel, bags, detail, pairs), evaluate(kernel, bags, None)
    scale = dense[1][0].max()
    assert np.linalg.eigvalsh(fast[2][0]).min() > -1e-7 * scale
    return name, *(
        max(np.abs(f[i] - d[i]).max() for f, d in zip(fast, dense, strict=True)) / scale
        for i in (0, 1)
    )


@pytest.mark.slow
def test_the_dense_sum_and_its_gradient_match_numpy_eagerly_and_compiled(bags):
    X, layer = bags.overlay.values[:, :2], bags.overlay
    W = averaging(np.split(layer.weights, layer.offsets[1:-1]))
    smooth = gpk.Matern32(lengthscales=0.3, active_dims=[0, 1])
    kernel = smooth * (gpk.Constant(1.0) + gpk.White(0.5, active_dims=[0, 1]))
    summary = summarise(Term.from_kernel(kernel, 4), bags, Detail())

    def wanted(lengthscale):
        return W @ (matern32(X, X, lengthscale) + 0.5 * np.eye(len(X))) @ W.T

    def parts():
        with tf.GradientTape() as tape:
            K, diagonal = summary.Kff(kernel), summary.Kdiag(kernel)
            total = tf.reduce_sum(K) + tf.reduce_sum(diagonal)
        return K, diagonal, tape.gradient(total, smooth.lengthscales.unconstrained_variable)

    slope = (wanted(0.3 + 1e-6) - wanted(0.3 - 1e-6)) / 2e-6 * (1 - np.exp(-0.3))
    for K, diagonal, gradient in (parts(), tf.function(parts)()):
        assert_allclose(K, wanted(0.3), rtol=1e-7)
        assert_allclose(diagonal, np.diag(wanted(0.3)), rtol=1e-7)
        assert_allclose(gradient, slope.sum() + np.trace(slope), rtol=1e-5)
    assert_allclose(summary.Kuf(kernel, layer.values[:5]), matern32(X[:5], X, 0.3) @ W.T, rtol=1e-7)


XY = {"active_dims": [0, 1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "pairs", "path", "bounds"),  # the bounds at length scales 0.02, 0.3 and 30
    [
        (lambda: gpk.RBF(active_dims=[2]), False, "Histogram", (3e-4, 1e-7, 1e-10)),
        (lambda: gpk.Matern12(active_dims=[2]), False, "Histogram", (4e-3, 2e-4, 2e-6)),
        (lambda: gpk.Matern12(**XY), True, "DistanceTable", (0.07, 4e-3, 4e-5)),
        (lambda: gpk.RBF(**XY), True, "DistanceTable", (0.04, 1e-3, 1e-6)),
        (
            lambda: gpk.Matern32(**XY) * gpk.Linear(active_dims=[2]),
            True,
            "DistanceTable",
            (0.05, 2e-3, 1e-6),
        ),
        (lambda: gpk.Matern32(**XY), False, "Points", (0.4, 3e-3, 1e-7)),
        (lambda: Cauchy(**XY), False, "Pixels", (0.3, 3e-3, 1e-7)),
    ],
)
def test_errors_at_short_middling_and_long_length_scales(bags, make, pairs, path, bounds):
    for lengthscale, bound in zip((0.02, 0.3, 30), bounds, strict=True):
        kernel = make()
        getattr(kernel, "kernels", [kernel])[0].lengthscales.assign(lengthscale)
        name, value, gradient = errors(kernel, bags, Detail(), pairs)
        assert name == path
        assert max(value, gradient) < bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "pairs", "finer"),
    [
        (gpk.Matern12(lengthscales=0.02, active_dims=[2]), False, Detail(knots=512)),
        (gpk.Matern12(lengthscales=0.02, **XY), True, Detail(lattice=800)),
        (gpk.Matern32(lengthscales=0.02, **XY), False, Detail(points=128)),
    ],
)
def test_more_detail_tightens_each_path(bags, kernel, pairs, finer):
    assert errors(kernel, bags, finer, pairs)[1] < errors(kernel, bags, Detail(), pairs)[1] / 1.5


def test_classes_lines_and_white_noise_are_exact(bags):
    for kernel in (Categorical(active_dims=[3]), gpk.White()):
        assert max(errors(kernel, bags, Detail())[1:]) < 1e-10
    layer, line = bags.overlay, gpk.Linear(0.5, active_dims=[0, 2])
    means = averaging(np.split(layer.weights, layer.offsets[1:-1])) @ layer.values[:, [0, 2]]
    assert_allclose(
        summarise(Term.from_kernel(line, 4), bags, Detail()).Kff(line), 0.5 * means @ means.T
    )


@pytest.mark.slow
def test_an_author_can_register_a_path(bags, monkeypatch):
    monkeypatch.setattr(summaries, "_REGISTERED", dict(summaries._REGISTERED))
    register_path(Cauchy)(lambda term, layer, detail: summaries.dense(term, layer))
    kernel = Cauchy(**XY)
    kernel.lengthscales.assign(0.02)
    assert errors(kernel, bags, Detail())[1] == 0
