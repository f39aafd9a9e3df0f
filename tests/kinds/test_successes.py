"""Proportions that are given as whole successes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg
from tests.making import bags_of, checkerboard, raster, regions

OPTIONS = {"kind": "proportion", "trials": "n"}


def readers(y, n, **told):
    options = OPTIONS | told
    table = pd.DataFrame({"id": [*"abcd"], "won": y, "n": n, "x": range(4), "y": 0.0})
    frame = regions(checkerboard(2, 2), y).assign(n=n)
    pixels = table[["id", "x"]]
    return [
        lambda: bags_of(frame, raster(np.eye(4)), **options),
        lambda: magg.read_points(table, response="won", **options),
        lambda: magg.BagData.from_tables(table, pixels, id="id", response="won", **options),
        lambda: magg.BagData.from_arrays(np.eye(4), y, kind="proportion", trials=n, **told),
    ]


@pytest.mark.parametrize(
    ("y", "n", "shares"),
    [
        ([0, 1, 30, np.nan], [10, 4, 30, np.nan], [0, 0.25, 1, np.nan]),
        ([0, 150, 30, 1], [10, 300, 3000, 2], [0, 0.5, 0.01, 0.5]),
        ([0, 0.25, 1, 1], [10, 4, 30, 2], [0, 0.25, 1, 1]),
        ([0, 1, 1, 0], [1, 1, 1, 1], [0, 1, 1, 0]),
        ([45, 50, 60, 100], [100] * 4, [0.45, 0.5, 0.6, 1]),
    ],
)
def test_every_reader_tells_successes_from_shares(y, n, shares):
    for read in readers(y, n):
        with warnings.catch_warnings():
            warnings.simplefilter("error", magg.InputWarning)
            assert_allclose(read().y, shares)


@pytest.mark.parametrize(
    ("y", "n", "other", "size", "levels"),
    [
        ([0, 1, 1, 0], 9, "shares", 1, "0.0556 .* 0.5"),
        ([45, 50, 60, 100], 1000, "percentages", 100, "0.0638 .* 0.637"),
        ([10, 20, 30, 40], 50, "percentages", 100, "0.5 .* 0.25"),
    ],
)
def test_two_readings_are_both_given_and_a_key_chooses(y, n, other, size, levels):
    for read in readers(y, [n] * 4):
        with pytest.raises(magg.InputError, match=f'{levels}. .* given_as = "{other}"'):
            read()
    for given_as, whole in ("successes", n), (other, size):
        for read in readers(y, [n] * 4, given_as=given_as):
            assert_allclose(read().y, np.divide(y, whole))


def test_percentages_need_no_trials_and_only_proportions_are_given_so():
    options = {"X": [[0], [1]], "y": [12.5, 100], "given_as": "percentages"}
    assert_allclose(magg.BagData.from_arrays(**options, kind="proportion").y, [0.125, 1])
    with pytest.raises(magg.InputError, match="is for a proportion"):
        magg.BagData.from_arrays(**options)


@pytest.mark.parametrize(
    ("y", "n", "message"),
    [
        ([2, 11, 3, 4], [10] * 4, "more successes than trials"),
        ([2.5, 3, 3, 4], [10] * 4, "outside 0 to 1"),
        ([2, 3, 3, 4], [10, 10, 10, np.nan], "trials are 0, negative or missing"),
    ],
)
def test_what_is_neither_is_refused(y, n, message):
    for read in readers(y, n):
        with pytest.raises(magg.InputError, match=message):
            read()


def test_a_year_of_0s_and_1s_is_read_as_the_other_years_are():
    years = {2010: [0, 1, 1, 0], 2020: [0, 5, 1, 2]}
    frames = [regions(checkerboard(2, 2), y).assign(n=10, year=year) for year, y in years.items()]
    bags = bags_of(pd.concat(frames), raster(np.eye(4)), time="year", **OPTIONS)
    assert_allclose(bags.y, np.ravel([*years.values()]) / 10)


@pytest.mark.parametrize(
    ("cells", "shares"),
    [("1.204 96 2.500 0", [0.301, 0.024, 0.625, 0]), ("0.125 1.000 0.500 0", None)],
)
def test_a_mark_in_successes_is_for_thousands_and_one_in_shares_is_not(tmp_path, cells, shares):
    frame, path = regions(checkerboard(2, 2)).drop(columns="y"), tmp_path / "votes.csv"
    pd.DataFrame({"id": frame["id"], "y": cells.split(), "n": 4000}).to_csv(path, index=False)
    bags = bags_of(frame, raster(np.eye(4)), table=path, **OPTIONS)
    assert_allclose(bags.y, shares or [*map(float, cells.split())])


def test_new_points_may_be_told_what_the_fitted_ones_showed():
    table = pd.DataFrame({"x": [0, 1], "y": 0.0, "won": [40, 150], "n": 1000})
    fitted = magg.read_points(table, response="won", **OPTIONS)
    with pytest.raises(magg.InputError, match="given_as"):
        magg.read_points(table[:1], like=fitted)
    assert_allclose(magg.read_points(table[:1], like=fitted, given_as="successes").y, 0.04)
