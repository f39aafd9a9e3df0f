import gpflow
import numpy as np
from numpy.testing import assert_allclose

from magg.kernels import Additive, Categorical
from tests.reference import se


def test_categorical_is_one_effect_for_each_class():
    X = np.array([[3.0], [3.0], [8.0]])
    assert_allclose(Categorical(2.0)(X), [[2, 2, 0], [2, 2, 0], [0, 0, 2]])
    weighted = Categorical(2.0, weights={8: 0.25})
    assert_allclose(weighted(X[1:], X), [[2, 2, 0], [0, 0, 0.5]])
    assert_allclose(weighted(np.array([X, X]))[1], [[2, 2, 0], [2, 2, 0], [0, 0, 0.5]])
    model = gpflow.models.GPR(
        (X, np.array([[1.0], [3.0], [-3.0]])), Categorical(2.0), noise_variance=1
    )
    mean, variance = model.predict_f(np.array([[3.0], [5.0]]))
    assert_allclose(mean[:, 0], [1.6, 0])
    assert_allclose(variance[:, 0], [0.4, 2])


def test_additive_is_the_sum_of_its_products(rng):
    X = rng.normal(size=(6, 3))
    kernel = Additive([gpflow.kernels.RBF(active_dims=[d]) for d in range(3)], order=2)
    kernel.orders[0].variance.assign(0.7)
    kernel.orders[1].variance.assign(0.2)
    a, b, c = (se(X[:, [d]], X[:, [d]]) for d in range(3))
    wanted = 0.7 * (a + b + c) + 0.2 * (a * b + a * c + b * c)
    assert_allclose(kernel(X), wanted)
    assert_allclose(kernel(X, full_cov=False), np.diag(wanted))
    assert_allclose(sum(product(X) for product in kernel.products()), wanted)
