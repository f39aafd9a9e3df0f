"""A kernel's numbers mean what the user wrote."""

from dataclasses import replace
from typing import NamedTuple

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow import kernels as gpk, likelihoods as gpl
from numpy.testing import assert_allclose
from tensorflow_probability import distributions

import magg
from tests import zoo
from tests.own import parts
from tests.own.test_contract import HEIGHT, XY, bags_of, fixed, on, pixels_of
from tests.reference import averaging, condition, se


def season(month):
    return 100 + 5 * np.sin(2 * np.pi * month / 12) + 2 * np.cos(4 * np.pi * month / 12)


def by_five_months(rng, months):
    X = np.arange(float(months)).reshape(-1, 5)
    return magg.BagData.from_arrays(X, season(X).mean(axis=1) + rng.normal(0, 0.05, len(X)))


@pytest.mark.slow
@pytest.mark.parametrize("months", [120, 600])  # the second has more of them than usual knots
@pytest.mark.parametrize("route", ["exact", "lbfgs", "natural", "default_model"])
def test_a_period_of_12_months_gives_the_forecast(rng, route, months):
    bags, kernel = by_five_months(rng, months), gpk.Periodic(gpk.RBF(), period=12.0)
    fixed(kernel.period)
    model = {
        "exact": lambda: magg.AggregatedGPR(bags, kernel),
        "default_model": lambda: magg.default_model(bags, kernel=kernel),
    }.get(route, lambda: magg.MVBAgg(kernel, gpl.Gaussian()))()
    magg.fit(model, bags, optimizer="natural" if route == "natural" else "auto", progress=False)
    ahead = months + np.arange(24.0)[:, None]
    assert np.std(model.predict_f(ahead)[0] - season(ahead)) < 0.15
    assert_allclose(kernel.period, 12)
    assert_allclose(model.scaling.spread, magg.Scaling.of(bags).spread)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["lbfgs", "natural"])
def test_a_period_that_is_trained_is_found_from_near_it(rng, optimizer):
    bags, kernel = by_five_months(rng, 120), gpk.Periodic(gpk.RBF(), period=12.2)
    magg.fit(magg.MVBAgg(kernel, gpl.Gaussian()), bags, optimizer=optimizer, progress=False)
    assert_allclose(kernel.period, 12, atol=0.03)


@pytest.mark.slow
def test_a_season_on_the_bags_own_time_has_enough_inducing_times(rng):
    rows = pd.DataFrame({"x": 0.0, "y": 0.0, "month": np.arange(61.0)})
    rows["v"] = season(rows.month) + rng.normal(0, 0.05, 61)
    bags = magg.read_points(rows, response="v", time="month")
    kernel = gpk.Periodic(gpk.RBF(active_dims=bags.dims("month")), period=12.0)
    magg.fit(model := magg.MVBAgg(kernel, gpl.Gaussian()), bags, progress=False)
    assert np.std(model.predict_bags(bags)["mean"].to_numpy() - season(rows.month)) < 0.1


@pytest.mark.slow
def test_a_kernel_that_comes_to_turn_faster_is_summarised_again(rng):
    X = rng.uniform(0, 100, (40, 1, 2)) + rng.uniform(0, 30, (40, 32, 2))
    bags = magg.BagData.from_arrays(X, np.sin(X[..., 0] / 4).mean(axis=1))
    model = magg.AggregatedGPR(bags, gpk.RBF(lengthscales=[1.0, 1.0]))
    magg.fit(model, progress=False)
    dense = magg.AggregatedGPR(
        bags, model.kernel, model.likelihood, scaling=model.scaling, detail=None
    )
    assert model.detail.points > magg.Detail().points
    assert_allclose(model.predict_f(X[:, 0])[0], dense.predict_f(X[:, 0])[0], atol=0.05)


@pytest.mark.parametrize("tame", [False, True])
def test_stated_numbers_hold_beside_standard_ones(rng, tame):
    X = 1000 * rng.lognormal(0, 1.5, (12, 5))
    bags = magg.BagData.from_arrays(X, 300 + 40 * rng.normal(size=12))
    units, pixels = magg.Scaling.of(bags, tame=tame), X.reshape(-1, 1)
    units = replace(units, knee=np.array([500.0]), centre=0.0, spread=np.ones(1)) if tame else units
    kernel = gpk.RBF(900.0, 700.0) + magg.in_standard_units(gpk.RBF(0.5, 2.0))
    model = magg.AggregatedGPR(bags, kernel, gpl.Gaussian(25.0), scaling=units)
    K = se(pixels, pixels, 700, 900) + se(*[units.inputs(pixels)] * 2, 2, 0.5 * bags.y.var())
    _, mean, _ = condition(K, averaging(np.ones((12, 5))), bags.y, 25, bags.y.mean())
    assert_allclose(model.predict_f(pixels)[0][:, 0], mean, atol=1e-3)


