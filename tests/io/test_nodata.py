"""Missing data in rasters, however it is marked, in numbers, classes and weights alike."""

import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
from affine import Affine
from numpy.testing import assert_allclose
from rasterio.enums import ColorInterp

import magg
from magg import Covariate, InputError, InputWarning
from tests.making import CRS, NORTH, WEST, bags_of, box, raster, regions, untrained, write_bands

VALUES = 5 + np.arange(64).reshape(8, 8) % 7
GAP = (np.indices((8, 8)) < 2).all(axis=0)
FRAME = regions([box(0, 0, 4, 8), box(4, 0, 8, 8)])


def check_gap(source, bands=1):
    with pytest.warns(InputWarning) as said:
        values = bags_of(FRAME, {"v": source}).layers["v"].values
    assert "no data in 4 pixels" in str(said[-1].message)
    assert (values.min(), values.max(), values.shape[1]) == (5, 11, bands)
    if bands == 1:
        with pytest.warns(InputWarning):
            classes = bags_of(FRAME, Covariate(source, "v", True)).layers["v"].values
            weighted = bags_of(FRAME, raster(VALUES), weights=Covariate(source, gaps="empty"))
        assert set(classes.ravel()) == set(range(5, 12))
        assert_allclose(weighted.exposure[0], (VALUES * ~GAP)[:, :4].sum())


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "float32"])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_an_alpha_band_is_a_mask(tmp_path, dtype, count):
    bands = np.array([*[VALUES * ~GAP] * count, 255 * ~GAP], dtype)
    with rasterio.open(
        write_bands(tmp_path / "v.tif", bands, photometric="minisblack"), "r+"
    ) as file:
        file.colorinterp = [
            ColorInterp.gray,
            *[ColorInterp.undefined] * (count - 1),
            ColorInterp.alpha,
        ]
    check_gap(tmp_path / "v.tif", count)


@pytest.mark.parametrize(
    ("dtype", "marker"),
    [
        *(("int32", marker) for marker in (2**31 - 1, -(2**31), -9999, -99999)),
        *(("float32", marker) for marker in (1e20, -999.9, -3.4e38, 9.96921e36, -(2**31))),
        ("uint32", 2**32 - 1),
        ("int16", 32767),
        ("int16", -32768),
        ("uint16", 65535),
        ("float64", -1.7976931348623157e308),
    ],
)
def test_untagged_markers(tmp_path, dtype, marker):
    values = np.where(GAP, marker, VALUES).astype(dtype)
    check_gap(write_bands(tmp_path / "v.tif", values[None]))
    check_gap(raster(values))


@pytest.mark.parametrize(
    "values",
    [
        VALUES * ~GAP,
        255 * GAP,
        np.where(GAP, 32767, 2900 * VALUES),
        np.where(GAP, -99, -9 * VALUES),
    ],
)
def test_ordinary_values_that_look_like_markers_stay(values):
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        bags = bags_of(FRAME, Covariate(raster(values), "v", categorical=False))
        assert set(bags.layers["v"].values.ravel()) == set(values.ravel())


def mosaic(folder, windows, name="v.vrt"):
    sources = ""
    for n, (top, left, height, width) in enumerate(windows):
        part = VALUES[None, top : top + height, left : left + width].astype("int16")
        write_bands(folder / f"{n}.tif", part, Affine(1, 0, WEST + left, 0, -1, NORTH - top))
        size = f'xSize="{width}" ySize="{height}"'
        sources += (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{n}.tif</SourceFilename>'
            f'<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
            f'<DstRect xOff="{left}" yOff="{top}" {size}/></SimpleSource>'
        )
    (folder / name).write_text(
        f'<VRTDataset rasterXSize="8" rasterYSize="8"><SRS>{CRS}</SRS>'
        f"<GeoTransform>{WEST}, 1, 0, {NORTH}, 0, -1</GeoTransform>"
        f'<VRTRasterBand dataType="Int16" band="1">{sources}</VRTRasterBand></VRTDataset>'
    )
    return folder / name


def test_gaps_in_a_mosaic_are_missing_also_through_another(tmp_path):
    check_gap(inner := mosaic(tmp_path, [(0, 2, 2, 6), (2, 0, 6, 8)]))
    rasterio.shutil.copy(inner, tmp_path / "outer.vrt", driver="VRT")
    check_gap(tmp_path / "outer.vrt")
    frame = regions([box(0, 0, 2, 8), box(2, 0, 6, 8), box(6, 0, 8, 8)])
    with pytest.raises(InputError, match="no data in these regions: r1, r2"):
        bags_of(frame, mosaic(tmp_path, [(0, 0, 8, 2)]))


def test_an_xarray_from_rioxarray_keeps_its_nodata_and_packing(tmp_path):
    path = write_bands(
        tmp_path / "v.tif", np.where(GAP, 1, 2 * VALUES)[None].astype("int16"), nodata=1
    )
    with rasterio.open(path, "r+") as file:
        file.scales = [0.5]
    for options in {}, {"masked": True}, {"mask_and_scale": True}:
        check_gap(rioxarray.open_rasterio(path, **options).load())


def test_a_colour_table_that_is_not_marked_gives_classes(tmp_path):
    with rasterio.open(
        path := write_bands(tmp_path / "v.tif", VALUES[None].astype("uint8")), "r+"
    ) as file:
        file.write_colormap(1, {code: (code, 0, 0, 255) for code in range(12)})
    with pytest.warns(InputWarning, match="taken for classes"):
        assert bags_of(FRAME, path).categorical == ("v",)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        assert bags_of(FRAME, Covariate(path, categorical=True)).categorical == ("v",)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "total"])
@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.filterwarnings("error::RuntimeWarning:magg")
def test_an_uninhabited_region_is_mapped_as_0_and_not_fitted(kind, value):
    frame = regions([box(0, 0, 2, 2), box(2, 0, 8, 2), box(0, 2, 8, 8)], [value, 30, 70])
    with pytest.warns(InputWarning, match="all 0: r0"):
        bags = bags_of(frame, raster(VALUES), weights=raster(1.0 * ~GAP), kind=kind)
    assert bags.observed().ids.tolist() == ["r1", "r2"]
    model = untrained(bags)
    if kind == "count":
        model.place(magg.inducing_points(bags, model.kernel))
    maps = magg.disaggregate(model, bags, draws=4)
    assert_allclose(maps["region_value"], [0, 30, 70], rtol=1e-6)
    assert not maps[["mean", "sd", "upper"]].to_array().to_numpy()[:, GAP].any()
    assert not model.predict_bags(bags).iloc[0, 1:].any()
    assert_allclose(
        magg.estimate_zones(model, bags, frame, draws=4)["mean"], [0, 30, 70], rtol=1e-6
    )
    assert_allclose(magg.sample_maps(model, bags, 2).sum(["x", "y"]), 100)
    assert magg.predict_pixels(model, bags, draws=4).loc["r0", "mean"].sum() == 0
    with pytest.raises(InputError, match=r"weights \('people'\) that are all 0: r0"):
        bags_of(frame.assign(y=3), raster(VALUES), weights=raster(1.0 * ~GAP, name="people"))
