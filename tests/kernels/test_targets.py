import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy import cos, sin
from numpy.testing import assert_allclose

import magg
from magg.kernels import Targets, multi_target


def test_the_angles_fill_the_papers_matrix(rng):
    p, scales = rng.uniform(0, 3, 6), np.array([1.0, 2, 3, 4])
    S = np.array(
        [
            [1, cos(p[0]), cos(p[1]), cos(p[3])],
            [0, sin(p[0]), sin(p[1]) * cos(p[2]), sin(p[3]) * cos(p[4])],
            [0, 0, sin(p[1]) * sin(p[2]), sin(p[3]) * sin(p[4]) * cos(p[5])],
            [0, 0, 0, sin(p[3]) * sin(p[4]) * sin(p[5])],
        ]
    )
    kernel = Targets("abcd", angles=p, scales=scales)
    assert_allclose(kernel.correlations(), S.T @ S)
    assert_allclose(kernel(kernel.encode(list("abcd"))), S.T @ S * np.outer(scales, scales))


def test_the_builder_is_the_papers_sum_times_the_targets(rng):
    targets = Targets(["a", "b"], [5], angles=2.0)
    kernel = multi_target(targets, covariates=[0], space=[1, 2], group=[3], time=[4])
    X = np.column_stack([rng.normal(size=(9, 3)), rng.integers(2, size=9), rng.normal(size=9)])
    d, same = (X[:, None] - X) ** 2, X[:, None, 3] == X[:, 3]
    K = (
        np.exp(-d[..., 0] / 2)
        + np.exp(-(d[..., 1] + d[..., 2]) / 2) * same
        + np.exp(-d[..., 4] / 2)
    )
    assert_allclose(kernel(targets.label(X, "a"), targets.label(X, "b")), K * cos(2), atol=1e-12)


@pytest.mark.slow
def test_a_stock_gpr_fills_in_one_target_from_another(rng):
    X = np.linspace(0, 8, 40)[:, None]
    Y = pd.DataFrame({"down": np.where(X < 5, -2 * sin(X), np.nan)[:, 0], "up": sin(X)[:, 0]})
    targets = Targets(["up", "down"], [1])
    data = targets.stack(X, Y + rng.normal(0, 0.02, Y.shape))
    model = gpflow.models.GPR(data, gpflow.kernels.RBF(active_dims=[0]) * targets)
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert_allclose(model.predict_f(targets.label(X, "down"))[0], -2 * sin(X), atol=0.15)
    with pytest.raises(magg.InputError, match="sideways is not among"):
        targets.label(X, "sideways")
