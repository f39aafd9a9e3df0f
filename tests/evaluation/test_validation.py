from dataclasses import replace
from unittest import mock

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg.bags.resolution import merged, neighbours
from magg.evaluation.cautions import cautions_for
from magg.evaluation.scoring import calibration, crps
from magg.evaluation.validation import splits
from magg.protocols.predicting import sharing_work
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, raster, regions


def linear(bags):
    kernel = gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Constant()
    model = magg.AggregatedGPR(bags, magg.in_standard_units(kernel))
    gpflow.set_trainable(model, False)
    return model


@pytest.fixture
def bags(rng):
    v = smooth_field(24, 1.5, rng)
    frame = regions(checkerboard(6, 4), blocks(3 * v + rng.normal(0, 2, v.shape), 4, np.mean))
    return magg.read_bags(frame, raster(v, name="v"), id="id", response="y", kind="mean")


def test_crps_and_calibration_of_normal_predictions(rng):
    z = rng.normal(size=4000)
    table = pd.DataFrame({"observed": 5 + 2 * z, "mean": 5.0, "sd": 2.0})
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert_allclose(crps(table, "mean"), exact, rtol=0.01)
    held = calibration(table, "mean")
    assert_allclose(held, held.index, atol=0.03)


@pytest.mark.slow
def test_each_fold_is_fitted_and_scaled_without_the_bags_that_it_predicts(bags):
    found = magg.cross_validate(bags, linear, folds=3, baselines=False, progress=False)
    own = found.predictions.loc["y", "magg"].loc[bags.ids]
    for fold in range(3):
        test, X = own["fold"].to_numpy() == fold, bags.means()[:, 0]
        pixels, y = bags[~test].layers["v"].values, bags.y[~test]
        design = np.column_stack([(X - pixels.mean()) / pixels.std(), 0 * X + 1])
        A = design[~test]
        w = np.linalg.solve(A.T @ A + 0.1 * np.eye(2), A.T @ (y - y.mean()))
        assert_allclose(own["mean"][test], y.mean() + design[test] @ w, atol=1e-5)
    density = stats.norm.logpdf(own["observed"], own["mean"], own["sd"]).mean()
    assert found.scores.loc[("y", "magg"), "log_density"] == pytest.approx(density)
    assert found.scores.loc[("y", "magg"), "error_ratio"] < 0.4
    assert "area weights" in found._repr_html_()


def test_spatial_folds_are_compact_and_forward_folds_see_only_the_past(rng):
    table = pd.DataFrame({"id": np.arange(200) // 4, "t": np.arange(200) % 4, "v": 1.0})
    table[["x", "y"]] = rng.random((50, 2))[table.id]
    bags = magg.read_points(table, response="v", time="t", id="id")
    for scheme, narrowest, widest in ("spatial", 0, 0.22), ("random", 0.22, 0.4):  # of 0.29
        folds = splits(bags, scheme, 4, 0)
        assert (sum(test for _, test in folds) == 1).all()
        assert all(not set(table.id[train]) & set(table.id[test]) for train, test in folds)
        assert all(narrowest < table.x[test].std() < widest for _, test in folds)
    times = [(set(table.t[a]), set(table.t[b])) for a, b in splits(bags, "forward", 5, 0)]
    assert times == [({0}, {1}), ({0, 1}, {2}), ({0, 1, 2}, {3})]


@pytest.mark.slow
def test_merged_regions_keep_their_sums_and_are_split_back(bags, rng):
    group = neighbours(bags, rng)
    coarse, size = merged(bags, group), np.bincount(group)
    assert size.min() >= 2
    assert_allclose(coarse.means(), pd.DataFrame(bags.means()).groupby(group).mean())
    assert_allclose(coarse.y, np.bincount(group, bags.y) / size)
    found = magg.validate_split(bags, linear)
    assert found.scores.loc[("y", "magg"), "error_ratio"] < 0.5
    assert found.predictions.loc["y", "magg"]["mean"].sum() == pytest.approx(bags.y.sum())


@pytest.mark.slow
def test_cautions(bags, rng):
    magg.fit(model := linear(bags), progress=False)
    assert not [text for text in magg.cautions(model, bags) if "outside" not in text]
    low = bags.means()[:, 0] < np.sort(bags.means()[:, 0])[12]
    few = replace(bags, y=np.where(low, rng.normal(size=36), np.nan))
    history = magg.History(np.zeros(1), False, "", 0)
    magg.fit(model := linear(few), progress=False)
    said = " ".join(magg.cautions(model, few, history))
    for words in ("not converge", "Only 12 regions", "area weights", "v lies outside"):
        assert words in said


def test_a_fit_that_is_worse_than_area_weights_is_called_so(bags):
    predicted = np.full(36, bags.y.mean()) + 0.05 * (bags.y - bags.y.mean())
    assert "hardly better than area weights (95%" in cautions_for(bags, predicted, True)[0]
    predicted = np.full(36, bags.y.mean()) - 0.002 * (bags.y - bags.y.mean())
    assert "hardly better than area weights (100%" in cautions_for(bags, predicted, True)[0]
    predicted[7] = 1000
    said = cautions_for(bags, predicted, True)[0]
    assert "is worse than area weights" in said
    assert "misses r7 most: 1,000 for" in said


def test_predictions_share_their_work_only_for_the_same_bags_and_within_the_block(bags):
    model, halves = linear(bags), [bags[:18], bags[18:]]

    def predicted():
        return [[model.predict_bags(b)["sd"], model.predict_log_density(b)] for b in halves]

    apart = predicted()
    with mock.patch.object(model, "_latents", wraps=model._latents) as latents:
        with sharing_work():
            assert np.array_equal(predicted(), apart)
        assert latents.call_count == 2
        predicted()
        assert latents.call_count == 6
