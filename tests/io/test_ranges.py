"""Suppressed counts are read as ranges."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import magg
from magg import InputError, InputWarning
from magg.kinds.ranges import chances_within, expected_in_ranges, moments_of
from tests.making import bags_of, checkerboard, raster, regions

pytestmark = pytest.mark.filterwarnings("ignore:.*counts are ranges")


def read(cells, **options):
    return bags_of(regions(checkerboard(2, 2), cells), raster(np.eye(4)), **options)


@pytest.mark.parametrize(
    ("cell", "ends"),
    [
        ("<5", (0, 4)),
        ("< 5*", (0, 4)),
        ("≤4", (0, 4)),
        ("Fewer than 10", (0, 9)),
        (">100", (101, np.inf)),
        ("100+", (100, np.inf)),
        ("1-9", (1, 9)),
        ("1 to 9", (1, 9)),
        ("1,000\u20132,499", (1000, 2499)),
        ("*", (2, 7)),
        ("(D)", (2, 7)),
        ("Suppressed", (2, 7)),
    ],
)
def test_each_way_to_write_one(cell, ends):
    bags = read([cell, "12", "30", None], suppressed=[2, 7])
    assert_array_equal(bags.ranges, [ends, *[[np.nan] * 2] * 3])
    assert_array_equal(bags.published, [np.nan, 12, 30, np.nan])
    assert ends[0] < bags.y[0] < ends[1]
    assert [*bags.is_exact] == [False, True, True, False]


def test_a_table_that_prints_its_zeros_hides_none():
    with pytest.warns(InputWarning, match="'<5' is 1 to 4"):
        assert_array_equal(read(["<5", "0", "0-4", "9"]).ranges[::2], [[1, 4], [0, 4]])


def test_what_is_not_available_is_not_small():
    with pytest.warns(InputWarning, match="withheld"):
        assert [*read(["n.a.", "*", "3", "9"], suppressed=[1, 2]).is_observed] == [0, 1, 1, 1]


def test_in_a_table_by_year_and_at_points(tmp_path):
    rows = [
        f"r{n},{year},{'<5' if n == year - 2020 else 8}" for year in (2020, 2021) for n in range(4)
    ]
    (path := tmp_path / "t.csv").write_text("\n".join(["id,year,y", *rows[::-1]]))
    assert [*np.flatnonzero(read(None, table=path, time="year").is_suppressed)] == [0, 5]
    traps = pd.DataFrame({"x": [0, 1, 2], "y": [0, 1, 0], "n": ["*", "7", "9"]})
    points = magg.read_points(traps, response="n", kind="count", suppressed=[1, 4])
    assert_array_equal(points.ranges[0], [1, 4])


@pytest.mark.parametrize(
    ("cell", "options", "words"),
    [
        ("9-1", {}, "no count lies in '9-1'"),
        ("<5", {"kind": "mean"}, 'holds ranges: .* kind "count"'),
        ("*", {"suppressed": [9, 1]}, "the least and the most"),
        ("*", {"suppressed": 5}, "the least and the most"),
        ("*", {"suppressed": [1, 9], "kind": "mean"}, "is for counts"),
    ],
)
def test_what_is_refused(cell, options, words):
    with pytest.raises(InputError, match=words):
        read([cell, "12", "30", "4"], **options)


def test_a_range_with_no_mark_to_take_it_is_a_caution():
    with pytest.warns(InputWarning, match="no count is marked as withheld"):
        read([np.nan, 12, 30, 4], suppressed=[1, 9])


def test_ranges_from_arrays_are_checked():
    with pytest.raises(InputError, match="both a value and a range in: 0"):
        magg.BagData.from_arrays(
            [[1.0], [2.0]], [3, 9], kind="count", ranges=[[1, 4], [np.nan] * 2]
        )


@pytest.mark.parametrize(
    ("mean", "variance", "least", "most"),
    [
        (2, 5, 0, 4),
        (40, 900, 1, 9),
        (3, 4, 20, np.inf),
        (500, 9e4, 101, np.inf),
        (5e3, 6e3, 9, 9e3),
    ],
)
def test_truncation_agrees_with_scipy(mean, variance, least, most):
    values = np.arange(least, min(most, 2e4) + 1)
    chances = stats.nbinom.pmf(values, mean**2 / (variance - mean), mean / variance)
    wanted = moments_of(values, chances / chances.sum())
    got = moments_of(*chances_within(*np.array([[mean], [variance], [least], [most]], float)))
    assert_allclose(got[0], wanted[0], rtol=0.02)
    assert_allclose(got[1], wanted[1], rtol=0.15)


def test_a_range_far_in_a_tail_takes_its_nearest_end():
    both = np.array([1e6, 1e-3])
    assert_allclose(
        moments_of(*chances_within(both, both, both * 0 + 500, both * 0 + 509))[0], [509, 500]
    )


def test_what_a_range_is_expected_to_hold_follows_the_exposure(rng):
    exposure = rng.lognormal(0, 1.5, 2000)
    truth = rng.poisson(3 * exposure * rng.gamma(5, 1 / 5, 2000)).astype(float)
    hidden = truth < 10
    ranges = np.where(hidden[:, None], [0, 9], np.nan)
    mean = expected_in_ranges(np.where(hidden, np.nan, truth), exposure, ranges)[0]
    assert mean.sum() == pytest.approx(
        truth[hidden].sum(), rel=0.06
    )  # their middles give twice that
    assert np.corrcoef(mean, truth[hidden])[0, 1] > 0.7
