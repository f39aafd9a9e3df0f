from unittest import mock

import gpflow
import numpy as np
import pandas as pd
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

import magg
from magg.covariances import Term
from magg.covariances.bases import Features
from magg.kernels import Categorical
from tests.making import bags_of, checkerboard, raster, regions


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


def test_very_many_classes_are_drawn_as_the_posterior_has_them(rng):
    X, count = rng.permutation(np.arange(1200) % 600).reshape(60, 20, 1).astype(float), 2000
    options = {"columns": ["soil"], "categorical": ["soil"]}
    bags = magg.BagData.from_arrays(X, rng.normal(size=60), **options)
    model = magg.AggregatedGPR(
        bags, magg.kernels.Categorical(2.0), gpflow.likelihoods.Gaussian(0.01)
    )
    some = np.append(np.arange(0.0, 600, 7), 1000)[:, None]  # the last is no class of theirs
    f, leftover = model.posterior_surface(bags, count, rng).at(some)
    mean, variance = (np.ravel(part) for part in model.predict_f(some))
    assert_allclose(f[:, 0], mean, atol=1e-8)
    assert_allclose(leftover, 2.0 * (some[:, 0] == 1000))
    assert_allclose(np.mean((f[:, 1:] - f[:, :1]) ** 2, axis=1) + leftover, variance, rtol=0.15)


def test_one_date_of_a_field_in_space_and_time_is_drawn_as_the_posterior_has_it(rng):
    """The fields of the other dates are drawn only at the inducing points."""
    frame = regions(checkerboard(4, 10), rng.normal(size=16))
    frame = pd.concat([frame.assign(year=year) for year in (2000, 2001, 2002, 2003)])
    bags = bags_of(frame, raster(rng.normal(size=(40, 40)), name="v"), kind="mean", time="year")
    space = gpflow.kernels.Matern32(active_dims=bags.space_dims)
    kernel = space * gpflow.kernels.Matern32(active_dims=bags.dims("year"))
    model = magg.default_model(bags, kernel=magg.in_standard_units(kernel), method="variational")
    model.place(magg.inducing_points(bags, kernel, count=12))
    model.assign_optimal_q(bags)
    date = bags[bags.by_target_and_time()[1]]
    X = date.overlay.values[::37]
    f, leftover = model.posterior_surface(date, 3000, rng).at(X)
    mean, variance = (np.ravel(part) for part in model.predict_f(X))
    assert_allclose(f[:, 0], mean, atol=0.01)
    drawn = np.mean((f[:, 1:] - f[:, :1]) ** 2, axis=1) + leftover
    assert_allclose(drawn, variance, rtol=0.15, atol=0.003)  # a lattice adds a little