@pytest.mark.slow
def test_priors_hold_and_the_fit_is_gpflows_own(rng):
    X = rng.uniform(0, 5000, (40, 1))
    y = 80 * np.sin(X / 400) + rng.normal(0, 8, X.shape)
    y -= y.mean()

    def with_priors():
        kernel, noise = gpk.Matern32(2000.0, 500.0), gpl.Gaussian(50.0)
        for one, usual in (kernel.lengthscales, 400), (kernel.variance, 900), (noise.variance, 30):
            one.prior = distributions.LogNormal(np.log(usual), np.float64(0.2))
        return kernel, noise

    kernel, noise = with_priors()
    theirs = gpflow.models.GPR((X, y), kernel, likelihood=noise)
    gpflow.optimizers.Scipy().minimize(theirs.training_loss, theirs.trainable_variables, tol=1e-14)
    ours = magg.AggregatedGPR(magg.BagData.from_arrays(X, y[:, 0]), *with_priors())
    magg.fit(ours, steps=100, progress=False)
    for path, parameter in gpflow.utilities.parameter_dict(theirs).items():
        assert_allclose(magg.parameter_summary(ours)["value"][path[1:]], parameter, rtol=0.01)


UNSTATED = {
    "one column": lambda: gpk.RBF(active_dims=[0]) * gpk.Matern32(active_dims=[1]),
    "unlike columns": lambda: gpk.Matern52() + gpk.Linear() + gpk.White(),
    "one for each": lambda: parts.Cauchy(lengthscales=np.ones(2)),
    "own length": lambda: gpk.RBF(active_dims=[0]) * zoo.ForMatrices([1]),
    "no lengths": lambda: gpk.Polynomial(2) + gpk.ArcCosine(),
    "network": lambda: parts.Deep(parts.network(dtype="float64")),
    "additive": lambda: magg.kernels.Additive([gpk.RBF(active_dims=[d]) for d in (0, 1)]),
    "varying": lambda: magg.kernels.VaryingCoefficients({0: gpk.RBF(active_dims=[1])}),
    "hopeless": lambda: gpk.RBF(0.5, [0.7, 0.7]),
}


@pytest.mark.parametrize("name", UNSTATED)
def test_what_is_left_unstated_starts_alike_in_any_units(rng, name):
    X, y = rng.normal(size=(8, 3, 2)), rng.normal(size=8)
    predictions = []
    for shift, size in (2e4, np.array([1e4, 3e5])), (-3e7, np.array([1e6, 2e4])):
        bags = magg.BagData.from_arrays(shift + size * X, shift + size[0] * y)
        line, units = gpflow.functions.Linear(np.ones((2, 1))), magg.Scaling.of(bags)
        model = magg.AggregatedGPR(bags, UNSTATED[name](), mean_function=line, scaling=units)
        predictions.append((model.predict_f(shift + size * X[0])[0] - shift) / size[0])
    assert_allclose(*predictions, atol=1e-5)


def test_bounds_and_shared_parameters_stay():
    from tensorflow_probability import bijectors

    bags, first, second = bags_of(), gpk.RBF(active_dims=HEIGHT), gpk.RBF(active_dims=HEIGHT)
    bounded = bijectors.Sigmoid(np.float64(100), np.float64(200))
    first.lengthscales = gpflow.Parameter(150.0, transform=bounded)
    second.variance = shared = first.variance
    magg.AggregatedGPR(bags, first + second, scaling=magg.Scaling.of(bags))
    assert first.lengthscales.transform is bounded
    assert first.variance is second.variance is shared
    assert_allclose([first.lengthscales.numpy(), shared.numpy()], [150, bags.y.var()])


def test_a_summary_converts_what_is_in_standard_units():
    bags = bags_of()
    units, (X, _) = magg.Scaling.of(bags), pixels_of(bags)

    def model(line, *parts):
        return magg.AggregatedGPR(bags, *parts, mean_function=line, scaling=units)

    def kernel():
        season = gpk.Periodic(gpk.RBF(0.3, 0.8, active_dims=HEIGHT), 1.5)
        step = on(HEIGHT, gpk.ChangePoints([gpk.RBF(0.2, 0.5), gpk.Constant(0.4)], [0.3], 2.0))
        return season + step + gpk.Linear(0.1, HEIGHT) * gpk.Matern32(0.5, 2.0, active_dims=XY)

    def made():
        return gpflow.functions.Linear(np.full((4, 1), 0.2), 0.1), kernel(), gpl.Gaussian(0.02)

    standard, own = model(*map(magg.in_standard_units, made())), model(*map(fixed, made()))
    table = magg.parameter_summary(standard)
    gpflow.utilities.multiple_assign(own, {f".{path}": v for path, v in table["value"].items()})
    assert_allclose(own.predict_f(X), standard.predict_f(X), atol=1e-4)
    assert set(magg.parameter_summary(own)["units"]) == {"data"}


