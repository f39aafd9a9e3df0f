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
    basis = Features.of(Term.of(kernel, 1), X, rng)
    assert basis.table.at(X[:, 0]) is not None
    assert_allclose(
        basis.at(X[:50])[0] @ basis.at(X[50:99])[0].T, kernel(X[:50], X[50:99]), atol=1e-5
    )
    features, leftover = basis.at(far := np.array([[30.0]]))
    assert_allclose((features**2).sum() + leftover, kernel(far)[0])
