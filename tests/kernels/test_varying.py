"""The varying-coefficient paper's theorem and propositions, against explicit weights."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose
from scipy import linalg

import magg
from magg import kernels

PARENTS = {"land": None, "north": "land", "south": "land", "town": "north", "farm": "north"}
SIGMA = np.array([1.0, 0.5, 0.8, 0.3, 1.2])


@pytest.mark.parametrize("form", ["primal", "dual"])
@pytest.mark.parametrize("family", ["magg", "GPR", "FITC"])
def test_theorem_1(rng, form, family):
    n, new, X, y = 12, 4, rng.normal(size=(16, 4)), rng.normal(size=12)  # two features, two tasks
    distance = np.abs(X[:, None, 2:] - X[:, 2:])
    both = np.exp(-(distance**2).sum(axis=2) / 2)
    if form == "primal":
        tasks = {None: gpk.RBF(active_dims=[3]), 0: gpk.RBF(active_dims=[2, 3]), 1: None}
        kernel = kernels.VaryingCoefficients(tasks, offset=0.5)
        priors = [np.exp(-(distance[..., 1] ** 2) / 2) + 0.5, both + 0.5, 0 * both + 0.5]
    else:
        kernel = kernels.TaskProduct(gpk.Linear(active_dims=[0, 1]), gpk.RBF(active_dims=[2, 3]))
        priors = [0 * both, both, both]
    prior = linalg.block_diag(*priors)  # of every coefficient at every task
    design = np.hstack([np.diag(x) for x in (np.ones(n + new), X[:, 0], X[:, 1])])
    gain = prior @ design[:n].T @ np.linalg.inv(design[:n] @ prior @ design[:n].T + 0.1 * np.eye(n))
    w, covariance = gain @ y, prior - gain @ design[:n] @ prior

    data = X[:n], y[:, None]
    model = {
        "magg": lambda: magg.AggregatedGPR(magg.BagData.from_arrays(X[:n, None], y), kernel),
        "GPR": lambda: gpflow.models.GPR(data, kernel, noise_variance=0.1),
        "FITC": lambda: gpflow.models.GPRFITC(data, kernel, X[:n], noise_variance=0.1),
    }[family]()
    mean, variance = model.predict_f(X[n:])
    assert_allclose(mean[:, 0], design[n:] @ w, atol=2e-4)
    assert_allclose(variance[:, 0], np.diag(design[n:] @ covariance @ design[n:].T), atol=2e-4)
    found = magg.coefficients(model, X, [0, 1])
    assert_allclose(found.filter(like="_mean").T, w.reshape(3, -1), atol=2e-4)
    assert_allclose(found.filter(like="_sd").T ** 2, np.diag(covariance).reshape(3, -1), atol=2e-4)


def test_proposition_1_against_a_simulated_hierarchy(rng):
    weights = {None: 0}
    for (task, parent), sigma in zip(PARENTS.items(), SIGMA, strict=True):
        weights[task] = weights[parent] + sigma * rng.standard_normal(200_000)
    kernel = kernels.Hierarchy(PARENTS, SIGMA**2)
    assert_allclose(kernel.table(), np.cov([weights[task] for task in PARENTS]), atol=0.03)


def test_proposition_2_makes_the_laplacian_the_hierarchy():
    A = np.array([[PARENTS[child] == parent for parent in PARENTS] for child in PARENTS], float)
    BA = np.diag([0, *SIGMA[1:] ** -2]) @ A
    graph = kernels.GraphLaplacian(list(PARENTS), BA + BA.T, [SIGMA[0] ** -2, 0, 0, 0, 0])
    X = graph.encode(["farm", "south", "farm", "land", "town"])
    assert_allclose(graph(X), kernels.Hierarchy(PARENTS, SIGMA**2)(X))


def test_what_is_no_tree_or_no_graph_is_refused():
    with pytest.raises(magg.InputError, match="own ancestor"):
        kernels.Hierarchy({"a": "b", "b": "a"})
    with pytest.raises(magg.InputError, match="symmetric"):
        kernels.GraphLaplacian("ab", [[0, 1], [0, 0]])


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.Targets([0, 1, 2], [2], angles=[0.5, 2, 1]),
        kernels.Hierarchy({1: 0, 2: 0}, active_dims=[2]),
        kernels.GraphLaplacian([0, 1, 2], 1 - np.eye(3), active_dims=[2]),
        kernels.VaryingCoefficients({0: gpk.Matern32(active_dims=[1]), None: None}),
        kernels.TaskProduct(gpk.Linear(active_dims=[0]), gpk.RBF(active_dims=[1])),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_the_contract_of_a_gpflow_kernel(rng, kernel):
    X = np.dstack([rng.normal(size=(2, 6, 2)), rng.integers(3, size=(2, 6))])
    K = kernel(X[0]).numpy()
    assert np.linalg.eigvalsh(K).min() > -1e-10
    assert_allclose(kernel(X[0], X[0]), K, atol=1e-12)
    assert_allclose(kernel(X, full_cov=False)[0], np.diag(K), atol=1e-12)
    assert_allclose(kernel(X)[0], K, atol=1e-12)
    assert_allclose(kernel(X, X[0])[0], K, atol=1e-12)
    model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Gaussian(), X[0], whiten=False)
    assert_allclose(model.predict_f(X[1])[0], 0, atol=1e-12)
