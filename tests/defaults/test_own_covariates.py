"""Targets that each have their own covariates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg import Covariate
from magg.simulate import field
from tests.making import bags_of, blocks, checkerboard, raster, regions

RNG = np.random.default_rng(0)
U, V = field(24, 1, RNG), field(24, 1, RNG)
FRAME = regions(checkerboard(6, 4)).assign(a=blocks(U, 4, np.mean), b=blocks(V - U, 4, np.mean))
MEANS = {"kind": "mean"}


def together():
    covariates = [raster(U, name="u"), Covariate(raster(V, name="v"), effect="direct", targets="b")]
    return bags_of(FRAME, covariates, response=["a", "b"], **MEANS)


def stacked():
    u, v = raster(U, name="u"), Covariate(raster(V, name="v"), effect="direct")
    a, b = bags_of(FRAME, u, response="a", **MEANS), bags_of(FRAME, [v, u], response="b", **MEANS)
    return magg.stack(a, b)


def test_stacking_gives_the_bags_that_targets_does():
    first, second = together(), stacked()
    assert first.columns == second.columns == ("u", "v", "x", "y", "target")
    assert first.knowledge == second.knowledge
    assert_allclose(first.overlay.values, second.overlay.values)


@pytest.mark.slow
def test_a_covariate_acts_on_its_own_targets_alone():
    magg.fit(model := magg.default_model(bags := stacked()), bags, progress=False, steps=30)
    a, b = (magg.effect(model, bags.select(target=name), "v") for name in "ab")
    assert_allclose(a[["mean", "sd"]], 0, atol=1e-3)
    assert np.polyfit(b.index, b["mean"], 1)[0] == pytest.approx(1, abs=0.15)
    maps = magg.disaggregate(model, bags, draws=10)["mean"]
    assert np.abs(maps - [U, V - U]).mean() < 0.2
    assert "v" not in magg.sobol_indices(model, bags.select(target="a")).index


def test_it_need_not_cover_the_other_targets_regions():
    half = raster(V[:8], name="v")
    with pytest.raises(magg.InputError, match="has no data in these regions"):
        bags_of(FRAME, half, response="a", **MEANS)
    a = bags_of(FRAME, raster(U, name="u"), response="a", **MEANS)
    bags = magg.stack(a, bags_of(FRAME[:12], half, response="b", **MEANS))
    assert bags.knowledge.targets == {"u": ("a",), "v": ("b",)}
    assert np.isfinite(bags.overlay.values).all()


def test_an_unknown_target_is_refused():
    bags = bags_of(FRAME, Covariate(raster(U), targets=["c"]), response=["a", "b"], **MEANS)
    with pytest.raises(magg.InputError, match="covariate of c, which is not among the responses"):
        magg.default_model(bags)
