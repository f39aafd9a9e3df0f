"""What a raster says of itself is honoured in every format."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
import zarr
from affine import Affine
from numpy.testing import assert_allclose

from magg import Covariate, InputError, InputWarning
from magg.errors import Caution
from tests.making import (
    CRS,
    NORTH,
    WEST,
    bags_of,
    box,
    in_degrees,
    lon_lat,
    raster,
    regions,
    write_bands,
    write_tif,
)

LON, LAT = np.arange(20.5, 28), np.arange(4.5, 8)
FRAME = in_degrees([shapely.box(21, 5, 23, 7), shapely.box(23, 5, 27, 7)])
EAST = lon_lat(lambda lon, _: lon, LON, LAT)
MONTHS = ["2023-01-01", "2023-02-01", "2023-03-01"]
ZARR_2 = {"zarr_format": 2} if zarr.__version__ >= "3" else {}


def means(source, frame=FRAME, **keys):
    return bags_of(frame, Covariate(source, categorical=False, **keys)).means()[:, 0]


def at_times(source, times, **keys):
    table = pd.DataFrame({"id": "r0", "when": times, "y": 1})
    bags = bags_of(FRAME[:1], Covariate(source, "v", False, **keys), table=table, time="when")
    return bags.means()[:, :-3].squeeze()


def forms(dataset, folder):
    """As NetCDF of both kinds, Zarr, and Datasets that are decoded or not."""
    dataset.to_netcdf(folder / "3.nc", engine="scipy")
    dataset.to_netcdf(folder / "4.nc", engine="h5netcdf")
    dataset.to_zarr(folder / "v.zarr", consolidated=False)
    decoded = xr.load_dataset(folder / "4.nc", engine="h5netcdf", decode_coords="all")
    return folder / "3.nc", folder / "4.nc", folder / "v.zarr", dataset, decoded


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("stamp", [0, 182, 365])
def test_bounds_say_what_a_step_covers(tmp_path, stamp, calendar):
    starts = 365.0 * np.arange(3)
    attrs = {"units": "days since 2021-01-01", "calendar": calendar, "bounds": "span"}
    steps = xr.concat([0 * EAST + year for year in (2021, 2022, 2023)], "time")
    dataset = xr.Dataset(
        {"v": steps, "span": (("time", "ends"), np.column_stack([starts, starts + 365]))},
        {"time": ("time", starts + stamp, attrs)},
    )
    for source in forms(dataset, tmp_path):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*(dates of|bounds)")
            for times in [2021, 2023], ["2021-01-01", "2023-12-31"], ["2021-08-17", "2023-01-02"]:
                assert_allclose(at_times(source, times), [2021, 2023])
        with pytest.raises(InputError, match="no time 2024"):
            at_times(source, [2024])


def test_a_day_from_nine_to_nine_is_the_day_on_which_it_starts():
    starts = pd.date_range("2023-01-01 09:00", periods=3).to_numpy()
    span = np.column_stack([starts, starts + np.timedelta64(1, "D")])
    steps = xr.concat([0 * EAST + day for day in (1, 2, 3)], "time")
    dataset = xr.Dataset({"v": steps, "time_bnds": (("time", "ends"), span)}, {"time": span[:, 1]})
    assert_allclose(at_times(dataset, ["2023-01-01", "2023-01-02"]), [1, 2])


def test_packed_coordinates(tmp_path):
    lon = ("lon", np.int16(10 * LON), {"units": "degrees_east", "scale_factor": 0.1})
    for source in forms(EAST.assign_coords(lon=lon).to_dataset(), tmp_path):
        assert_allclose(means(source), [22, 25], rtol=1e-4)


def test_an_array_that_has_lost_its_bounds_gets_a_caution():
    time = xr.DataArray(pd.to_datetime(MONTHS), dims="time", attrs={"bounds": "span"})
    with pytest.warns(InputWarning, match="bounds that were left behind"):
        at_times(EAST.expand_dims(time=3).assign_coords(time=time), MONTHS)


def test_bounds_say_what_a_cell_covers(tmp_path):
    west = ("lon", LON - 0.5, {"units": "degrees_east", "bounds": "lon_edges"})
    dataset = EAST.assign_coords(lon=west).to_dataset()
    dataset["lon_edges"] = ("lon", "ends"), LON[:, None] + [-0.5, 0.5]
    for source in forms(dataset, tmp_path):
        assert_allclose(means(source), [22, 25], rtol=1e-4)


@pytest.mark.parametrize("corner", [0, 0.5])
@pytest.mark.parametrize("part", [np.s_[:, :], np.s_[::-1, 1:]])
def test_a_transform_says_whether_coordinates_are_corners(corner, part):
    column, row = np.meshgrid(np.arange(8.0), np.arange(8.0))
    axes = {"x": WEST + column[0] + corner, "y": NORTH - row[:, 0] - corner, "epsg": 3035}
    array = xr.DataArray(column + 0.5 + 100 * (row + 0.5), axes, ("y", "x"))
    array.attrs["transform"] = Affine(1, 0, WEST, 0, -1, NORTH)
    assert_allclose(means(array[part], regions([box(2, 1, 4, 3)])), 203)


@pytest.mark.parametrize("metres", [1, 1000])
def test_a_false_origin_in_kilometres(tmp_path, metres):
    mapping = {
        "grid_mapping_name": "lambert_azimuthal_equal_area",
        "longitude_of_projection_origin": 10.0,
        "latitude_of_projection_origin": 52.0,
        "false_easting": WEST / metres,
        "false_northing": NORTH / metres,
    }
    x, y = WEST / 1000 + np.arange(-3.5, 4), NORTH / 1000 + np.arange(-3.5, 4)
    dataset = xr.Dataset(
        {"v": (("y", "x"), x + 0 * y[:, None], {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"x": ("x", x, {"units": "km"}), "y": ("y", y, {"units": "km"})},
    )
    for source in forms(dataset, tmp_path):
        assert_allclose(means(source, regions([box(0, 0, 2000, 2000)])), 4322, atol=1e-3)


@pytest.mark.parametrize("key", ["srid", "EPSG_code", "proj4"])
def test_a_grid_mapping_that_only_names_its_crs(tmp_path, key):
    dataset = raster(np.eye(4), name="v").drop_vars("spatial_ref").to_dataset()
    dataset["v"].encoding, dataset["v"].attrs = {}, {"grid_mapping": "crs"}
    dataset["crs"] = (), 0, {key: CRS}
    for source in forms(dataset, tmp_path):
        assert_allclose(means(source, regions([box(0, 0, 2, 2)])), 0.5)


@pytest.mark.parametrize("tags", [{"valid_range": "0, 100"}, {"valid_max": "100"}])
def test_a_geotiffs_valid_range(tmp_path, tags):
    with rasterio.open(write_tif(tmp_path / "v.tif", np.uint8([[40, 40, 40, 120]])), "r+") as file:
        file.scales = [0.1]
        file.update_tags(**tags)
    with pytest.warns(InputWarning, match="no data in 1 pixels"):
        assert_allclose(means(tmp_path / "v.tif", regions([box(0, 0, 4, 1)])), 4)


def test_a_valid_range_that_arithmetic_left_behind_is_ignored(tmp_path):
    array = raster([[-5.0, 5, 10, 14]]).assign_attrs(valid_range=[150.0, 350.0])
    array.rio.to_raster(tmp_path / "v.tif")
    for source in array, tmp_path / "v.tif":
        with pytest.warns(InputWarning, match="left from other units"):
            assert_allclose(means(source, regions([box(0, 0, 4, 1)])), 6)


def grib(folder, messages):
    """Each message is a value, the number of a parameter, a date and any hours that it spans."""
    with (folder / "v.grib").open("wb") as whole:
        for value, parameter, date, hours in messages:
            bands, place = np.full((1, 4, 8), value, "f4"), Affine(1, 0, 20, 0, -1, 8)
            source = write_bands(folder / "one.tif", bands, place, "EPSG:4326")
            template = f"1 {parameter} 0 0 0 0 0 1 0 1 0 0 255 0 0"
            if hours:
                end = pd.Timestamp(date) + pd.Timedelta(hours=hours)
                template += f" {end.year} {end.month} {end.day} 0 0 0 1 0 1 2 1 {hours} 255 0"
            options = {"DISCIPLINE": 0, "IDS": f"CENTER=98 REF_TIME={date}T00:00:00Z"}
            options |= {"PDS_PDTN": 8 if hours else 0, "PDS_TEMPLATE_ASSEMBLED_VALUES": template}
            rasterio.shutil.copy(source, folder / "one.grb2", driver="GRIB", **options)
            whole.write((folder / "one.grb2").read_bytes())
    return folder / "v.grib"


def test_gribs_times_and_variables(tmp_path):
    messages = [(10 * k + n, k, date, 0) for n, date in enumerate(MONTHS) for k in (1, 3)]
    path = grib(tmp_path, messages[::-1][::2] + messages[::-1][1::2])
    assert_allclose(at_times(path, MONTHS[1:]), [[31, 11], [32, 12]])
    assert_allclose(at_times(path, MONTHS, variable="RH"), [10, 11, 12])
    with pytest.raises(InputError, match="holds the variables: PWAT, RH"):
        at_times(path, MONTHS, variable="rain")


def test_gribs_variables_keep_their_places_at_each_time(tmp_path):
    order = [(10, 1, MONTHS[0], 0), (30, 3, MONTHS[0], 0), (31, 3, MONTHS[1], 0)]
    path = grib(tmp_path, [*order, (11, 1, MONTHS[1], 0)])
    assert_allclose(at_times(path, MONTHS[:2]), [[10, 30], [11, 31]])
    with pytest.raises(InputError, match=r"not the same at every time.*variable"):
        at_times(grib(tmp_path, order), MONTHS[:2])
    apart = [(10, 1, MONTHS[0], 0), (30, 3, "2023-01-02", 0), (11, 1, MONTHS[1], 0)]
    with pytest.raises(InputError, match="not the same at every time"):
        at_times(grib(tmp_path, apart), MONTHS[:2])


def test_a_grib_sum_covers_the_period_that_it_ends(tmp_path):
    path = grib(tmp_path, [(1, 8, MONTHS[0], 31 * 24), (2, 8, MONTHS[1], 28 * 24)])
    assert_allclose(at_times(path, MONTHS[:2]), [1, 2])


def test_a_geotiff_that_was_netcdf_keeps_its_times(tmp_path):
    steps = xr.concat(
        [0 * EAST + n for n in range(3)], pd.Index(pd.to_datetime(MONTHS), name="time")
    )
    steps.to_netcdf(tmp_path / "v.nc", engine="scipy")
    rasterio.shutil.copy(tmp_path / "v.nc", tmp_path / "v.tif", driver="GTiff")
    assert_allclose(at_times(tmp_path / "v.tif", MONTHS[1:]), [1, 2])


def versions(axis):
    steps = xr.concat([EAST + n for n in range(3)], pd.Index(pd.to_datetime(MONTHS), name="time"))
    final = steps.time < steps.time[2]
    return xr.concat([steps.where(final), steps.where(~final)], pd.Index([1, 5], name=axis))


def test_final_and_preliminary_data_are_joined(tmp_path):
    dataset = versions("expver").to_dataset()
    dataset["v"].encoding = {"dtype": "i2", "scale_factor": 0.5, "_FillValue": 32767}
    for source in forms(dataset, tmp_path):
        assert_allclose(at_times(source, MONTHS), [22, 23, 24], rtol=1e-4)


def test_another_axis_with_an_empty_band_is_named():
    with pytest.raises(
        InputError, match=r"no data near the regions in step 1 of time at depth 5\."
    ):
        at_times(versions("depth"), MONTHS)


def zarr_2(path, fill_of_axes):
    values = EAST.where(EAST > 24, 0)
    fills = {"v": 0.0, "lon": fill_of_axes, "lat": fill_of_axes}
    encoding = {name: {"_FillValue": fill} for name, fill in fills.items()}
    values.to_dataset().to_zarr(path, encoding=encoding, consolidated=False, **ZARR_2)
    return path


def test_zarrs_default_fill_is_a_value_and_a_chosen_one_needs_its_key(tmp_path):
    assert_allclose(means(zarr_2(tmp_path / "a.zarr", 0.0)), [0, 19.125], rtol=1e-4)
    chosen = zarr_2(tmp_path / "b.zarr", np.nan)
    with pytest.raises(InputError, match=r"fill_value of 0.*nodata = \[\].*nodata = 0"):
        means(chosen)
    assert_allclose(means(chosen, nodata=[]), [0, 19.125], rtol=1e-4)
    assert_allclose(means(chosen, nodata=0, gaps="nearest"), [24.5, 25.25], rtol=1e-4)


@pytest.mark.skipif(not ZARR_2, reason="needs Zarr 3")
@pytest.mark.parametrize(("fill", "expected"), [(0, 0), (7, 24)])
def test_a_zarr_3_fill_is_missing_unless_it_is_0(tmp_path, fill, expected):
    dataset = EAST.where(EAST > 24, fill).astype("i2").to_dataset()
    dataset.to_zarr(tmp_path / "v.zarr", encoding={"v": {"fill_value": fill}}, consolidated=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        assert means(tmp_path / "v.zarr", gaps="nearest")[0] == expected


@pytest.mark.parametrize("where", ["gdal", "array", "group", "zip", "zipped folder"])
def test_a_zarrs_crs_and_a_zipped_zarr(tmp_path, where):
    values, path = np.arange(16.0).reshape(4, 4), tmp_path / "v.zarr"
    if where == "gdal":
        rasterio.shutil.copy(write_tif(tmp_path / "v.tif", values), path, driver="Zarr")
    else:
        dataset = raster(values, name="v").drop_vars("spatial_ref").to_dataset()
        (dataset if where == "group" else dataset["v"]).attrs["proj:code"] = CRS
        dataset["v"].encoding = {}
        dataset.to_zarr(path, consolidated=False)
    if "zip" in where:
        root, base = (path, ".") if where == "zip" else (tmp_path, "v.zarr")
        path = shutil.make_archive(str(path), "zip", root, base)
    assert_allclose(means(path, regions([box(0, 0, 2, 2)])), 2.5)


def test_a_ramp_in_tens_is_no_map_of_classes():
    ramp = raster(np.tile(10.0 * np.arange(20), (20, 1)))
    with warnings.catch_warnings(record=True) as said:
        assert bags_of(regions([box(0, 0, 20, 20)]), ramp).categorical == ()
    assert not any(isinstance(one.message.args[0], Caution) for one in said)
