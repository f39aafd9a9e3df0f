"""A coarse raster gives the bags that boxes and a long table would."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import magg
from magg import InputError, InputWarning, Observations
from magg.geometry.blur import unblurred
from tests.making import NORTH, WEST, blocks, checkerboard, lon_lat, raster, regions, write_bands

FINE = raster(np.random.default_rng(0).normal(size=(12, 12)), name="v")
VALUES = np.arange(9.0).reshape(3, 3) + 0.5
DATES = pd.to_datetime(["2020-01-01", "2020-02-01"])


def read(source, covariates=FINE, **options):
    return magg.read_bags(source, covariates, **{"kind": "mean"} | options)


def write(path, bands, names=()):
    write_bands(path, np.array(bands), Affine(4, 0, WEST, 0, -4, NORTH))
    with rasterio.open(path, "r+") as file:
        for band, name in enumerate(names, 1):
            file.set_band_description(band, name)
    return path


def test_each_cell_is_the_region_that_its_box_would_be():
    bags = read(raster(VALUES, 4, name="sm"))
    boxes = read(regions(checkerboard(3, 4), VALUES.ravel()), response="y")
    assert (bags.response, [*bags.ids]) == ("sm", [*range(9)])
    assert_array_equal(bags.y, boxes.y)
    assert_allclose(bags.means(), boxes.means())
    assert_allclose(bags.means()[:, 0], blocks(FINE.data, 4, np.mean))


def test_a_cell_with_no_data_is_no_region_unless_it_is_to_be_predicted():
    holed = raster(np.where(VALUES == 4.5, -9999, VALUES), 4)
    with pytest.warns(InputWarning, match="-9999"):
        assert 4 not in read(holed).ids
    with pytest.warns(InputWarning, match="-9999"):
        assert [*np.flatnonzero(~read(Observations(holed, gaps="predict")).is_observed)] == [4]


@pytest.mark.parametrize("form", ["dataset", "netcdf", "names", "numbers", "rioxarray"])
def test_a_band_of_errors(tmp_path, form):
    source, errors = xr.Dataset({"se": raster(VALUES / 10, 4), "sm": raster(VALUES, 4)}), "se"
    if form == "netcdf":
        source.to_netcdf(source := tmp_path / "c.nc")
    elif form == "numbers":
        source, errors = write(tmp_path / "c.tif", [VALUES / 10, VALUES]), "1"
    elif form != "dataset":
        source = write(tmp_path / "c.tif", [VALUES / 10, VALUES], ["se", "sm"])
        source = xr.load_dataarray(source, engine="rasterio") if form == "rioxarray" else source
    bags = read(source, standard_error=errors)
    assert bags.response == ("2" if form == "numbers" else "sm")
    assert_allclose([bags.y, bags.standard_error], [VALUES.ravel(), VALUES.ravel() / 10])


@pytest.mark.parametrize("form", ["axis", "netcdf", "bands", "files", "dict"])
def test_dates_with_a_cloud_and_a_covariate_that_changes(tmp_path, form):
    steps = np.array([VALUES, np.where(VALUES < 1, np.nan, VALUES + 10)])
    texts = [*DATES.strftime("%Y-%m-%d")]
    source = raster(steps, 4, name="sm").rename(band="time").assign_coords(time=DATES)
    if form == "netcdf":
        source.to_netcdf(source := tmp_path / "c.nc")
    elif form == "bands":
        source = write(tmp_path / "c.tif", steps[::-1], [f"sm_{text}" for text in texts[::-1]])
    elif form != "axis":
        source = {
            t: write(tmp_path / f"sm_{t}.tif", [v]) for t, v in zip(texts, steps, strict=True)
        }
        source = tmp_path / "sm_{time}.tif" if form == "files" else source
    changing = xr.concat([FINE, FINE + 5], pd.Index(DATES, name="time"))
    bags = read(source, changing, response="sm")
    assert_array_equal(bags.y, steps.ravel())
    assert [*bags.index.unique("time")] == [*DATES]
    assert_allclose(bags.means()[9:, 0] - bags.means()[:9, 0], 5)


def test_a_world_in_0_to_360_is_cropped_to_the_covariates():
    world = lon_lat(lambda x, y: x + y / 100, np.arange(0.5, 360), np.arange(-89.5, 90))
    local = lon_lat(np.hypot, np.arange(-1.95, 1.2, 0.1), np.arange(50.05, 52, 0.1)).rename("h")
    with pytest.warns(InputWarning, match="2 coarse cells are left out"):
        bags = read(world, local)
    assert_allclose(
        np.sort(bags.y), np.sort(np.add.outer([358.5, 359.5, 0.5], [0.505, 0.515]), None)
    )


def test_cells_over_a_covariates_sea_are_left_out():
    land = FINE.where(FINE.x > WEST + 4)
    with pytest.warns(InputWarning, match="3 coarse cells are left out"):
        assert [*read(raster(VALUES, 4), land).ids] == [1, 2, 4, 5, 7, 8]
    coast = magg.Covariate(FINE.where(FINE.x > WEST + 3), gaps="nearest")
    assert read(raster(VALUES, 4), coast, kind="total").y.sum() == VALUES.sum()


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (xr.Dataset({k: raster(VALUES, 4) for k in "ab"}), {}, "holds a, b. Name the one"),
        (raster(VALUES, 4), {"standard_error": "se"}, "has no 'se'"),
        (raster(VALUES, 4), {"time": "year"}, "has no time axis"),
        (raster(VALUES, 4, west=900), {}, "does not overlap"),
        (raster(VALUES * np.nan, 4), {}, "has no data"),
        (Observations(raster(VALUES, 4), blur=25_000), {}, "Give an sd in the cells"),
        (Observations(raster(VALUES, 4), blur=1), {"kind": "count"}, "blur is for a"),
        (Observations(regions(checkerboard(3, 4)), blur=1), {"response": "y"}, "is for a raster"),
    ],
)
def test_what_is_refused(source, options, words):
    with pytest.raises(InputError, match=words):
        read(source, **options)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_blur_is_undone_with_errors_that_hold(rng, noise):
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2)).clip(min=1 / 256)
    truth = np.fft.ifft2(np.fft.fft2(rng.normal(size=radius.shape)) / radius**1.5).real
    truth /= truth.std()
    own, seen = (
        blocks(v, 8, np.mean).reshape(32, 32)
        for v in (truth, ndimage.gaussian_filter(truth, 0.6 * 8, mode="wrap"))
    )
    seen += noise * rng.normal(size=seen.shape)
    seen[rng.random(seen.shape) < 0.05] = np.nan
    mean, error = unblurred(seen, noise + 0 * seen, 0.6, *np.empty((2, 32, 32, 0)))
    assert_array_equal(np.isnan(mean), np.isnan(seen))
    # The sensor's own noise is left for the model to weigh, so it is the blur's bias that falls.
    detail = own - ndimage.gaussian_filter(own, 1, mode="wrap")
    assert abs(np.nansum((mean - own) * detail)) < 0.4 * abs(np.nansum((seen - own) * detail))
    assert np.nanstd(mean - own) < (1.1 if noise else 0.6) * np.nanstd(seen - own)
    assert 0.75 < np.nanstd((mean - own) / error) < 1.2


def test_covariates_show_what_a_blur_hid(rng):
    """The truth is a line on a rough covariate and on classes, which no kriging could recover."""
    rough, classes = (
        rng.normal(size=(96, 96)),
        np.kron(rng.integers(3, size=(24, 24)), np.ones((4, 4))),
    )
    truth = 5 * rough + np.array([0, 3, 1])[classes.astype(int)]
    sums, shares = (ndimage.gaussian_filter(v, 4, mode="constant") for v in (truth, 1 + 0 * truth))
    own, seen = blocks(truth, 8, np.mean), blocks(sums, 8, np.sum) / blocks(shares, 8, np.sum)
    covariates = raster(rough, name="v"), magg.Covariate(raster(classes), categorical=True)
    coarse = Observations(raster(seen.reshape(12, 12), 8), blur=0.5)
    station = regions(checkerboard(1, 1), [7.0])
    for sources in coarse, [station, coarse]:
        bags = read(sources, covariates, response="y")
        assert np.std(bags.y[-144:] - own) < 0.2 * np.std(seen - own)
    assert (bags.y[0], bags.standard_error[0]) == (7, 0)


@pytest.mark.parametrize("bounds", [{}, {"minimum": 0, "maximum": 9}])
def test_sharpened_rain_keeps_its_bounds(rng, bounds):
    rain = (5 * rng.normal(size=(6, 6))).clip(0, 9)
    sharp = read(Observations(raster(rain, 2), blur=0.5), **bounds).y
    assert (sharp.min(), sharp.max() > 9) == (0, not bounds)
    with pytest.raises(InputError, match="below its minimum"):
        read(Observations(raster(rain - 1, 2), blur=0.5), minimum=0)
