"""The same small job in every form that people have it."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import shapely
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg import InputError, InputWarning
from magg.bags.schema import read_times
from tests.making import blocks, box, checkerboard, raster, regions, write_tif

V = np.arange(16.0).reshape(4, 4)
FRAME = regions(checkerboard(2, 2), [1.5, 2000, 3, 4], ["01", "02", "03", "04"])
OPTIONS = {"id": "id", "response": "y", "kind": "mean"}


def means(source, frame=FRAME, **options):
    return magg.read_bags(frame, source, **OPTIONS, **options).means()[:, 0]


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet"])
def test_vector_formats(tmp_path, suffix):
    path = tmp_path / f"regions.{suffix}"
    FRAME.to_parquet(path) if suffix == "parquet" else FRAME.to_file(path)
    bags = magg.read_bags(path, raster(V), **OPTIONS)
    assert bags.ids.tolist() == FRAME.id.tolist()
    assert_allclose([bags.y, bags.means()[:, 0]], [FRAME.y, blocks(V, 2, np.mean)])


def test_a_file_of_several_layers_is_not_guessed_at(tmp_path):
    for layer in ("states", "counties"):
        FRAME.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(InputError, match="layers states, counties"):
        means(raster(V), tmp_path / "a.gpkg")


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_table_formats(tmp_path, suffix):
    path, table = (
        tmp_path / f"t.{suffix}",
        pd.DataFrame({"ID": [4, 2, 1, 3], "Y": [4, 2000, 1.5, None]}),
    )
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["these data"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    else:
        getattr(table, f"to_{suffix}")(path, index=False)
    assert_allclose(
        magg.read_bags(FRAME, raster(V), table=path, **OPTIONS).y, [1.5, 2000, np.nan, 4]
    )


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("(D),a", "withheld"),
        (":,a", "withheld"),
        ("-9999,a", "far below"),
        (",Süd", "Western European"),
    ],
)
def test_marks_for_missing_values_and_old_code_pages(tmp_path, text, warning):
    (tmp_path / "t.csv").write_bytes(f"id,y,name\n1,5,a\n2,{text}\n3,7,a\n4,0,a".encode("cp1252"))
    with pytest.warns(InputWarning, match=warning):
        bags = magg.read_bags(FRAME, raster(V), table=tmp_path / "t.csv", **OPTIONS)
    assert_allclose(bags.y, [5, np.nan, 7, 0])


@pytest.mark.parametrize(("driver", "name"), [("VRT", "v.vrt"), ("netCDF", "v.nc")])
def test_raster_formats_keep_their_packing(tmp_path, driver, name):
    packed = write_tif(tmp_path / "v.tif", (1000 * V).astype("int16"), scale=0.001)
    rasterio.shutil.copy(packed, tmp_path / name, driver)
    assert_allclose(means(tmp_path / name), blocks(V, 2, np.mean))


def test_netcdf_by_the_cf_conventions_with_several_variables(tmp_path):
    lat, lon = (
        ("lat", 40.5 + np.arange(4), {"units": "degrees_north"}),
        ("lon", 260.5 + np.arange(4), {"units": "degrees_east"}),
    )
    data = xr.Dataset(
        {"rain": (("lat", "lon"), V), "heat": (("lat", "lon"), -V)}, {"lat": lat, "lon": lon}
    )
    data.to_netcdf(tmp_path / "w.nc", engine="scipy")
    frame = FRAME[:1].set_geometry([shapely.box(-100, 40, -98, 41)], crs="EPSG:4326")
    with pytest.raises(InputError, match=r"variables: .*rain"):
        means(tmp_path / "w.nc", frame)
    for source in tmp_path / "w.nc", data:
        assert means(magg.Covariate(source, variable="rain"), frame) == pytest.approx(0.5, abs=1e-3)


def test_an_alpha_band_is_a_mask_and_an_untagged_marker_is_missing(tmp_path):
    with rasterio.open(write_tif(tmp_path / "v.tif", V.astype("uint8"))) as file:
        profile = file.profile | {"count": 2, "alpha": "yes"}
    with rasterio.open(tmp_path / "a.tif", "w", **profile) as file:
        file.write(np.array([np.where(V, 7, 99), np.where(V, 255, 0)], "uint8"))
    for source in (
        tmp_path / "a.tif",
        write_tif(tmp_path / "b.tif", np.where(V, 7, -9999).astype("int16")),
    ):
        with pytest.warns(InputWarning):
            bags = magg.read_bags(FRAME, source, **OPTIONS)
        assert (len(bags.columns), set(bags.means()[:, 0])) == (3, {7})


@pytest.mark.slow
def test_bags_that_differ_from_those_fitted(rng):
    cover = magg.Covariate(raster(V % 2), "cover", True)
    with pytest.warns(InputWarning, match="flat is the same everywhere"):
        bags = magg.read_bags(FRAME, [cover, raster(0 * V + 3, name="flat")], **OPTIONS)
        model = magg.default_model(bags)
    magg.fit(model, steps=2, progress=False)
    other = magg.Covariate(raster(V % 3), "cover", True)
    new = magg.read_bags(
        regions([box(0, 0, 3, 3)]).drop(columns="y"),
        [other, raster(V, name="flat")],
        like=model,
        **OPTIONS,
    )
    with pytest.warns(InputWarning, match="classes that were not fitted: 2"):
        assert np.isfinite(model.predict_bags(new)["mean"]).all()
    with pytest.raises(InputError, match="in their order"):
        magg.disaggregate(model, magg.read_bags(FRAME, [raster(V, name="flat"), cover], **OPTIONS))


def test_points(tmp_path):
    text = "lon;lat;day;area;v\n10,5;50;2020-01-01;100;1\n10,6;50;2020-01-31;;2\n"
    text += "10,5;50,1;2020-03-01;400;"
    (tmp_path / "p.csv").write_text(text)
    options = {
        "x": "lon",
        "y": "lat",
        "crs": 4326,
        "time": "day",
        "response": "v",
        "features": ["side"],
    }
    with pytest.warns(InputWarning, match="'side' is empty in 1 rows"):
        X = magg.read_points(tmp_path / "p.csv", derived={"side": "sqrt(area)"}, **options).means()
    assert_allclose(X[:, 0], [10, 15, 20])
    assert_allclose(np.hypot(*(X[1:, 1:3] - X[0, 1:3]).T), [7170, 11123], rtol=1e-3)
    assert_allclose(np.diff(X[:, 3]), [30, 30])
    for formula, message in (
        ("area.real", "cannot be read"),
        ("log(area - 100)", "no value in these rows"),
    ):
        with pytest.raises(InputError, match=message):
            magg.read_points(tmp_path / "p.csv", derived={"side": formula}, **options)


def test_dates_are_read_only_where_they_have_one_reading():
    assert read_times(["01/02/1970", "13/02/1970"], "")[0].tolist() == [31, 43]
    assert read_times(["01/02/1970", "01/13/1970"], "")[0].tolist() == [1, 12]
    with pytest.raises(InputError, match="cannot be read"):
        read_times(["01/02/1970", "03/02/1970"], "")


@pytest.mark.parametrize(
    "formula",
    [
        "a * 1" + "0" * 400,
        "a * 1" + "0" * 5000,
        "a * 1e999",
        "9 ** 9 ** 9",
        "a" + " + a" * 2000,
        "-" * 9000 + "a",
    ],
    ids=["huge", "huger", "infinite", "power", "long", "deep"],
)
def test_a_huge_formula_is_an_error(formula):
    table = pd.DataFrame({"x": [0, 1], "y": [0, 1], "a": [1.0, 2.0]})
    with pytest.raises(magg.InputError, match="formula"):
        magg.read_points(table, response="b", derived={"b": formula})
