import gpflow
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import magg
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, raster, regions


@pytest.fixture(scope="module")
def fitted():
    """f = 2a - 3b, where a and b are correlated."""
    rng = np.random.default_rng(0)
    a = smooth_field(30, 2, rng)
    b = 0.6 * a + smooth_field(30, 2, rng)
    frame = regions(
        checkerboard(10, 3), blocks(2 * a - 3 * b, 3, np.mean) + rng.normal(0, 0.1, 100)
    )
    rasters = {"a": raster(a), "<b>": raster(b)}
    bags = magg.read_bags(frame, rasters, id="id", response="y", kind="mean")
    lines = [gpflow.kernels.Linear(active_dims=[d]) for d in (0, 1)]
    model = magg.AggregatedGPR(bags, gpflow.kernels.Sum([*lines, gpflow.kernels.Constant()]))
    magg.fit(model, progress=False)
    return model, bags, a, b


@pytest.mark.slow
def test_sobol_indices_match_the_analytic_ones(fitted):
    model, bags, a, b = fitted

    def analytic(a, b):
        C = np.cov(2 * a.ravel(), -3 * b.ravel(), bias=True)
        parts = np.array([C[0, 0], C[1, 1], 2 * C[0, 1], 0.1**2])
        return parts / parts.sum()

    found, by_bag = magg.sobol_indices(model, bags), magg.sobol_indices(model, bags, by_bag=True)
    assert list(found.index) == ["a", "<b>", "a & <b>", "noise"]
    assert_allclose(found, analytic(a, b), rtol=0.03, atol=1e-3)
    assert_allclose(by_bag.loc["r0"], analytic(a[:3, :3], b[:3, :3]), rtol=0.05, atol=0.01)
    assert_allclose([found.sum(), *by_bag.sum(axis=1)], 1)


def test_effects_and_component_maps_are_the_known_lines(fitted):
    model, bags, a, _ = fitted
    curve = magg.effect(model, bags, "a")
    truth = 2 * (curve.index - curve.index @ curve["share"])
    assert_allclose(curve["mean"], truth, atol=0.1)
    assert (abs(curve["mean"] - truth) <= 3.5 * curve["sd"]).all()
    assert curve["share"].sum() == pytest.approx(1)
    maps = magg.component_maps(model, bags).sel(component="a")
    assert_allclose(maps["mean"], 2 * (a - a.mean()), atol=0.1)
    assert float(maps["sd"].max()) == pytest.approx(curve["sd"].max(), rel=0.3)
    ax = Figure().add_subplot()
    assert magg.plots.effect(curve, ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), curve["mean"])


def test_a_history_is_drawn_and_shown():
    history = magg.History(np.array([-900.0, -5, -4]), True, "L-BFGS", 1.0)
    assert_allclose(
        magg.plots.history(history, Figure().add_subplot()).lines[0].get_ydata(), [-900, -5, -4]
    )
    assert "-4.0" in history._repr_html_()


def test_names_stay_text_in_a_notebook(fitted):
    assert "&lt;b&gt;" in fitted[1]._repr_html_()
