"""The defaults of bags with no geography, and of covariates that act together on a map."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.datasets import load_breast_cancer

import magg
from magg.covariances import summarise, terms_of
from magg.likelihoods import LabelProportion
from magg.simulate import field
from tests.making import blocks, checkerboard, raster, regions


def estimates(bags, new, method="auto"):
    model = magg.default_model(bags, method=method)
    magg.fit(model, bags, progress=False)
    unseen = magg.BagData.from_arrays(new[:, None], kind=bags.kind)
    return magg.predict_pixels(model, unseen)["mean"].to_numpy()


@pytest.mark.slow
def test_an_interaction_among_six_features_is_found(rng):
    X, new = (
        0.8 * rng.normal(size=(120, 1, 6)) + rng.normal(0, 0.6, (120, 20, 6)),
        rng.normal(size=(300, 6)),
    )
    f, truth = (np.sin(x[..., 0]) * x[..., 1] for x in (X, new))
    bags = magg.BagData.from_arrays(X, f.mean(axis=1) + rng.normal(0, 0.05, 120))
    assert np.sqrt(np.mean((estimates(bags, new) - truth) ** 2)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "variational"])
@pytest.mark.parametrize("slope", [0, 0.5])
def test_noise_on_the_instances_is_not_taken_for_a_surface(rng, slope, method):
    X = 0.55 * rng.normal(size=(80, 1, 6)) + rng.normal(0, 0.85, (80, 10, 6))
    bags = magg.BagData.from_arrays(X, rng.normal(slope * X[..., 0]).mean(axis=1))
    new = rng.normal(size=(300, 6))
    assert np.sqrt(np.mean((estimates(bags, new, method) - slope * new[:, 0]) ** 2)) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "variational"])
def test_intervals_hold_noisy_instances(rng, method):
    X, new = rng.normal(size=(300, 6, 3)), rng.normal(size=(1000, 3))
    bags = magg.BagData.from_arrays(X, rng.normal(X[..., 0]).mean(axis=1))
    model = magg.default_model(bags, method=method)
    magg.fit(model, bags, progress=False)
    found = magg.predict_pixels(model, magg.BagData.from_arrays(new[:, None]))
    real = rng.normal(new[:, 0])
    assert 0.91 < np.mean((found["lower"] < real) & (real < found["upper"])) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("trials", [np.full(50, 8), None], ids=["trials", "none"])
def test_labels_are_learnt_from_their_proportions(rng, trials):
    X, y = load_breast_cancer(return_X_y=True)
    rows, rest = np.split(rng.permutation(len(y)), [400])
    rows = rows.reshape(50, 8)
    bags = magg.BagData.from_arrays(X[rows], y[rows].mean(axis=1), kind="proportion", trials=trials)
    chance = estimates(bags, X[rest])
    assert -np.log(np.where(y[rest], chance, 1 - chance)).mean() < 0.13


def test_only_shares_of_the_instances_themselves_are_labels(rng):
    def likelihood(y, **known):
        bags = magg.BagData.from_arrays(rng.normal(size=(3, 4, 2)), y, kind="proportion", **known)
        return type(magg.default_model(bags).likelihood).__name__

    assert (
        likelihood([0.25, 0.5, 1]) == likelihood([0, 0.5, 1], trials=[4] * 3) == "LabelProportion"
    )
    assert likelihood([0.25, 0.5, 0.3]) == "Beta"
    assert likelihood([0.25, 0.5, 1], trials=[400] * 3) == "BetaBinomial"


@pytest.mark.parametrize("size", [8, 2000])
@pytest.mark.parametrize("chance", [0.002, 0.3])
@pytest.mark.parametrize("precision", [0.5, 1.0, 6.0])
def test_the_likelihood_of_labels_sums_to_1_and_has_its_variance(size, chance, precision):
    counts = np.arange(size + 1.0)[:, None]
    n, F = tf.constant(size + 0 * counts), tf.constant(special.logit(chance) + 0 * counts)
    likelihood = LabelProportion(precision)
    chances = np.exp(likelihood.log_prob(n, F, tf.constant(counts / size)))
    assert chances.sum() == pytest.approx(1, abs=0.005)
    if precision == 1:
        assert_allclose(chances, stats.binom.pmf(counts[:, 0], size, chance), atol=2e-3)
    if size * chance > 100:
        variance = chances @ (counts[:, 0] / size - chance) ** 2
        assert_allclose(variance, likelihood.conditional_variance(n, F)[0, 0], rtol=0.01)


def test_landmarks_give_nearly_the_dense_sum(rng):
    bags = magg.BagData.from_arrays(rng.normal(size=(100, 12, 3)), rng.normal(size=100))
    kernel, Z = gpflow.kernels.RBF(2.0, [1.5, 2.0, 9.0]), tf.constant(rng.normal(size=(5, 3)))
    kernel.landmarks = 256
    (term,) = terms_of(kernel, 3)
    fast, dense = (summarise(term, bags, detail, pairs=True) for detail in (magg.Detail(), None))
    assert type(fast).__name__ == "Projected"
    assert_allclose(fast.Kff(kernel), dense.Kff(kernel), atol=1e-4)
    assert_allclose(fast.Kuf(kernel, Z), dense.Kuf(kernel, Z), atol=1e-3)


def on_a_map(rng, formula, kind="mean"):
    a, b = field(64, 5, rng), field(64, 4, rng)
    truth = formula(a, b) + 0.2 * field(64, 6, rng)
    y = (
        blocks(truth, 8, np.mean)
        if kind == "mean"
        else blocks(rng.poisson(20 * np.exp(truth / 2)), 8)
    )
    rasters = [raster(a, name="a"), raster(b, name="b")]
    frame = regions(checkerboard(8, 8), y)
    return magg.read_bags(frame, rasters, id="id", response="y", kind=kind), truth


@pytest.mark.parametrize(
    ("formula", "kind", "wanted"),
    [
        (lambda a, b: a + np.tanh(b) / 2, "mean", set()),
        (lambda a, b: a - b, "count", set()),
        (lambda a, b: a + a * b, "mean", {"a x b"}),
        (lambda a, b: a + a * b, "count", {"a x b"}),
        (lambda a, b: a + b**2, "mean", {"b_parabola"}),
        (lambda a, b: a + b**2 / 3, "count", set()),
    ],
)
def test_a_map_takes_only_the_products_that_its_regions_show(rng, formula, kind, wanted):
    names = {k.name for k in magg.default_model(on_a_map(rng, formula, kind)[0]).kernel.kernels}
    assert {name for name in names if " x " in name or "parabola" in name} == wanted


@pytest.mark.slow
def test_an_interaction_mends_a_map(rng, short_chains):
    bags, truth = on_a_map(rng, lambda a, b: a + a * b + b**2)
    magg.fit(model := magg.default_model(bags), progress=False)
    maps = magg.disaggregate(model, bags)
    assert np.sqrt(np.mean((maps["mean"] - truth) ** 2)) < 0.08
    assert ((maps["lower"] < truth) & (truth < maps["upper"])).mean() > 0.9
