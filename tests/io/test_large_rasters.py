"""Rasters in the forms that large ones come in; and maps as Cloud Optimized GeoTIFFs."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg.io import cf
from magg.io.geotiffs import write_raster
from tests.compute.country import lower_limits, write_tiles
from tests.making import NORTH, WEST, blocks, checkerboard, raster, regions

FRAME = regions(checkerboard(3, 30))


def bags_of(source, **options):
    return magg.read_bags(FRAME, source, response="y", kind="mean", **options)


def pattern(array, folder):
    write_tiles(array, folder / "v")
    return folder / "v/*.tif"


def vrt(array, folder):
    write_tiles(array, folder / "v", 45)
    size = 'xSize="45" ySize="45"'
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">v/{top}_{left}.tif</SourceFilename>'
        f'<SrcRect xOff="0" yOff="0" {size}/><DstRect xOff="{left}" yOff="{top}" {size}/>'
        "</SimpleSource>"
        for top in (0, 45)
        for left in (0, 45)
    )
    (folder / "v.vrt").write_text(
        '<VRTDataset rasterXSize="90" rasterYSize="90"><SRS>EPSG:3035</SRS>'
        f"<GeoTransform>{WEST}, 1, 0, {NORTH}, 0, -1</GeoTransform>"
        f'<VRTRasterBand dataType="Float32" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    return folder / "v.vrt"


def cog(array, folder):
    array.rio.to_raster(folder / "v.tif", driver="COG")
    return folder / "v.tif"


def zarr(array, folder):
    array.to_dataset(name="v").chunk(25).to_zarr(folder / "v.zarr", consolidated=False)
    return folder / "v.zarr"


def dask_backed(array, folder):
    return rioxarray.open_rasterio(cog(array, folder), chunks=25)


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("form", [pattern, vrt, cog, zarr, dask_backed])
def test_each_form_gives_the_regions_means(form, windowed, tmp_path, rng, monkeypatch):
    v = rng.normal(size=(90, 90)).astype(np.float32)
    if windowed:
        lower_limits(monkeypatch)
    bags = bags_of(form(raster(v), tmp_path), pixels=100 if windowed else "auto")
    assert (not bags.landscape.covariates[0].in_memory) == windowed
    assert_allclose(bags.means()[:, 0], blocks(v, 30, np.mean), atol=1e-6)


def test_a_dask_array_is_never_computed_whole(monkeypatch, rng):
    lower_limits(monkeypatch)
    array, sizes = raster(rng.normal(size=(90, 90))).chunk(10), []

    def computed(variable, usual=cf._computed):
        sizes.append(variable.size)
        return usual(variable)

    monkeypatch.setattr(cf, "_computed", computed)
    bags_of(array, pixels=100)
    assert 0 < max(sizes) <= 50**2


@pytest.mark.parametrize("windowed", [False, True])
def test_a_missing_tile_and_a_marker_in_one_tile_are_gaps(tmp_path, rng, monkeypatch, windowed):
    v = rng.random((90, 90)).astype(np.float32)
    v[50:52, 50:55] = -9999
    source = pattern(raster(v), tmp_path)
    (tmp_path / "v/80_80.tif").unlink()
    if windowed:
        lower_limits(monkeypatch)
    with pytest.warns(magg.InputWarning) as told:
        bags = bags_of(source, pixels=100 if windowed else "auto")
    assert any("no data in 110 pixels of 2 regions" in str(one.message) for one in told)
    assert bags.overlay.values[:, 0].min() >= 0


@pytest.mark.parametrize(
    ("stray", "message"),
    [
        (raster(np.ones((40, 40))), "cover the same ground"),
        (raster(np.full((20, 20), 2.0), 2.0), "cover the same ground"),
        (raster(np.ones((2, 9, 9)), west=90), "differ in their bands"),
    ],
)
def test_a_file_that_is_no_tile_of_the_mosaic_is_named(tmp_path, stray, message):
    source = pattern(raster(np.ones((90, 90))), tmp_path)
    stray.rio.to_raster(tmp_path / "v/stray.tif")
    with pytest.raises(magg.InputError, match=message) as error:
        bags_of(source)
    assert "stray.tif" in str(error.value)


def test_a_pattern_that_matches_nothing(tmp_path):
    with pytest.raises(magg.InputError, match="No file matches"):
        bags_of(tmp_path / "*.tif")


@pytest.mark.parametrize("shape", [(1, 5), (20, 30), (700, 1100)])
def test_a_map_is_cloud_optimized_with_overviews_and_exact_statistics(tmp_path, rng, shape):
    values = rng.normal(1e4, 1, (2, *shape)).astype(np.float32)
    values[:, : shape[0] * 3 // 4, :600] = np.nan
    array = xr.DataArray(raster(values).rename(band="target")).assign_coords(target=["a", "b"])
    write_raster(array, tmp_path / "m.tif", "y")
    assert [path.name for path in tmp_path.iterdir()] == ["m.tif"]
    with rasterio.open(tmp_path / "m.tif") as file:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.descriptions) == ("COG", ("a", "b"))
        assert len(file.overviews(1)) == {1: 0, 20: 1, 700: 3}[shape[0]]
        assert_allclose(file.read(), values, rtol=0)
        told, held = file.tags(2), values[1][np.isfinite(values[1])].astype(float)
    wanted = {"MINIMUM": held.min(), "MAXIMUM": held.max(), "MEAN": held.mean()}
    wanted |= {"STDDEV": held.std(), "VALID_PERCENT": 100 * held.size / values[1].size}
    assert {k: float(told[f"STATISTICS_{k}"]) for k in wanted} == pytest.approx(wanted, rel=1e-9)