def test_a_standard_kernel_within_one_in_the_datas_units_is_refused():
    kernel = gpk.Periodic(magg.in_standard_units(gpk.RBF(active_dims=HEIGHT)), 12.0)
    with pytest.raises(magg.InputError, match="in_standard_units"):
        magg.default_model(bags_of(), kernel=kernel)


def test_a_kernel_cannot_be_marked_once_a_model_has_it():
    magg.default_model(bags_of(), kernel=(kernel := gpk.RBF(active_dims=HEIGHT)))
    with pytest.raises(magg.InputError, match="Mark a new one"):
        magg.in_standard_units(kernel)


def test_only_the_starts_that_are_hopeless_are_moved():
    units = magg.Scaling(centre=np.zeros(3), spread=np.array([300.0, 1e4, 1e-3]), scale=1e-3)
    kernel = gpk.RBF(900.0, [500.0, 0.5, 80.0])
    magg.MVBAgg(kernel, gpl.Gaussian(), scaling=units)
    assert_allclose([*kernel.lengthscales.numpy(), kernel.variance.numpy()], [500, 5000, 80, 900])


def test_whole_numbers_reach_a_kernel_whole():
    class Parity(parts.Compass):
        def K(self, X, X2=None):
            X, X2 = (tf.cast(x, tf.int32) % 2 for x in (X, X if X2 is None else X2))
            return self.variance * tf.cast(tf.transpose(X2) == X, tf.float64)

    X = np.arange(1.0, 98)[:, None]
    bags = magg.BagData.from_arrays(X, X[:, 0] % 2)
    model = magg.AggregatedGPR(bags, Parity(), scaling=magg.Scaling.of(bags))
    assert_allclose(model.predict_f(X)[0], X % 2, atol=0.01)


def test_a_path_of_ones_own_works_in_the_datas_units():
    class Slope(gpk.Linear): ...

    class ByFormula(NamedTuple):
        x: tf.Tensor

        def Kuf(self, kernel, Z):
            return kernel.variance * Z[:, :1] * self.x

        def Kff(self, kernel):
            return self.Kuf(kernel, self.x[:, None])

    magg.register_path(Slope)(lambda term, layer, _: ByFormula(tf.constant(layer.means()[:, 0])))
    bags = bags_of()
    (X, W), units = pixels_of(bags), magg.Scaling.of(bags)
    model = magg.AggregatedGPR(bags, Slope(1e-4, HEIGHT), gpl.Gaussian(0.5), scaling=units)
    _, mean, _ = condition(1e-4 * np.outer(X[:, 0], X[:, 0]), W, bags.y, 0.5, bags.y.mean())
    assert_allclose(model.predict_f(X)[0][:, 0], mean, atol=1e-4)


def seasonal(bags):
    kernel = gpk.Periodic(gpk.RBF(active_dims=HEIGHT), 700.0) + gpk.Matern32()
    return magg.AggregatedGPR(bags, kernel, mean_function=gpflow.functions.Constant())


@pytest.mark.slow
def test_a_tensorflow_checkpoint_keeps_what_its_variables_stand_for(tmp_path, short_chains):
    bags = bags_of()
    with zoo.eagerly():
        magg.fit(fitted := seasonal(bags), steps=2, progress=False)
    path = tf.train.Checkpoint(model=fitted).write(tmp_path / "kept")
    tf.train.Checkpoint(model=(fresh := seasonal(bags))).read(path).assert_consumed()
    assert_allclose(fresh.predict_f(bags.means()), fitted.predict_f(bags.means()), atol=1e-3)
    assert_allclose(fresh.kernel.kernels[0].period, fitted.kernel.kernels[0].period)


@pytest.mark.parametrize("stated", [None, 0.1])
def test_a_fixed_noise_is_a_tenth_of_the_variance_unless_it_was_stated(stated):
    bags = magg.BagData.from_arrays([[0.0], [1.0]], [-100.0, 100.0])
    model = magg.AggregatedGPR(bags, gpk.RBF())
    if stated:
        model.likelihood.variance.assign(stated)
    gpflow.set_trainable(model, False)
    model.adopt(magg.Scaling.of(bags))
    assert_allclose(model.likelihood.variance, stated or 1000)
