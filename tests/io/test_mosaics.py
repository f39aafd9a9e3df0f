"""Tiles as they come: in several CRSs or widths, and filling each other's gaps."""

import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from numpy.testing import assert_allclose
from pyproj import Transformer
from rasterio.vrt import WarpedVRT

import magg
from magg import Covariate, InputError, InputWarning
from magg.io import gdal
from tests.compute.country import lower_limits
from tests.io.test_large_rasters import vrt
from tests.io.test_nodata import check_gap, mosaic
from tests.making import (
    CRS,
    NORTH,
    WEST,
    bags_of,
    blocks,
    checkerboard,
    raster,
    regions,
    write_bands,
)

FRAME = regions(checkerboard(2, 20))


@pytest.fixture(params=["in memory", "by windows"])
def read(request, monkeypatch):
    if request.param == "by windows":
        lower_limits(monkeypatch)
    return lambda *given, **keys: bags_of(*given, **keys, pixels="all")


def test_each_tile_is_read_in_its_own_crs(tmp_path, read):
    for crs, east in (32632, 0), (32633, 1900), (32760, None):
        x, y = Transformer.from_crs(CRS, crs, always_xy=True).transform(WEST + (east or 0), NORTH)
        x, y = (x - 400, y + 400) if east is not None else (5e5, 5e6)  # one is far away
        place = Affine(50, 0, x, 0, -50, y)
        middles = place @ (np.indices((100, 60))[::-1] + 0.5)
        easting = Transformer.from_crs(crs, CRS, always_xy=True).transform(*middles)[0] - WEST
        write_bands(tmp_path / f"{crs}.tif", easting[None], place, f"EPSG:{crs}")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        bags = read(regions(checkerboard(2, 2000)), tmp_path / "*.tif")
    assert_allclose(bags.means()[:, 0], [1000, 3000] * 2, atol=3)


def test_tiles_of_several_widths_keep_their_means_and_their_weights(tmp_path, rng, read):
    north, south = rng.random((1, 20, 20)), rng.random((1, 20, 40))
    write_bands(tmp_path / "a.tif", north, Affine(2, 0, WEST, 0, -1, NORTH))
    write_bands(tmp_path / "b.tif", south, Affine(1, 0, WEST, 0, -1, NORTH - 20))
    halves = [half for tile in (north, south) for half in np.split(tile, 2, axis=2)]
    with pytest.warns(InputWarning, match="spread over its area"):
        weighted = read(FRAME, raster(rng.random((40, 40))), weights=tmp_path / "*.tif")
    assert_allclose(weighted.exposure, [half.sum() for half in halves], rtol=1e-6)
    means = read(FRAME, tmp_path / "*.tif").means()[:, 0]
    assert_allclose(means, [half.mean() for half in halves], rtol=1e-6)


@pytest.mark.parametrize(
    ("gap", "profile", "keys"),
    [(np.nan, {}, {}), (-1, {"nodata": -1}, {}), (-9999, {}, {}), (0, {}, {"nodata": 0})],
)
@pytest.mark.parametrize("overlap", [2, 38])
def test_tiles_on_one_ground_fill_each_others_gaps(
    tmp_path, rng, read, gap, profile, keys, overlap
):
    values, column = 1 + rng.random((40, 40)), np.arange(40) - 19.5
    for name, side in ("a", 1), ("b", -1):
        own = np.where(side * column < overlap / 2, values, gap)
        write_bands(tmp_path / f"{name}.tif", own[None], **profile)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        bags = read(FRAME, Covariate(tmp_path / "*.tif", **keys))
    assert_allclose(bags.means()[:, 0], blocks(values, 20, np.mean), rtol=1e-6)


def test_other_years_with_a_few_gaps_are_still_refused(tmp_path, rng):
    for year in 2020, 2021:
        values = np.where(rng.random((1, 40, 40)) < 0.05, np.nan, rng.random((1, 40, 40)))
        write_bands(tmp_path / f"{year}.tif", values)
    with pytest.raises(InputError, match=r"same ground.*2020\.tif and 2021\.tif"):
        bags_of(FRAME, tmp_path / "*.tif")
    with pytest.raises(InputError, match=r"holds the rasters 2020\.tif, 2021\.tif.*\*\.tif"):
        bags_of(FRAME, tmp_path)


def test_gaps_are_missing_through_a_nested_and_a_warped_vrt(tmp_path):
    inner = mosaic(tmp_path, [(0, 2, 2, 6), (2, 0, 6, 8)])
    text = mosaic(tmp_path, [], "outer.vrt").read_text()
    source = '<SimpleSource><SourceFilename relativeToVRT="1">v.vrt</SourceFilename></SimpleSource>'
    (tmp_path / "outer.vrt").write_text(text.replace('band="1">', f'band="1">{source}'))
    check_gap(tmp_path / "outer.vrt")
    with rasterio.open(inner) as file, WarpedVRT(file) as warped:
        rasterio.shutil.copy(warped, tmp_path / "warped.vrt", driver="VRT")
    check_gap(tmp_path / "warped.vrt")


def test_a_vrt_is_not_parsed_for_each_window(tmp_path, rng, monkeypatch):
    lower_limits(monkeypatch)
    monkeypatch.setattr("magg.geometry.raster._SIDE", 8)
    values, parsed = rng.random((90, 90)).astype("f4"), []
    path, usual = vrt(raster(values), tmp_path), gdal.with_gaps
    monkeypatch.setattr(gdal, "with_gaps", lambda file: parsed.append(1) or usual(file))
    with magg.Compute(workers=2):
        bags = bags_of(regions(checkerboard(3, 30)), path, pixels=100)
    assert_allclose(bags.means()[:, 0], blocks(values, 30, np.mean), atol=1e-6)
    assert 0 < len(parsed) <= 6  # of 144 windows, each read twice
