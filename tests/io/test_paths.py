"""Paths mean what they mean to GDAL, and a URL's token goes nowhere but to its server."""

import gzip
import json
import subprocess
import sys
import traceback
import warnings
import zipfile
from pathlib import Path
from uuid import uuid4

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg import Covariate, InputError
from tests.app.test_cli import magg as command
from tests.compute.country import lower_limits
from tests.io.test_large_rasters import vrt
from tests.making import bags_of, blocks, checkerboard, raster, regions, write_tif

TOKEN = "s3cr3t%2Fk3y"
V = np.random.default_rng(0).random((90, 90)).astype("f4")
FRAME = regions(checkerboard(3, 30), blocks(V, 30, np.mean).astype(float))


@pytest.fixture
def server(tmp_path, monkeypatch):
    """It serves `tmp_path`, under an address that GDAL has never cached."""
    for name in "no_proxy", "NO_PROXY":
        monkeypatch.setenv(name, "127.0.0.1")
    start = sys.executable, Path(__file__).with_name("server.py"), tmp_path, TOKEN
    with subprocess.Popen(start, stdout=subprocess.PIPE) as process:
        yield f"http://127.0.0.1:{int(process.stdout.readline())}/{uuid4().hex}"
        process.kill()


def check(source, frame=FRAME, **keys):
    bags = bags_of(frame, source, kind="mean", **keys)
    assert_allclose([bags.means()[:, 0], bags.y], [FRAME["y"]] * 2, atol=1e-6)
    return bags


def zipped(path, *files):
    with zipfile.ZipFile(path, "w") as archive:
        for file in files:
            archive.write(file, f"data/{file.name}")
    return path


@pytest.mark.parametrize("windowed", [False, True])
def test_a_cog_at_a_url_is_read_by_windows(server, tmp_path, rng, monkeypatch, windowed):
    values = rng.random((2048, 2048)).astype("f4")
    values[:90, :90] = V
    raster(values).rio.to_raster(path := tmp_path / "private.tif", driver="COG", blocksize=128)
    if windowed:
        lower_limits(monkeypatch)
    bags = check(f"{server}/private.tif?sig={TOKEN}")
    assert (not bags.landscape.covariates[0].in_memory) == windowed
    assert bags.columns[0] == "private"
    assert 90 * 90 * 3 < np.loadtxt(tmp_path / "sent.log").sum() < path.stat().st_size / 50


@pytest.mark.slow
def test_every_kind_of_file_at_a_url(server, tmp_path):
    def url(name):
        return f"{server}/private{name}?sig={TOKEN}"

    raster(V, name="v").to_netcdf(tmp_path / "private.nc", engine="h5netcdf")
    raster(V, name="v").to_dataset().to_zarr(tmp_path / "v.zarr", consolidated=True)
    FRAME.to_parquet(tmp_path / "private.parquet")
    FRAME.to_file(tmp_path / "private.gpkg")
    FRAME.to_file(tmp_path / "private.geojson")
    FRAME.to_file(tmp_path / "r.shp")
    zipped(tmp_path / "private.zip", *tmp_path.glob("r.*"))
    FRAME[["id", "y"]].to_csv(tmp_path / "private.csv.gz", index=False)
    for shapes in ".parquet", ".gpkg", ".geojson", ".zip":
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            check(url(".nc"), url(shapes), table=url(".csv.gz"))
        assert not [one for one in said if "s3cr3t" in str(one.message)]
        footprints = Covariate(url(shapes), measure="area", gaps="empty")
        assert_allclose(bags_of(FRAME, raster(V), weights=footprints).exposure, 900)
    check(f"{server}/v.zarr")
    vrt(raster(V), tmp_path)
    check(f"/vsicurl/{server}/v.vrt")


@pytest.mark.slow
def test_gdals_own_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tif = write_tif(tmp_path / "v.tif", V)
    (tmp_path / "v.tif.gz").write_bytes(gzip.compress(tif.read_bytes()))
    xr.Dataset({"rain": raster(V), "heat": raster(-V)}).to_netcdf("both.nc", engine="h5netcdf")
    FRAME.to_file("r.gpkg")
    FRAME[["id", "y"]].to_csv("t.csv", index=False)
    zipped("one.zip", tif), zipped("all.zip", tif, *map(Path, ("both.nc", "r.gpkg", "t.csv")))
    for name in (
        *("/vsizip/all.zip/data/v.tif", f"/vsizip/{tmp_path}/all.zip/data/v.tif", "one.zip"),
        *("zip://all.zip!data/v.tif", "v.tif.gz", "/vsigzip/v.tif.gz", "vrt://v.tif?bands=1"),
        *("GTIFF_DIR:1:v.tif", f"file://{tif}"),
    ):
        assert check(name).columns[0] in ("v", "one", "v.tif")
    for name in (
        'NETCDF:"both.nc":rain',
        "NETCDF:both.nc:rain",
        'NETCDF:"/vsizip/all.zip/data/both.nc":rain',
    ):
        assert check(name).columns[0] == "rain"
    raster(V, name="v").to_netcdf("download", engine="h5netcdf")
    raster(V, name="v").to_netcdf("data.nc", engine="scipy")
    check("download"), check(zipped("zipped.nc", Path("data.nc")))
    check(tif, "/vsizip/all.zip/data/r.gpkg", table="/vsizip/all.zip/data/t.csv")
    with pytest.raises(InputError, match=r"holds the rasters data/both\.nc, data/v\.tif.*/vsizip/"):
        check("all.zip")


CONFIG = """
covariates = [{{ path = '{}' }}]
observations = {{ path = "r.gpkg", id = "id", response = "y", kind = "mean" }}
model = {{ kernel = "layers" }}
training = {{ steps = 1 }}
output = {{ draws = 4 }}
"""


