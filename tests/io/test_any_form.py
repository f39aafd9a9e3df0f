"""Seeded properties: a table or a raster written in any supported form gives the same bags."""

import csv
import gzip
import io
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose

from magg import Covariate
from tests.compute.country import lower_limits
from tests.making import NORTH, WEST, bags_of, blocks, checkerboard, raster, regions, write_bands

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ["Süd", "St John's", "Elm, upper", "Tract 1; Ash; Ohio", 'The "Old" Town', "a|b", "Évora"]


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def written_table(rng, ids, values, folder):
    group, point = one_of(rng, ("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", "."))
    flag, missing = one_of(rng, "", "", " p", "*"), one_of(rng, "", "n/a", ":", "(D)", "-99997")
    prefix, key = one_of(rng, "", "", "0500000US"), one_of(rng, "id", "ID", " Id ", "GEO_ID")

    def cell(value):
        text = f"{value:,.2f}".translate({ord(","): group, ord("."): point})
        return missing if np.isnan(value) else text + one_of(rng, flag, "")

    order = rng.permutation(3)
    body = [[prefix + ids[n], one_of(rng, *NAMES), cell(values[n])] for n in rng.permutation(9)]
    rows = [[row[k] for k in order] for row in [[key, "name", one_of(rng, "y", "Y")], *body]]
    rows = one_of(rng, [], [["Yields, by district; 2021"], []]) + rows
    rows += one_of(rng, [], [[]], [[], ["Source: a survey"]])
    form = one_of(rng, "csv", "csv", "tsv", "csv.gz", "zip", "xlsx", "parquet")
    path = folder / f"t.{form}"
    if form == "parquet":
        pd.DataFrame(body, columns=[key, "name", "y"]).to_parquet(path)
    elif form == "xlsx":
        pd.DataFrame(rows).to_excel(path, header=False, index=False)
    else:
        dialect = {"delimiter": one_of(rng, *",;\t|"), "quoting": one_of(rng, 0, csv.QUOTE_ALL)}
        ending, text = one_of(rng, "\n", "\r\n", "\r"), io.StringIO()
        csv.writer(text, lineterminator=ending, **dialect).writerows(rows)
        encoding = one_of(rng, "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        raw = text.getvalue().encode(encoding)
        path.write_bytes(gzip.compress(raw) if form == "csv.gz" else raw)
        if form == "zip":
            with zipfile.ZipFile(path, "w") as archive:
                archive.writestr("data/t.csv", raw)
    return path


@pytest.mark.parametrize("seed", range(100))
def test_a_table(tmp_path, seed):
    rng = np.random.default_rng(seed)
    values = (rng.normal(1, 1, 9) * 10 ** rng.uniform(0, 4)).round(2)
    values[rng.integers(9)] = np.nan
    frame = regions(checkerboard(3, 1), ids=[f"06{n:03}" for n in range(9)]).drop(columns="y")
    table = written_table(rng, frame["id"], values, tmp_path)
    bags = bags_of(frame, raster(np.eye(3)), table=table, kind="mean")
    assert bags.ids.tolist() == frame["id"].tolist()
    assert_allclose(bags.y, values, rtol=1e-12)


def as_gdal(rng, stored, fill, scale, offset, folder):
    """A GeoTIFF, or tiles of one, or what GDAL makes of it."""
    form = one_of(rng, "GTiff", "COG", "VRT", "netCDF", "Zarr", "HFA", "ENVI", "zip", "tiles")
    side = one_of(rng, 7, 12) if form == "tiles" else 24
    for top, left in np.ndindex(*[-(-24 // side)] * 2):
        part = stored[None, top * side :, left * side :][:, : side + 1, : side + 1]
        place = Affine(1, 0, WEST + left * side, 0, -1, NORTH - top * side)
        path = write_bands(folder / f"{top}_{left}.tif", part, place, nodata=fill)
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [scale], [offset]
    if form in ("tiles", "zip"):
        packed = shutil.make_archive(str(folder / "v"), "zip", folder, path.name)
        return packed if form == "zip" else folder / "*.tif"
    suffix = {"netCDF": "nc", "HFA": "img", "ENVI": "dat"}.get(form, form.lower())
    rasterio.shutil.copy(path, folder / f"v.{suffix}", driver=form)
    return folder / f"v.{suffix}"


def as_xarray(rng, stored, fill, scale, offset, folder):
    """In memory, lazy, or in a file, with its axes in any order and direction."""
    array = raster(stored, name="v").assign_attrs(scale_factor=scale, add_offset=offset)
    array = array[:: one_of(rng, 1, -1), :: one_of(rng, 1, -1)].transpose(
        *rng.permutation(["x", "y"])
    )
    array["spatial_ref"] = array.spatial_ref.astype("i4")
    if fill is not None:
        limit = {"valid_min": stored.dtype.type(0)}
        array.attrs |= one_of(rng, {"_FillValue": fill}, {"missing_value": fill}, limit)
    form = one_of(rng, "raw", "decoded", "dask", "scipy", "h5netcdf", "zarr")
    if form in ("raw", "dask"):
        return array if form == "raw" else array.chunk(10)
    if form == "decoded":
        return xr.decode_cf(array.to_dataset())
    if form == "zarr":
        array.to_dataset().to_zarr(folder / "v.zarr", consolidated=False)
        return folder / "v.zarr"
    array.to_netcdf(folder / "v.nc", engine=form)
    return folder / "v.nc"


@pytest.mark.parametrize("seed", range(50))
@pytest.mark.parametrize("write", [as_gdal, as_xarray])
def test_a_raster(tmp_path, monkeypatch, write, seed):
    rng = np.random.default_rng(seed)
    whole, gaps = rng.integers(1, 2000, (24, 24)), rng.random((24, 24)) < 0.05
    scale, offset = one_of(rng, (1.0, 0.0), (0.25, 0.0), (0.5, 100.0))
    dtype = np.dtype(one_of(rng, "i2", "i4", "f4", "f8"))
    fill, tagged = one_of(rng, (-1, True), (-32768, True), (-9999, False))
    stored = np.where(gaps, fill, whole).astype(dtype)
    source = write(rng, stored, dtype.type(fill) if tagged else None, scale, offset, tmp_path)
    if rng.random() < 0.3:
        lower_limits(monkeypatch)
    weights = Covariate(source, gaps="empty")
    bags = bags_of(regions(checkerboard(3, 8)), raster(rng.random((24, 24))), weights=weights)
    assert_allclose(bags.exposure, blocks(~gaps * (scale * whole + offset), 8), rtol=1e-6)
