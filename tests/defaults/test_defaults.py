"""What those get who name no model, kernel or likelihood."""

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg
from magg import BagData
from magg.app.config import Config
from magg.app.forecast import Fit, matrix_bytes
from magg.app.job import build_model
from tests import zoo


def job(count, points, targets=1, **model):
    rng, names = np.random.default_rng(0), ["a", "b"][:targets]
    table = pd.DataFrame(rng.random((count, 4)), columns=["x", "y", "a", "b"])
    bags = magg.read_points(table, response=names)
    seen = {"path": "t.csv", "x": "x", "y": "y", "response": names, "kind": "mean"}
    config = Config.model_validate({"observations": seen, "model": model})
    return config, bags if points else BagData.from_arrays(rng.random((count, 2, 1)), table.a)


@pytest.mark.parametrize(
    ("count", "options", "family"),
    [
        (1000, {"points": False}, magg.AggregatedGPR),
        (1001, {"points": False}, magg.MVBAgg),
        (1000, {"points": False, "inducing": "bags"}, magg.MVBAgg),
        (1500, {"points": True}, magg.AggregatedGPR),
        (1501, {"points": True}, magg.LocalGPR),
        (1000, {"points": True, "targets": 2}, magg.LocalGPR),
        (1600, {"points": True, "targets": 2, "kernel": "multi-target"}, magg.AggregatedGPR),
        (5001, {"points": True, "targets": 2, "kernel": "multi-target"}, magg.LocalGPR),
    ],
)
def test_the_method_and_the_memory_that_check_foretells(count, options, family):
    config, bags = job(count, **options)
    model, exact = build_model(config, bags), family is magg.AggregatedGPR
    assert type(model) is family
    assert not exact or model.kronecker == ("kernel" in options)
    matrices = matrix_bytes(Fit.from_config(config, bags)) / 1e9
    assert (matrices == pytest.approx(480 * count**2 / 1e9, rel=0.01)) == exact


@pytest.mark.parametrize(
    ("y", "options", "name", "parameter", "start"),
    [
        ([3, 9], {"kind": "count"}, "NegativeBinomial", "dispersion", 0.05),
        ([3, 9], {}, "Gaussian", "variance", 0.003),
        ([3, 9], {"standard_error": [1, 1]}, "KnownErrorGaussian", "variance", 0.003),
        ([0.3, 1], {"kind": "proportion", "trials": [9, 9]}, "BetaBinomial", "dispersion", 0.01),
        ([0.3, 0.9], {"kind": "proportion"}, "Beta", "scale", 50),
    ],
)
def test_the_likelihoods(y, options, name, parameter, start):
    likelihood = magg.default_model(BagData.from_arrays([[1, 2], [4]], y, **options)).likelihood
    assert type(likelihood).__name__ == name
    assert_allclose(getattr(likelihood, parameter), start)


def test_the_kernel_for_counts_is_the_sum_of_its_stated_terms():
    bags = zoo.bags_for("Poisson")
    kernel = magg.default_kernel(bags)
    assert [k.name for k in kernel.kernels] == [
        "level",
        "cover_classes",
        "v_line",
        "v_curve",
        "space",
    ]
    a, b = np.array([[[0.5, 0, 0, 0]], [[2.0, 1, 0.6, 0.8]]])
    matern = (1 + 3**0.5) * np.exp(-(3**0.5))
    assert_allclose(kernel(a, b), 10 + 0.15 * (0.5 * 2 + 0.03 * np.exp(-0.5)) + 0.05 * matern)
    for parameter in kernel.trainable_parameters:  # each starts where its prior peaks
        assert_allclose(parameter, parameter.prior.mode())


def test_relevance_is_in_a_skewed_columns_own_units(rng):
    x = 1000 * rng.lognormal(0, 2, 400)
    bags = BagData.from_arrays(x[:, None], rng.normal(size=400))
    model = magg.default_model(bags, kernel=magg.in_standard_units(gpflow.kernels.RBF(1, 0.01)))
    assert model.scaling.knee > 0
    reach = magg.relevance(model, bags)["lengthscale"].item()
    near = model.scaling.inputs(np.median(x) + np.array([[0], [reach]]))
    assert float(model.kernel(near)[0, 1]) == pytest.approx(np.exp(-0.5), rel=0.01)
