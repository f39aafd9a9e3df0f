"""Exact solves, held against GPflow's own bound, its optimisers and the natural-gradient steps."""

import signal
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

import magg
from magg.simulate import field, raster, regions, square_grid, sums_over
from magg.training.solves import rounds, suits_solves
from tests import zoo

pytestmark = pytest.mark.usefixtures("short_chains")
STORED = Path(__file__).parents[1] / "stored" / "format-3"


def points(times=1, targets=1):
    """Counts at points, whose bound has no draws in it."""
    rng, count = np.random.default_rng(0), 40
    table = pd.DataFrame(np.tile(rng.uniform(0, 1e4, (count, 2)), (times, 1)), columns=["x", "y"])
    table["v"], table["year"] = rng.normal(size=len(table)), np.arange(times).repeat(count) + 2000
    f = 2 + 0.5 * table["v"] + np.sin(table["x"] / 2000 + table["year"] / 5)
    names = ["a", "b", "c"][:targets]
    for number, name in enumerate(names):
        table[name] = rng.poisson(np.exp((1 - 0.3 * number) * f + 0.2 * rng.normal(size=len(f))))
    options = {"time": "year"} if times > 1 else {}
    options |= {"response": names if targets > 1 else "a", "features": ["v"], "kind": "count"}
    return magg.read_points(table, x="x", y="y", crs="EPSG:3035", **options)


def town(kind="count", contrast=0.0):
    """Regions of many pixels, whose rates differ by class so much."""
    rng, side = np.random.default_rng(1), 40
    v, cover = field(side, 4, rng) + field(side, 1, rng), np.digitize(field(side, 3, rng), [0.8])
    f = 0.6 * v + contrast * cover + 0.2 * field(side, 10, rng)
    frame = regions(np.exp(f + 1), 40, rng)
    frame["y"], options = rng.poisson(frame["total"]), {}
    if kind != "count":
        chance = sums_over(frame, square_grid(side), 1 / (1 + np.exp(-f))) / (frame.area / 1e4)
        frame["y"], frame["n"] = rng.binomial(500, chance) / 500, 500
        options = {"trials": "n"} if kind == "trials" else {}
    covariates = [raster(v, name="v"), magg.Covariate(raster(cover, name="c"), categorical=True)]
    kind = "count" if kind == "count" else "proportion"
    return magg.read_bags(frame, covariates, response="y", kind=kind, **options)


def fitted(bags, **options):
    return (model := magg.default_model(bags)), magg.fit(model, bags, progress=False, **options)


def parameters(model):
    return np.hstack([np.ravel(p) for p in model.parameters])


@pytest.mark.slow
@pytest.mark.parametrize(("times", "targets"), [(1, 1), (8, 1), (1, 3)])
def test_gpflows_optimiser_finds_no_better_bound_from_theirs(times, targets):
    model, history = fitted(bags := points(times, targets))
    assert "solves" in history.method
    assert history.converged
    loss = model.training_loss_closure(bags)
    reached = -float(loss())
    assert history.objective[-1] == pytest.approx(reached, abs=0.5)
    best = gpflow.optimizers.Scipy().minimize(
        loss, model.trainable_variables, options={"maxiter": 150}
    )
    assert -best.fun - reached < 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "trials", "shares"])
def test_they_reach_the_bound_and_the_map_of_steps_in_a_fraction_of_them(kind):
    bags, bounds, maps = town(kind), [], []
    (solved, few), (stepped, many) = fitted(bags), fitted(bags, optimizer="natural")
    assert few.converged
    assert "solves" in few.method
    assert few.steps <= min(many.steps / 3, 25)
    for model in solved, stepped:
        tf.random.set_seed(0)
        loss = model.training_loss_closure(bags)
        bounds.append(-np.mean([loss() for _ in range(300)]))
        maps.append(model.predict_f(bags.overlay.values)[0].numpy())
    tf.random.set_seed(None)
    assert bounds[0] > bounds[1] - 0.5
    assert few.objective[-1] == pytest.approx(bounds[0], abs=1)
    assert np.std(maps[0] - maps[1]) < 0.1 * np.std(maps[1])


