"""NetCDF and Zarr results, as xarray and GDAL open them."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS

import magg
from magg.geometry.grid import Grid, Window
from magg.geometry.lazy import lazy_dataset
from magg.io.cubes import read_averaged
from magg.io.rasters import read_grid

GRIDS = {
    "projected": Grid(Affine(30, 0, 500_000, 0, -20, 4_200_000), (520, 7), CRS(32633)),
    "degrees": Grid(Affine(0.25, 0, -3, 0, -0.25, 52), (4, 5), CRS(4326)),
}
DATES = pd.to_datetime(["2020-01-01", "2020-02-01 06:00"], format="ISO8601")
PARTS = "mean", "sd", "lower", "upper"


def made(grid, **axes):
    """Return lazy maps, their mean, and the windows that are read."""
    shape, windows = (*map(len, axes.values()), *grid.shape), []
    values = np.random.default_rng(0).normal(size=shape).astype("f4")
    values[..., 0, 0] = values[..., 512:, :] = np.nan

    def read(window):
        windows.append(window)
        return {name: values[(..., *window.slices)] + k for k, name in enumerate(PARTS)}

    maps = lazy_dataset(read, PARTS, grid, axes).assign_attrs(response="t", kind="mean", level=0.9)
    return maps, values, windows


@pytest.mark.parametrize("name", ["maps.nc", "maps.zarr"])
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_xarray_and_gdal_open_them_in_the_right_place(tmp_path, name, grid):
    maps, values, windows = made(grid, time=DATES)
    magg.write_maps(maps, path := tmp_path / name, units="K")
    assert max(window.shape[0] for window in windows) <= 512
    assert [*tmp_path.iterdir()] == [path]
    with xr.open_dataset(path, decode_coords="all") as file:
        assert_array_equal(file["upper"], values + 3)
        assert [*file.indexes["time"]] == [*DATES]
        assert (CRS(file.rio.crs), file.rio.transform()) == (grid.crs, grid.transform)
        assert file.attrs["Conventions"].startswith("CF-") and file["sd"].attrs["units"] == "K"
        assert file["lower"].attrs["long_name"] == "lower 90% limit of t"
        along = "longitude" if grid.crs.is_geographic else "projection_x_coordinate"
        assert file["x"].attrs["standard_name"] == along
    address = f'NETCDF:"{path}":mean' if name.endswith("nc") else f'ZARR:"{path}":/mean:1'
    with rasterio.open(address) as file:
        assert CRS(file.crs).equals(grid.crs, ignore_axis_order=True)
        assert file.transform.almost_equals(grid.transform)
        assert_array_equal(file.read(file.count), values[1])
    assert read_grid(path).transform == grid.transform


def test_targets_are_variables_with_their_own_units(tmp_path):
    maps, values, _ = made(GRIDS["degrees"], target=["t/ha", "cases"], time=[2019, 2020])
    maps.coords["kind"] = "target", ["mean", "count"]
    magg.write_maps(maps, tmp_path / "m.nc", units={"t/ha": "t ha-1"})
    file = xr.load_dataset(tmp_path / "m.nc")
    assert_array_equal([file["t_ha_mean"], file["cases_mean"]], values)
    assert [file[name].attrs["units"] for name in ("t_ha_sd", "cases_sd")] == ["t ha-1", "1"]
    assert file["cases_mean"].attrs["cell_methods"] == "area: sum"
    assert [*file["time"].data] == [2019, 2020]


def test_averages_are_read_back_for_the_report(tmp_path):
    maps, values, _ = made(GRIDS["degrees"])
    magg.write_maps(maps, path := tmp_path / "m.zarr")
    shown = read_averaged(path, "mean", np.array([2.0, 5.0]), (), Window(0, 2, 0, 1))
    assert_allclose(shown.ravel(), np.nanmean(values.reshape(2, -1), axis=1), rtol=1e-5)


def test_nothing_is_replaced(tmp_path):
    (tmp_path / "m.nc").write_text("mine")
    for name, words in ("m.nc", "exists"), ("m.tif", "neither"):
        with pytest.raises(magg.InputError, match=words):
            magg.write_maps(made(GRIDS["degrees"])[0], tmp_path / name)
    assert (tmp_path / "m.nc").read_text() == "mine"
