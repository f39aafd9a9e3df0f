"""Jobs with awkward inputs, and jobs that fail: early where they can, and with nothing lost."""

import json
import os
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.app.test_cli import CONFIG, folder, magg, read  # noqa: F401  (a fixture)
from tests.making import CRS, box, raster, regions

pytestmark = pytest.mark.usefixtures("folder")
QUICK = "[training]\nsteps = 1\n"


def run(tmp_path, config, command="run"):
    (tmp_path / "c.toml").write_text(config, encoding="utf-8")
    return magg(command, tmp_path / "c.toml", *["--out", tmp_path / "out"] * (command != "check"))


@pytest.mark.slow
def test_a_later_failure_keeps_the_model_and_says_where(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("magg.app.job.disaggregate", lambda *_, **__: 1 / 0)
        result = run(tmp_path, CONFIG + QUICK)
    out, kept = tmp_path / "out", tmp_path / "out/unfinished.magg"
    assert (result.exit_code, [*out.iterdir()]) == (1, [kept])
    for words in ("ZeroDivisionError", '"map" stage', f"kept in {kept}"):
        assert words in result.output
    assert magg("predict", kept, tmp_path / "c.toml", "--out", out).exit_code == 0
    assert np.abs(read(out / "mean.tif") - 300 - 50 * read(tmp_path / "v.tif")).mean() < 10


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("[validation]\nfolds = 40", "Give 2 to 15"),
        ('[validation]\nscheme = "forward"', "two times or more"),
        ('[model]\nmethod = "local"', "no maps from rasters"),
        ('[output]\ngrid = { path = "v.tif", varible = "a" }', "Did you mean 'variable'"),
        ("", "mean.tif is a folder"),
    ],
)
def test_what_would_fail_later_fails_before_the_fit(tmp_path, more, message):
    if not more:
        (tmp_path / "out/mean.tif").mkdir(parents=True)
    result = run(tmp_path, CONFIG + more, "validate")
    assert (result.exit_code, message in result.output, "Fitt" in result.output) == (2, True, False)


@pytest.mark.slow
def test_clashing_names_a_missing_crs_and_variables_of_a_file(tmp_path):
    frame = gpd.read_file(tmp_path / "regions.gpkg").rename(columns={"id": "mean"})
    frame.to_file(tmp_path / "regions.shp")
    (tmp_path / "regions.prj").unlink()
    zones = regions([box(0, 0, 10, 5), box(10, 0, 20, 5)])
    zones = zones.assign(name="a", NAME="b", geom="c", SD=1, rank=pd.array([None, 2], "Int64"))
    zones.to_parquet(tmp_path / "zones.parquet")
    rasters = {"v": raster(read(tmp_path / "v.tif")), "pop": raster(np.ones((20, 20)))}
    xr.Dataset(rasters).to_netcdf(tmp_path / "v.nc")
    result = run(
        tmp_path,
        f"""
        covariates = [{{ path = "v.nc", variable = "v" }}]
        output = {{ zones = "zones.parquet", grid = {{ path = "v.nc", variable = "pop" }} }}
        [observations]
        path = "regions.shp"
        crs = "{CRS}"
        id = "mean"
        response = "y"
        kind = "total"
        weights = {{ path = "v.nc", variable = "pop" }}
        {QUICK}
        """,
    )
    assert (result.exit_code, "'NAME' to 'NAME_2'" in result.output) == (0, True)
    found = gpd.read_file(out := tmp_path / "out/zones.gpkg")
    assert found.loc[0, ["name", "NAME_2", "geom_input", "SD_input"]].tolist() == ["a", "b", "c", 1]
    assert_allclose(found["mean"], [frame.y[:2].sum(), frame.y[2:4].sum()])
    info = pyogrio.read_info(out)
    assert info["dtypes"][[*info["fields"]].index("rank")] == "int64"
    assert list(pd.read_csv(tmp_path / "out/regions.csv"))[:3] == ["mean_input", "observed", "mean"]
    settings = json.loads((tmp_path / "out/summary.json").read_text())["settings"]
    assert settings["output"]["grid"]["variable"] == "pop"
    assert not (tmp_path / "out/unfinished.magg").exists()


def test_regions_at_several_times_are_counted_once(tmp_path):
    ids = gpd.read_file(tmp_path / "regions.gpkg")["id"]
    rows = pd.MultiIndex.from_product([ids, [2020, 2021, 2022]], names=["id", "year"])
    pd.DataFrame({"y": 1}, rows).to_csv(tmp_path / "t.csv")
    config = CONFIG.replace("kind", 'table = "t.csv"\ntime = "year"\nkind')
    assert "16 regions at 3 times, 48 with a mean" in run(tmp_path, config, "check").output


def test_a_last_region_with_no_value_is_no_footnote(tmp_path):
    (tmp_path / "pixels.csv").write_text("id,v,AREA\na,1,1\nb,2,3\nc,4,1\nc,5,1\n")
    (tmp_path / "t.csv").write_text("id,y\na,1\nb,2\nc,\nSource: made up\n")
    config = CONFIG.replace("regions.gpkg", "t.csv").replace("v.tif", "pixels.csv")
    result = run(
        tmp_path, config.replace("kind", 'weights = "area"\nkind') + 'columns = ["v"]', "check"
    )
    assert "3 regions, 2 with a mean" in result.output


@pytest.mark.slow
def test_a_name_that_the_console_cannot_show(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG + 'name = "wysokość"', encoding="utf-8")
    command = [sys.executable, "-m", "magg", "check", tmp_path / "c.toml"]
    ascii = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, env=ascii, capture_output=True, check=True)
    assert rb"wysoko\u015b\u0107: 400 pixels" in done.stdout


@pytest.mark.parametrize("value", ["9" * 5000, "[" * 5000 + "]" * 5000], ids=["huge", "deep"])
def test_a_huge_number_or_deep_nesting_in_a_config_is_an_error(tmp_path, value):
    result = run(tmp_path, f"{CONFIG}[training]\nsteps = {value}", "check")
    assert (result.exit_code, "a huge number, or is nested too deep" in result.output) == (2, True)
