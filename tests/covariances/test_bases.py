from unittest import mock

import numpy as np
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

from magg.covariances import Term
from magg.covariances.bases import Features
from magg.kernels import Categorical


@pytest.mark.parametrize("family", [gpk.RBF, gpk.Linear, Categorical])
def test_tabulated_features_give_the_kernel_on_and_off_their_table(rng, family):
    X, kernel = rng.normal(0, 2, (9000, 1)), family()
    X = X.round() if family is Categorical else X
    basis = Features.for_term(Term.from_kernel(kernel, 1), X, rng)
    part = basis.part(np.eye(len(basis.nodes)))

    def read(X):
        weights, leftover, given = part.at(X)
        return weights @ part.table + given, leftover

    with mock.patch.object(family, "K", side_effect=AssertionError("the kernel was called")):
        found = read(X[:50])[0] @ read(X[50:99])[0].T
    assert_allclose(found, kernel(X[:50], X[50:99]), atol=1e-5)
    features, leftover = read(far := np.array([[30.0]]))
    assert_allclose((features**2).sum() + leftover, kernel(far)[0])
