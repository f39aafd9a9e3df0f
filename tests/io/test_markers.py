"""One rule tells markers from values, in rasters, zones, responses and points alike."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg
from magg import Covariate, InputWarning
from magg.io.markers import extremes_of, markers_to_blank
from magg.io.packing import Packing
from tests.making import bags_of, checkerboard, raster, regions

CELLS = regions(checkerboard(4, 1))
WHOLE = regions(checkerboard(1, 4))
PERCENT = np.linspace(5.5, 59.5, 16)
INCOME = np.linspace(30_000, 90_000, 16)
CHANGE = np.linspace(-300, 400, 16)


def in_raster(values, **keys):
    source = Covariate(raster(values.reshape(4, 4)), "v", False, gaps="nearest", **keys)
    return bags_of(WHOLE, source).layers["v"].values


def in_zones(values, **keys):
    source = Covariate(CELLS.assign(v=values), None, False, columns="v", gaps="nearest", **keys)
    return bags_of(WHOLE, source).layers["v"].values


def in_responses(values, **keys):
    return bags_of(CELLS.assign(y=values), raster(np.eye(4)), kind="mean", **keys).observed().y


def in_a_table(values, **keys):
    table = pd.DataFrame({"id": CELLS["id"], "y": [f"{value:.12g}" for value in values]})
    frame = CELLS.drop(columns="y")
    return bags_of(frame, raster(np.eye(4)), table=table, kind="mean", **keys).observed().y


def in_points(values, **keys):
    table = pd.DataFrame({"x": np.arange(16) - 1, "y": 0, "v": values})
    return magg.read_points(table, response="v", **keys).observed().y


everywhere = pytest.mark.parametrize(
    "read", [in_raster, in_zones, in_responses, in_a_table, in_points]
)


@everywhere
@pytest.mark.parametrize(
    ("values", "markers"),
    [
        (PERCENT, [-99997, -99995, -99997]),
        (PERCENT, [-998, -999, 999]),
        (PERCENT, [-7777, -8888, 99999]),
        (PERCENT, [-12345, -5000]),
        (INCOME, [-99997, -99999999]),
        (INCOME, [-666666666, -222222222, -999]),
        (INCOME, [999999, 999998, 999999]),
        (CHANGE, [-9999, 1e20]),
    ],
)
def test_several_markers_are_missing(read, values, markers):
    marked = np.append(markers, values[len(markers) :])
    with pytest.warns(InputWarning, match="taken for missing"):
        found = read(marked)
    assert_allclose(np.unique(found), values[len(markers) :], rtol=1e-6)


@everywhere
@pytest.mark.parametrize(
    ("values", "real"),
    [
        (INCOME, 99997),
        (INCOME / 30, 9999),
        (INCOME / 3, 99999),
        (PERCENT, 250_000),
        (PERCENT, -120),
        (CHANGE, -25_000),
        (3 * CHANGE, -999),
    ],
)
def test_outliers_stay(read, values, real):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*missing")
        assert real in read(np.append(real, values[1:]))


@everywhere
def test_nodata_names_the_markers_or_says_that_there_are_none(read):
    assert_allclose(np.unique(read(np.append([-1, -2], PERCENT[2:]), nodata=[-1, -2])), PERCENT[2:])
    assert -9999 in read(np.append(-9999, PERCENT[1:]), nodata=[])


@everywhere
@pytest.mark.filterwarnings("ignore:.*the same everywhere")
def test_a_constant_is_no_marker(read):
    assert set(read(np.full(16, 1e9)).ravel()) == {1e9}


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16"])
def test_a_products_several_codes_under_the_limit_of_its_type(dtype):
    values = np.append(np.iinfo(dtype).max - np.arange(7), np.arange(9) * 10).astype(dtype)
    with pytest.warns(InputWarning, match="taken for missing"):
        assert in_raster(values).max() == 80


def test_a_marker_among_the_classes_of_zones_is_no_class():
    zones = Covariate(CELLS.assign(v=[-99997, *[1, 2, 3] * 5]), categorical=True, columns="v")
    with pytest.warns(InputWarning, match="taken for missing"):
        assert set(bags_of(WHOLE, zones).layers["v"].values.ravel()) == {1, 2, 3}


@pytest.mark.filterwarnings("ignore::magg.InputWarning")
@pytest.mark.parametrize("seed", range(30))
def test_the_extremes_of_its_windows_give_a_bands_own_markers(seed):
    rng = np.random.default_rng(seed)
    band = (rng.normal(size=200) * 10 ** rng.uniform(0, 4) + rng.choice([0, 500])).round()
    codes = rng.choice([-99, 999, -9999, 9999, 99997, -12345, 32767, -3.4e38], rng.integers(1, 6))
    band[rng.integers(200, size=len(codes))] = codes
    extremes = np.concatenate([extremes_of(part, Packing()) for part in np.split(band, 10)])
    whole, windowed = (markers_to_blank([v], [Packing()], "", False)[0] for v in (band, extremes))
    assert set(whole) == set(windowed)