def job(folder, path):
    FRAME.to_file(folder / "r.gpkg")
    (folder / "c.toml").write_text(CONFIG.format(path))
    return folder / "c.toml"


def test_gdals_names_are_relative_to_the_config_and_are_never_replaced(tmp_path):
    (tmp_path / "out").mkdir()
    zipped(tmp_path / "a.zip", write_tif(tmp_path / "out/mean.tif", V))
    raster(V, name="rain").to_netcdf(tmp_path / "v.nc")
    for path in "/vsizip/a.zip/data/mean.tif", 'NETCDF:"v.nc":rain', "vrt://out/mean.tif?bands=1":
        result = command("check", job(tmp_path, path))
        assert (result.exit_code, "8,100 pixels" in result.output) == (0, True), result.output
    result = command("run", tmp_path / "c.toml", "--out", tmp_path / "out", "--overwrite")
    assert "would replace an input" in result.output


def contents(path):
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


@pytest.mark.slow
def test_a_token_reaches_no_result(server, tmp_path, monkeypatch):
    lower_limits(monkeypatch)
    monkeypatch.setattr("magg.storage.bags._MOST_SAVED", 100)
    write_tif(tmp_path / "private.tif", np.where(V > 0.99, np.nan, V))
    url = f"{server}/private.tif?sig={TOKEN}".replace("//", "//me:s3cr3t@")
    result = command("run", job(tmp_path, url), "--out", out := tmp_path / "out")
    assert (result.exit_code, "s3cr3t" in result.output) == (0, False), result.output
    with warnings.catch_warnings(record=True) as said:
        magg.save(bags := bags_of(FRAME, covariate := Covariate(url)), out / "bags.magg")
    assert "s3cr3t" not in f"{covariate} {bags.landscape} {[str(w.message) for w in said]}"
    assert [path.name for path in out.iterdir() if b"s3cr3t" in contents(path)] == []
    settings = json.loads((out / "summary.json").read_text())["settings"]
    assert settings["covariates"][0]["path"].endswith("/private.tif?***")
    again = magg.load(out / "bags.magg").landscape.covariates[0]
    with pytest.raises(InputError, match="lacks its token"):
        again.part(again.grid.whole)


@pytest.mark.parametrize(
    "name", ["a.tif", "a.nc", "a.zip", "a.gpkg", "a.csv", "a.parquet", "a.zarr"]
)
@pytest.mark.parametrize("fault", ["absent", "private", "broken"])
def test_a_token_reaches_no_error(server, tmp_path, name, fault):
    (tmp_path / f"broken{name}").write_bytes(b"II*\0\xff\xff\0\0 and no more")
    url = f"{server}/{fault}{name}?sig=wrong-s3cr3t"
    uses = (
        {"covariates": url},
        {"covariates": Covariate(url, columns="v")},
        {"covariates": raster(V), "table": url},
        {"covariates": Covariate(raster(V > 0.5), categorical=True, legend=url)},
        {"covariates": raster(V), "weights": Covariate(url, measure="area")},
    )
    for keys in uses:
        with pytest.raises(InputError, match=f"{fault}{name}") as error:
            bags_of(FRAME, **keys)
        assert "s3cr3t" not in "".join(traceback.format_exception(error.value))


def test_a_token_from_the_environment_is_used_and_not_shown(server, tmp_path, monkeypatch):
    write_tif(tmp_path / "private.tif", V)
    monkeypatch.setenv("KEY", TOKEN)
    found = command("check", job(tmp_path, f"{server}/private.tif?sig=${{KEY}}"))
    assert (found.exit_code, "8,100 pixels" in found.output) == (0, True), found.output
    lost = command("check", job(tmp_path, f"{server}/${{KEY}}/v.tif"))
    assert (lost.exit_code, "404" in lost.output, "s3cr3t" in lost.output) == (2, True, False)


@pytest.mark.slow
def test_saved_bags_find_their_large_rasters_again(server, tmp_path, monkeypatch):
    lower_limits(monkeypatch)
    monkeypatch.setattr("magg.storage.bags._MOST_SAVED", 100)
    monkeypatch.chdir(tmp_path)
    zipped("a.zip", write_tif(tmp_path / "v.tif", V))
    for n, name in enumerate(["v.tif", "*.tif", "/vsizip/a.zip/data/v.tif", f"{server}/v.tif"]):
        magg.save(check(Covariate(name, "v", nodata=[-1])), f"{n}.magg")
    monkeypatch.chdir(tmp_path.parent)
    for path in tmp_path.glob("*.magg"):
        again = magg.load(path).landscape.covariates[0]
        assert_allclose(again.part(again.grid.whole).bands[0], V)


@pytest.mark.parametrize("windowed", [False, True])
def test_links(tmp_path, monkeypatch, windowed):
    if windowed:
        lower_limits(monkeypatch)
    (store := tmp_path / "store").mkdir()
    (here := tmp_path / "here").mkdir()
    sidecar = '<PAMDataset><PAMRasterBand band="1"><Offset>-5</Offset></PAMRasterBand></PAMDataset>'
    for name, folder in ("a.tif", here), ("b.tif", store):
        (here / name).symlink_to(write_tif(store / name, V + 5))
        (folder / f"{name}.aux.xml").write_text(sidecar)
        check(here / name)
    (here / "v.vrt").symlink_to(vrt(raster(V), store))
    (decoy := tmp_path / "decoy").mkdir()
    vrt(raster(-V), decoy)
    (decoy / "v").rename(here / "v")
    check(here / "v.vrt")
