"""A run replaces only what an earlier run wrote, and has its folder to itself."""

import json
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
from numpy.testing import assert_allclose

from magg.app.config import Config, tomllib
from magg.app.demo import place_inputs
from magg.app.folder import Folder
from magg.errors import InputError
from magg.io.vrts import files_behind
from tests.app.test_cli import CONFIG, folder, magg, read  # noqa: F401  (a fixture)
from tests.making import box, regions, write_tif

pytestmark = pytest.mark.usefixtures("folder")
QUICK = '[model]\nkernel = "layers"\n[training]\nsteps = 1\n[output]\ndraws = 4\n'
ZONED = CONFIG + QUICK + 'zones = "z.parquet"\n'
HOLD = """
import sys, pathlib
from magg.app.folder import Folder
with Folder(pathlib.Path(sys.argv[1])).locked():
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("magg.app.job.render", lambda *_: "the report")


@pytest.fixture
def out(tmp_path):
    regions([box(1, 1, 9, 7), box(9, 1, 12, 7)]).to_parquet(tmp_path / "z.parquet")
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def run(out, *options, config=ZONED):
    (out.parent / "c.toml").write_text(config)
    return magg("run", out.parent / "c.toml", "--out", out, *options)


def contents(folder):  # noqa: F811
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def refused(out, words, *options, **config):
    before, result = contents(out), run(out, *options, **config)
    assert (result.exit_code, "Fitt" in result.output) == (2, False), result.output
    assert words in result.output
    assert contents(out) == before


@pytest.mark.parametrize(
    "name",
    [
        *("zones.gpkg", "regions.csv", "mean.tif", "surface_upper.tif", "report.html"),
        *("model.magg", "summary.json", "unfinished.magg"),
    ],
)
def test_a_file_of_the_users_is_refused_before_the_fit(out, name):
    (out / name).write_text('{"mine": 1}')
    refused(out, f"{name}. The results would replace them")


@pytest.mark.slow
def test_only_what_is_as_the_last_run_left_it_is_replaced(out):
    for name in "mean.tif", "rate.tif", "mean.qml":
        (out / name).write_text("mine")
    assert run(out, "--overwrite").exit_code == 0
    assert read(out / "mean.tif").shape == (20, 20)
    assert (out / "rate.tif").read_text() == (out / "mean.qml").read_text() == "mine"

    gpd.read_file(out / "zones.gpkg").assign(visited=True).to_file(out / "zones.gpkg")
    refused(out, "they have changed since: zones.gpkg.")
    assert run(out, config=CONFIG + QUICK).exit_code == 0  # which writes no zones
    assert gpd.read_file(out / "zones.gpkg")["visited"].all()

    model = (out / "model.magg").read_bytes()
    (out / "summary.json").write_text('{"files": ["regions.csv"]}')
    for path in (*out.glob("*.tif"), out / "report.html"):
        path.unlink()
    result = magg("predict", out / "model.magg", out.parent / "c.toml", "--out", out)
    assert result.exit_code == 0, result.output
    assert (out / "model.magg").read_bytes() == model


@pytest.mark.slow
def test_a_file_that_appears_during_the_run_is_kept_and_so_is_the_fit(out, monkeypatch):
    monkeypatch.setattr(
        "magg.app.job.render", lambda *_: str((out / "regions.csv").write_text("mine"))
    )
    assert run(out).exit_code == 2
    assert sorted(path.name for path in out.iterdir()) == ["regions.csv", "unfinished.magg"]
    assert (out / "regions.csv").read_text() == "mine"


@pytest.mark.parametrize("path", ["out/mean.tif", "a.vrt", "b.vrt", "*.vrt", "link.tif"])
def test_an_input_is_never_replaced_whatever_it_lies_behind(out, path):
    write_tif(out / "mean.tif", read(out.parent / "v.tif"))
    rasterio.shutil.copy(out / "mean.tif", out.parent / "a.vrt", driver="VRT")
    text = (out.parent / "a.vrt").read_text()
    (out.parent / "b.vrt").write_text(text.replace("out/mean.tif", "a.vrt"))
    (out.parent / "link.tif").symlink_to(out / "mean.tif")
    refused(out, "would replace an input", "--overwrite", config=ZONED.replace("v.tif", path))


def test_files_behind_a_vrt_of_shapes_a_tile_index_and_a_loop(tmp_path):
    (tmp_path / "z.vrt").write_text(
        "<OGRVRTDataSource><OGRVRTLayer><SrcDataSource>out/zones.gpkg</SrcDataSource>"
        "<SrcDataSource>z.vrt</SrcDataSource></OGRVRTLayer></OGRVRTDataSource>"
    )
    assert tmp_path / "out/zones.gpkg" in files_behind(tmp_path / "z.vrt")
    regions([box(0, 0, 1, 1)]).assign(location="out/sd.tif").to_file(tmp_path / "t.gti.gpkg")
    assert tmp_path / "out/sd.tif" in files_behind(tmp_path / "t.gti.gpkg")


@pytest.mark.slow
def test_a_second_run_is_refused_at_once_and_a_killed_one_leaves_no_lock(out):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HOLD, out], **options) as first:
        assert first.stdout.readline() == "held\n"
        for name in ".magg-abc/new/mean.tif", ".magg-tiles/map-1/0.npz", "unfinished.magg":
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (out / name).write_text("the first run's")
        refused(out, "Another run is using", "--overwrite")
        first.kill()
    assert run(out, "--overwrite").exit_code == 0
    assert not [*out.glob(".*")]


def test_a_refused_run_leaves_no_new_folder(tmp_path):
    (tmp_path / "c.toml").write_text(CONFIG.replace("v.tif", "none.tif"))
    assert magg("run", tmp_path / "c.toml", "--out", tmp_path / "a/b").exit_code == 2
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    ("cluster", "task", "writes"),
    [("worker", "worker 0", True), ("worker", "worker 1", False), ("chief", "worker 0", False)],
)
def test_of_several_workers_only_the_chief_takes_the_folder(
    out, monkeypatch, cluster, task, writes
):
    task = dict(zip(("type", "index"), task.split(), strict=True))
    monkeypatch.setenv("TF_CONFIG", json.dumps({"cluster": {cluster: []}, "task": task}))
    config = CONFIG.replace("v.tif", "none.tif") + '[training]\nstrategy = "multi-worker"'
    with Folder(out).locked():
        assert ("Another run" in run(out, config=config).output) == writes


def test_the_demo_keeps_inputs_that_the_user_has_changed(out):
    place_inputs(Folder(out))
    config, _ = place_inputs(Folder(out))
    config.write_text("mine")
    with pytest.raises(InputError, match=r"since: simulated/demo.toml\. "):
        place_inputs(Folder(out))
    assert config.read_text() == "mine"


@pytest.mark.slow
def test_zones_of_any_type_of_column_in_a_folder_of_any_name(tmp_path):
    (out := tmp_path / "new! (a;b) #1?" / "out").mkdir(parents=True)
    (tmp_path / "v.tif").rename(out.parent / "v.tif")
    given = gpd.read_file(tmp_path / "regions.gpkg")
    given.to_file(tmp_path / "r.shp")
    for path in [*tmp_path.glob("r.*")]:
        path.rename(out.parent / path.name)
    columns = {
        "wait": pd.to_timedelta(["90min", None]),
        "half": np.float16([0.5, 2]),
        "cell": np.uint64([2**64 - 1, 3]),
        "small": np.uint64([2**62 + 1, 3]),
        "month": pd.period_range("2020-01", periods=2, freq="M"),
        "grade": pd.Categorical([2, None]),
    }
    regions([box(0, 0, 10, 5), box(10, 0, 20, 5)]).assign(**columns).to_parquet(
        out.parent / "z.parquet"
    )
    result = run(out, config=ZONED.replace("regions.gpkg", "r.shp"))
    assert result.exit_code == 0, result.output
    found = gpd.read_file((out / "zones.gpkg").rename(tmp_path / "found.gpkg"))
    expected = ["0 days 01:30:00", 0.5, str(2**64 - 1), 2**62 + 1, "2020-01", 2]
    assert found.loc[0, [*columns]].tolist() == expected
    assert found.loc[1, ["wait", "grade"]].isna().all()
    assert_allclose(found["mean"], [given.y[:2].mean(), given.y[2:4].mean()])


@pytest.mark.slow
@pytest.mark.parametrize(("count", "status"), [(1993, 0), (1994, 2)])
def test_zones_whose_results_would_not_fit_are_refused_before_the_fit(out, count, status):
    table = pd.DataFrame(np.zeros((1, count))).add_prefix("c")
    zones = gpd.GeoDataFrame(table, geometry=regions([box(1, 1, 9, 7)]).geometry)
    zones.to_parquet(out.parent / "z.parquet")
    result = run(out)
    assert (result.exit_code, "Fitt" in result.output) == (status, not status)
    assert ("1,999 fields" in result.output) == bool(status)


def test_a_raster_of_one_time_is_an_input_too_and_its_folder_may_take_the_results(out):
    def check(path):
        config = tomllib.loads(CONFIG.replace("v.tif", path))
        Folder(out).check_inputs(Config.model_validate(config, context=out.parent))

    write_tif(out / "mean.tif", read(out.parent / "v.tif"))
    rasterio.shutil.copy(out / "mean.tif", out.parent / "v_2020.vrt", driver="VRT")
    check("out/{time}.tif")
    with pytest.raises(InputError, match="would replace an input"):
        check("v_{time}.vrt")
