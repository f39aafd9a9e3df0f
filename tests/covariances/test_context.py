"""A covariate's surroundings, against a plain Gaussian filter and a known truth."""

from dataclasses import replace
from functools import partial

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage, special

import magg
from magg.covariances.context import contexts_in
from magg.covariances.surroundings import _blurring
from magg.simulate import field
from tests.making import bags_of, blocks, checkerboard, raster, regions

SIDE, REGION = 48, 8
RNG = np.random.default_rng(0)
V = field(SIDE, 4, RNG) + field(SIDE, 0.5, RNG)


def blurred(values, sd):
    def blur(image):
        return ndimage.gaussian_filter(image, sd, mode="constant")

    return blur(values) / blur(np.ones_like(values))


def read(truth, kind="mean", values=V, **options):
    frame = regions(checkerboard(6, REGION), blocks(truth, REGION, np.mean))
    return bags_of(frame, magg.Covariate(raster(values), "v", **options), kind=kind)


@pytest.fixture(scope="module")
def fitted():
    bags = read(truth := 3 * blurred(V, 3), effect="context")
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return model, bags, truth


@pytest.mark.slow
@pytest.mark.parametrize("way", ["array", "tensor", "graph"])
def test_the_features_are_the_blurred_covariate(fitted, way):
    def features(X):
        call = partial(around.features, table=around.fitted)
        call = tf.function(call, autograph=False) if way == "graph" else call
        return call(X if way == "array" else tf.constant(X))[:, 0]

    model, bags, _ = fitted
    around, X = contexts_in(model.kernel)[1], model.scaling.inputs(bags.overlay.values)
    x, y = bags.overlay.values[:, 1:].T
    expected = blurred((V - V.mean()) / V.std(), 0.37 * REGION)
    expected = expected[(y.max() - y).round().astype(int), (x - x.min()).round().astype(int)]
    assert_allclose(features(X), expected, atol=0.03)
    X[:, 1] += 100  # off the table, a pixel's surroundings are like itself
    assert_allclose(features(X), X[:, 0])


@pytest.mark.slow
def test_the_map_and_the_effect_recover_a_context(fitted):
    model, bags, truth = fitted
    assert np.std(magg.disaggregate(model, bags, draws=2)["mean"] - truth) < 0.05 * truth.std()
    effect = magg.effect(model, bags, "v")
    assert np.polyfit(effect.index, effect["mean"], 1)[0] == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_a_saved_model_follows_new_rasters_and_keeps_its_own(fitted, tmp_path):
    model, bags, truth = fitted
    magg.save(model, tmp_path / "model")
    model, other = magg.load(tmp_path / "model"), V.T.copy()
    assert_allclose(model.predict_bags(bags[:5])["mean"], bags.y[:5], atol=0.02)
    changed, expected = read(np.nan * truth, values=other), 3 * blurred(other, 3)
    found = magg.disaggregate(model, changed, draws=2)["mean"]
    assert np.std(found - expected) < 0.1 * truth.std() < 0.2 * np.std(truth - expected)
    means = model.predict_bags(changed)["mean"]
    assert_allclose(means, blocks(found, REGION, np.mean), atol=0.02)


@pytest.mark.slow
def test_under_a_link_the_codebooks_agree_with_the_pixels():
    bags = read(100 * np.exp(blurred(V, 3)), "count", effect="context")
    model = magg.default_model(bags)
    gpflow.set_trainable(model.kernel, False)
    magg.fit(model, bags, steps=30, progress=False)
    model.residual = None  # with no regions either, the map is then the kernel's alone
    maps = magg.disaggregate(model, replace(bags, y=np.nan * bags.y), conserve=False, draws=400)
    means = model.predict_bags(bags, noise=False)["mean"]
    assert_allclose(means, maps["region_value"], rtol=0.04)
    assert np.corrcoef(np.log(maps["mean"]).data.ravel(), blurred(V, 3).ravel())[0, 1] > 0.97


@pytest.mark.slow
def test_a_share_follows_the_surroundings_of_each_time():
    years = {2000: V, 2001: V.T}
    truth = special.expit([1.5 * blurred(values, 3) for values in years.values()])
    frame = regions(checkerboard(6, REGION))
    table = pd.DataFrame({"id": [*frame["id"]] * 2, "year": np.repeat([*years], 36), "n": 1e5})
    table["y"] = blocks(truth, REGION, np.mean).ravel()
    stack = xr.concat([*map(raster, years.values())], pd.Index([*years], name="time"))
    covariate = magg.Covariate(stack, "v", effect="context")
    options = {"table": table, "time": "year", "kind": "proportion", "trials": "n"}
    bags = bags_of(frame[["id", "geometry"]], covariate, **options)
    gpflow.set_trainable((model := magg.default_model(bags)).kernel, False)
    magg.fit(model, bags, steps=30, progress=False)
    found = magg.disaggregate(model, bags, conserve=False, draws=20)["mean"]
    assert np.std(found - truth) < 0.25 * truth.std()


def test_a_context_that_was_asked_for_is_never_given_up_in_silence():
    model = magg.default_model(bags := read(V, effect="context"), method="variational")
    model.place(magg.inducing_points(bags))
    with pytest.raises(magg.InputError, match="needs inducing points by term"):
        magg.fit(model, bags)


@pytest.mark.slow
def test_the_user_can_say_how_a_covariate_acts():
    def names(effect):
        kernel = magg.default_model(read(V, effect=effect)).kernel
        return [part.name[2:] for part in kernel.kernels if part.name.startswith("v_")]

    assert names("auto") == ["line", "curve", "near", "around"]
    assert (names("direct"), names("context")) == (["line", "curve"], ["near", "around"])
    with pytest.raises(magg.InputError, match="Use one of: auto, direct, context"):
        names("near")
    with pytest.raises(magg.InputError, match="have no surroundings"):
        magg.default_model(magg.centroids(read(V, effect="context")))


@pytest.mark.slow
def test_a_coordinate_may_have_the_name_of_its_layer(rng):
    X = rng.normal(size=(30, 1, 3)) + 0.2 * rng.normal(size=(30, 20, 3))
    found = []
    for space in (["x", "y"], ["east", "north"]):  # the one layer of arrays is called x
        bags = magg.BagData.from_arrays(
            X, X.mean(axis=1)[:, 0], columns=["a", *space], spatial=space
        )
        model = magg.default_model(bags)
        assert contexts_in(model.kernel)
        found.append(magg.predict_pixels(model, bags, draws=4)[["mean", "sd"]])
    assert_allclose(*found)


def test_a_graph_holds_no_copy_of_the_table(fitted):
    model, bags, _ = fitted
    context, X = contexts_in(model.kernel)[0], bags.means()
    traced = tf.function(lambda X: context(X) + context(X, X), autograph=False)
    graph = traced.get_concrete_function(X).graph.as_graph_def()
    assert max(node.ByteSize() for node in graph.node) < context.fitted.sums.nbytes


@pytest.mark.parametrize("sd", [0.7, 3.0, 40.0])
def test_the_matrix_of_a_blur_is_scipys_filter(sd):
    expected = ndimage.gaussian_filter1d(np.eye(30), sd, mode="constant")
    assert_allclose(_blurring(30, sd), expected, atol=1e-7)