@pytest.mark.slow
def test_with_its_hyperparameters_fixed_q_is_that_of_gpflows_natural_gradients():
    rng = np.random.default_rng(0)
    X, Z = rng.uniform(-2, 2, (60, 1)), np.linspace(-2, 2, 7)[:, None]
    y = rng.poisson(np.exp(1.5 + np.sin(2 * X))).astype(float)
    kernel, likelihood = gpflow.kernels.Matern52(), gpflow.likelihoods.Poisson()
    gpflow.set_trainable(kernel, False)
    ours, theirs = magg.MVBAgg(kernel, likelihood, Z), gpflow.models.SVGP(kernel, likelihood, Z)
    gpflow.set_trainable(ours.inducing_variable, False)
    bags = magg.BagData.from_arrays(X[:, None], y[:, 0], kind="count")
    for _ in range(2):  # the second goes on from the first
        assert "solves" in magg.fit(ours, bags, scale=False, progress=False).method
    loss, steps = theirs.training_loss_closure((X, y)), gpflow.optimizers.NaturalGradient(0.2)
    for _ in range(80):
        steps.minimize(loss, [(theirs.q_mu, theirs.q_sqrt)])
    assert_allclose(ours.predict_f(X), theirs.predict_f(X), rtol=0.01, atol=2e-3)


@pytest.mark.slow
def test_ctrl_c_keeps_the_rounds_and_the_same_call_ends_as_it_would_have(tmp_path):
    (whole, expected), cut = fitted(bags := town()), magg.default_model(bags)

    def interrupt(step, objective):
        if step == 2:
            signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        magg.fit(cut, bags, checkpoint=tmp_path, callbacks=[interrupt], progress=False)
    signal.signal(signal.SIGINT, usual)
    assert cut.q_mu.numpy().any()
    steps = []
    resumed, found = fitted(bags, checkpoint=tmp_path, callbacks=[lambda n, **_: steps.append(n)])
    assert steps == list(range(3, expected.steps + 1))
    assert_allclose(found.objective, expected.objective, rtol=1e-10)
    assert_allclose(parameters(resumed), parameters(whole), atol=1e-10)


@pytest.mark.slow
def test_format_3s_checkpoint_of_solves_goes_on(tmp_path):
    (tmp_path / "checkpoint.magg").write_bytes((STORED / "solves-checkpoint.magg").read_bytes())
    bags, steps = magg.load(STORED / "solves-bags.magg"), []
    model, _ = fitted(bags, checkpoint=tmp_path, callbacks=[lambda n, **_: steps.append(n)])
    assert steps[0] == 3
    assert_allclose(model.predict_f(bags.means())[0], np.load(STORED / "solves.npy"), atol=0.01)


@pytest.mark.slow
def test_a_checkpoint_of_steps_goes_on_with_steps(tmp_path):
    fitted(bags := town(), steps=3, checkpoint=tmp_path)
    assert "natural gradients" in fitted(bags, checkpoint=tmp_path)[1].method


@pytest.mark.slow
def test_steps_go_on_where_solves_have_not_settled(monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_ROUNDS", 1)
    history = fitted(town())[1]
    assert history.converged
    assert "natural gradients" in history.method


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contrast", "options"),
    [(5.0, {}), (0.0, {"steps": 2}), (0.0, {"batch_size": 40}), (0.0, {"learning_rate": 0.1})],
)
def test_classes_that_set_the_rates_and_the_steps_own_options_take_steps(
    monkeypatch, contrast, options
):
    monkeypatch.setattr("magg.training.schedule._MOST_STEPS", 2)
    with zoo.eagerly():
        assert "natural gradients" in fitted(town(contrast=contrast), **options)[1].method


def test_a_parameter_with_an_upper_bound_is_left_to_steps():
    model = magg.default_model(bags := points())
    model.prepare_training(bags, scale=True, seed=0)
    assert suits_solves(model, bags)
    bounded = tfp.bijectors.Sigmoid(np.float64(0), np.float64(1))
    prior = model.likelihood.dispersion.prior
    model.likelihood.dispersion = gpflow.Parameter(0.1, transform=bounded, prior=prior)
    assert not suits_solves(model, bags)
