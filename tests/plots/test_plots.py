"""Each picture shows the numbers that it was given."""

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import magg
from magg import plots
from tests.making import NORTH, WEST, bags_of, box, in_degrees, lon_lat, raster, regions, untrained

VALUES = np.arange(8.0).reshape(2, 4)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_a_raster_lies_where_its_cells_do(ax):
    (image,) = plots.raster(raster(VALUES, 10), ax).images
    assert_allclose(image.get_array(), VALUES)
    assert_allclose(image.get_extent(), [WEST, WEST + 40, NORTH - 20, NORTH])


def test_counts_are_spread_over_the_cells_of_their_regions(ax):
    frame = regions([box(0, 0, 10, 10), box(10, 0, 40, 20), box(0, 10, 10, 15)], [4, 12, np.nan])
    like = raster(VALUES, 10)
    (drawn,) = plots.regions(bags_of(frame, like), ax, like=like, scale=Normalize(0, 4)).collections
    assert_allclose(drawn.get_facecolors(), [*colormaps["viridis"]([0.5, 1.0]), (0.8, 0.8, 0.8, 1)])


@pytest.mark.slow
def test_regions_across_the_date_line_are_drawn_on_their_map(ax):
    frame = in_degrees([shapely.box(178, 0, 180, 2), shapely.box(-180, 0, -177, 2)], [1, 2])
    bags = bags_of(frame, lon_lat(np.add, np.arange(-179.5, 180), [0.5, 1.5]), kind="mean")
    like = magg.disaggregate(untrained(bags), bags, draws=2)["mean"]
    paths = plots.regions(bags, ax, like=like).collections[0].get_paths()
    assert [[*path.get_extents().intervalx] for path in paths] == [[180, 183], [178, 180]]
    assert_allclose(ax.get_xlim(), [177.5, 183.5])


@pytest.mark.parametrize("most_outlined", [0, 1000])
def test_each_zone_shows_its_own_colour(ax, monkeypatch, most_outlined):
    monkeypatch.setattr("magg.plots.maps._MOST_OUTLINED", most_outlined)
    ring, islands = box(0, 0, 30, 30) - box(10, 10, 20, 20), box(40, 0, 50, 9) | box(40, 20, 50, 30)
    frame = regions(
        [box(2, 2, 8, 8), ring, islands, box(60, 0, 70, 20), None], [0, 1, 1, np.nan, 0]
    )
    plots.zones(frame, "y", ax, scale=Normalize(0, 1))
    (canvas := FigureCanvasAgg(ax.figure)).draw()
    low, high = colormaps["viridis"]([0.0, 1.0])[:, :3]
    places = {(5, 5): low, (25, 5): high, (15, 15): 1, (45, 25): high, (45, 15): 1, (65, 5): 0.8}
    for (x, y), colour in places.items():
        column, row = ax.transData.transform(box(x, y, x, y).bounds[:2]).astype(int)
        assert_allclose(np.asarray(canvas.buffer_rgba())[-row, column, :3] / 255, colour, atol=0.01)


def test_points(ax):
    table = pd.DataFrame({"x": [1, 5], "y": [2, 3], "v": [7, 9]})
    (dots,) = plots.points(magg.read_points(table, response="v"), ax=ax).collections
    assert_allclose(np.column_stack([dots.get_offsets(), dots.get_array()]), table)


def test_observed_against_fitted(ax):
    table = pd.DataFrame(
        {"observed": [1, np.nan, 3], "mean": 2.0, "lower": 0.5, "upper": [4, 5, 6]}
    )
    plots.observed_against_fitted(table, ax)
    assert_allclose(ax.lines[0].get_xydata(), [[1, 2], [3, 2]])
    assert_allclose(ax.collections[0].get_segments(), [[[1, 0.5], [1, 4]], [[3, 0.5], [3, 6]]])


def test_calibration(ax):
    plots.calibration(pd.DataFrame({"y": [0.4, 0.9]}, [0.5, 0.95]), ax)
    assert_allclose(ax.lines[1].get_xydata(), [[0.5, 0.4], [0.95, 0.9]])


def bars(ax):
    return [
        (t.get_text(), b.get_width()) for t, b in zip(ax.get_yticklabels(), ax.patches, strict=True)
    ]


def test_shares_are_ranked_by_their_size(ax):
    plots.sobol(pd.Series({"a": 0.2, "b": 1.2, "a & b": -0.5, "noise": 0.1}), ax, most=3)
    assert bars(ax) == [("b", 1.2), ("a & b", -0.5), ("a", 0.2)]


def test_relevance(ax):
    index = pd.MultiIndex.from_tuples([("curves", "age"), ("space", "x")])
    plots.relevance(pd.DataFrame({"relevance": [3.0, 0.5]}, index), ax)
    assert bars(ax) == [("age in curves", 3), ("x in space", 0.5)]


@pytest.mark.parametrize("plot", [plots.correlations, plots.coefficients])
def test_each_number_of_a_matrix_stands_in_its_own_cell(ax, plot):
    plot(pd.DataFrame([[0.25, -0.75], [0.55, 0.15]], ["a", "b"], ["c", "d"]), ax)
    found = {text.get_position(): float(text.get_text()) for text in ax.texts}
    assert found == {(0, 0): 0.25, (1, 0): -0.75, (0, 1): 0.55, (1, 1): 0.15}
    assert_allclose(np.sign(ax.images[0].get_array()), [[1, -1], [1, 1]])


def test_an_effect_on_a_count_is_a_factor(ax):
    table = pd.DataFrame({"mean": [-1.0, 1], "lower": -2.0, "upper": 2.0, "share": 0.5})
    table.attrs["kind"] = "count"
    assert_allclose(plots.effect(table, ax).lines[0].get_ydata(), np.exp([-1, 1]))


def test_long_names_of_classes_stay_inside_the_picture():
    names = [
        f"Land principally occupied by agriculture, with much vegetation, {k}" for k in range(30)
    ]
    table = pd.DataFrame({"mean": 0.0, "lower": -1.0, "upper": 1.0, "share": 0.1, "label": names})
    table.attrs["categorical"] = True
    ax = magg.plots.effect(table, (figure := Figure(figsize=(5.2, 4.6))).add_subplot())
    figure.tight_layout()
    labels = ax.get_xticklabels()
    assert len({label.get_text() for label in labels}) == 30
    assert min(label.get_window_extent().y0 for label in labels) >= 0
    assert ax.get_position().height > 0.4


@pytest.mark.parametrize("zeros", [0, 600])
def test_a_few_dense_zones_do_not_flatten_a_scale_by_rank(rng, zeros):
    from magg.plots.ramps import Ramp

    usual = rng.uniform(10, 20, 400)
    scale = plots.colour_scale(np.r_[usual, [150] * 8, [0] * zeros], by_rank=True)
    assert np.ptp(scale(usual)) > (0.3 if zeros else 0.75)
    assert scale(150) == 1 and (np.diff(scale(np.arange(10.5, 150))) > 0).all()
    places, texts = zip(*Ramp.from_values(scale, "viridis").ticks, strict=True)
    assert len(set(texts)) == 5 and (np.diff(places) > 0.1).all()
