"""NetCDF by the CF conventions. A file and its xarray, decoded or not, give the same bags."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg import Covariate, InputError, InputWarning
from tests.making import bags_of, box, in_degrees, lon_lat, raster, regions

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
LON, LAT = np.arange(20.5, 28), np.arange(4.5, 8)
FRAME = in_degrees([shapely.box(20, 4, 24, 8), shapely.box(24, 4, 28, 8)])
RAIN = lon_lat(lambda lon, _: 100 + 2 * lon, LON, LAT)


@pytest.fixture(params=["scipy", "h5netcdf"])
def forms(request, tmp_path):
    """Write an array just as it is, and give it back in every form."""

    def written(array):
        array, path = array.copy(), tmp_path / "v.nc"
        fill = {"_FillValue": array.attrs.pop("_FillValue", None)}
        array.to_netcdf(path, engine=request.param, encoding={"v": fill})
        opened = (
            xr.load_dataset(
                path, engine=request.param, decode_coords="all", mask_and_scale=on, decode_times=on
            )
            for on in (True, False)
        )
        return [path, *(dataset["v"] for dataset in opened)]

    return written


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.transpose("lon", "lat"),
        lambda a: a.expand_dims(level=[850]).transpose("lon", "level", "lat"),
        lambda a: a[::-1, ::-1],
        lambda a: a.rename(lon="y", lat="x"),  # the units count for more than the names
        lambda a: a.swap_dims(lon="i", lat="j"),
    ],
)
def test_axes_in_any_order_and_under_any_name(forms, change):
    for source in forms(change(RAIN)):
        assert_allclose(bags_of(FRAME, source).means()[:, 0], [144, 152])


def test_projected_axes_in_kilometres(forms):
    array = raster(np.arange(8.0).reshape(2, 4), 1000, name="v")
    array = array.assign_coords({k: (k, array[k].data / 1000, {"units": "km"}) for k in "xy"})
    array["spatial_ref"] = array.spatial_ref.astype("i4")
    frame = regions([box(0, 0, 2000, 2000), box(2000, 0, 4000, 1000)])
    for source in forms(array.assign_attrs(grid_mapping="spatial_ref")):
        assert_allclose(bags_of(frame, source).means()[:, 0], [2.5, 2.5])


PACKED = {"scale_factor": 0.5, "add_offset": 100.0}


@pytest.mark.parametrize(
    ("dtype", "marker", "attrs"),
    [
        ("f4", -7, {"_FillValue": np.float32(-9999), "missing_value": np.float32(-7)}),
        ("f4", -7, {"missing_value": np.float32([-8, -7])}),
        ("f4", -7.7, {"missing_value": -7.7}),  # in double precision
        ("f4", -7, {"missing_value": "-7"}),
        ("f4", -7, {"valid_min": np.float32(0)}),
        ("f4", 700, {"valid_max": np.float32(500)}),
        ("f4", 700, {"valid_range": np.float32([0, 500])}),
        ("f4", 9.96921e36, {}),  # never written
        ("i2", -7, {**PACKED, "_FillValue": np.int16(-7)}),
        ("i2", 120, {**PACKED, "valid_range": np.int16([0, 115])}),
        ("i2", 120, {**PACKED, "valid_range": np.float32([100, 157])}),  # of unpacked values
        ("i2", -32767, PACKED),
        ("i1", -1, {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    ],
)
def test_every_way_of_marking_missing_values(forms, dtype, marker, attrs):
    stored = (RAIN - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
    stored = stored.astype(int).astype(dtype).assign_attrs(attrs)
    stored[0, 0] = marker
    for source in forms(stored):
        with pytest.warns(InputWarning) as said:
            values = bags_of(FRAME, source).layers["v"].values
        assert "no data in 1 pixels" in str(said[-1].message)
        assert (values.min(), values.max()) == (141, 155)


def by_time(values, **attrs):
    steps = xr.concat([RAIN + 1000 * n for n in range(3)], "t")
    return steps.assign_coords(t=("t", values, attrs))


@pytest.mark.parametrize(
    "array",
    [
        by_time([0.0, 365, 730], units="days since 2021-01-01"),
        by_time([0.0, 360, 720], units="days since 2021-01-01", calendar="360_day"),
        by_time([0.0, 8760, 17520], units="hours since 2021-01-01", calendar="noleap"),
        by_time(np.int32([2021, 2022, 2023]), axis="T"),
    ],
)
@pytest.mark.parametrize("times", [["2023-01-01", "2022-01-01"], [2023, 2022]])
def test_a_time_axis_is_matched_to_the_observations(forms, array, times):
    table = pd.DataFrame({"id": "r0", "when": times, "y": 1})
    for source in forms(array):
        bags = bags_of(FRAME[:1], source, table=table, time="when")
        assert bags.columns == ("v", "x", "y", "when")
        assert_allclose(bags.means()[:, 0], [1144, 2144])
    with pytest.raises(InputError, match="no time 2030"):
        bags_of(FRAME[:1], source, table=table[:1].assign(when=2030), time="when")


def test_weights_and_a_grid_may_be_variables_of_a_file(tmp_path):
    xr.Dataset({"v": RAIN, "pop": 0 * RAIN + 3}).to_netcdf(path := tmp_path / "both.nc")
    with pytest.raises(InputError, match=r"v, pop.*weights = \{ path"):
        bags_of(FRAME, Covariate(path, variable="v"), weights=path)
    bags = bags_of(FRAME, Covariate(path, variable="v"), weights=Covariate(path, variable="pop"))
    assert_allclose(bags.exposure, 48)
    magg.save(bags, tmp_path / "bags")
    assert magg.load(tmp_path / "bags").landscape.weights.name == "pop"


def test_a_file_that_is_cut_short_is_named(forms):
    path = forms(RAIN)[0]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"v\.nc cannot be read"):
        bags_of(FRAME, path)
