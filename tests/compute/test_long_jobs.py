"""The command on a job of many tiles: killed on the way, short of disk, and foretold."""

import io
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose

from magg.app import cli
from magg.compute import TileStore
from tests.app.test_cli import ROOT, magg, read
from tests.compute.country import CONFIG

pytestmark = pytest.mark.usefixtures("tiled")
LOWERED = """
import os, resource, signal, sys, pytest
from magg.app.cli import main
from magg.compute import TileStore
from tests.compute.country import lower_limits
lower_limits(pytest.MonkeyPatch())
pytest.MonkeyPatch().setattr("magg.app.job.render", lambda *_: "")
"""
KILLED = """
def put(self, number, arrays, usual=TileStore.put):
    usual(self, number, arrays)
    if number == 4 and self.folder and self.folder.name.startswith("map"):
        os.kill(os.getpid(), signal.SIGKILL)
TileStore.put = put
"""
SHORT_OF_DISK = """
from magg.app import outputs
def write(*arguments, usual=outputs.write_rasters):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    usual(*arguments)
outputs.write_rasters = write
"""


def run_with(fault, folder):
    code = f"{LOWERED}{fault}main(['run', sys.argv[1], '--out', sys.argv[2]])"
    line = [sys.executable, "-c", code, folder / "c.toml", folder / "out"]
    return subprocess.run(line, cwd=ROOT, capture_output=True, text=True)


def run(folder, out="out", command="run"):
    result = magg(command, folder / "c.toml", "--out", folder / out)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture
def made(monkeypatch):
    """The stage and the number of each tile that is made and kept. The report is left empty."""

    def put(self, number, arrays, usual=TileStore.put):
        found.append((self.folder and self.folder.name.split("-")[0], number))
        usual(self, number, arrays)

    found = []
    monkeypatch.setattr("magg.app.job.render", lambda *_: "")
    monkeypatch.setattr(TileStore, "put", put)
    return found


@pytest.mark.slow
def test_after_a_kill_the_same_command_goes_on_from_the_finished_tiles(country, made):
    folder = country.folder
    assert run_with(KILLED, folder).returncode == -signal.SIGKILL
    output = run(folder)
    assert ("Going on" in output, "Fitting" in output) == (True, False)
    assert made == [("map", number) for number in range(5, 9)]
    run(folder, "fresh")
    assert sorted(os.listdir(folder / "out")) == sorted(os.listdir(folder / "fresh"))
    for name in "mean", "sd", "upper":
        assert_allclose(*(read(folder / out / f"{name}.tif") for out in ("out", "fresh")), 1e-6)
    zones = (gpd.read_file(folder / out / "zones.gpkg")["sd"] for out in ("out", "fresh"))
    assert_allclose(*zones, rtol=1e-6)


@pytest.mark.slow
def test_a_stopped_job_starts_afresh_on_other_observations(country, monkeypatch, made):
    with monkeypatch.context() as patch:
        patch.setattr("magg.app.job.write_results", lambda *_: 1 / 0)
        assert magg("run", country.folder / "c.toml", "--out", country.folder / "out").exit_code
    country.regions.assign(level=-country.regions.level).to_file(country.folder / "regions.gpkg")
    made.clear()
    assert ("Going on" in run(country.folder), ("map", 0) in made) == (False, True)
    assert np.abs(read(country.folder / "out/mean.tif") + country.level).mean() < 1


@pytest.mark.slow
@pytest.mark.slow
def test_a_full_disk_is_named_and_keeps_the_earlier_results(country, made):
    run(folder := country.folder)
    earlier = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    done = run_with(SHORT_OF_DISK, folder)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert "The disk is full" in done.stderr
    assert all(path.read_bytes() == content for path, content in earlier.items())
    made.clear()
    assert ("Going on" in run(folder), made) == (True, [])


@pytest.mark.slow
@pytest.mark.slow
def test_validate_predict_and_the_report_work_on_a_sample(country):
    (folder := country.folder).joinpath("c.toml").write_text(CONFIG + "[validation]\nfolds = 2")
    assert "sample: about 200 pixels" in run(folder, command="validate")
    assert np.abs(read(folder / "out/mean.tif") - country.level).mean() < 0.4
    assert {"validation.csv", "report.html"} < {
        *json.loads((folder / "out/summary.json").read_text())["files"]
    }
    magg("predict", folder / "out/model.magg", folder / "c.toml", "--out", folder / "again")
    assert_allclose(read(folder / "again/sd.tif"), read(folder / "out/sd.tif"), rtol=1e-6)


def foretold(folder, more):
    (folder / "c.toml").write_text(CONFIG.replace("draws = 20", more))
    output = magg("check", folder / "c.toml").output
    units = {"MB": 1e6, "GB": 1e9, "s": 1, "minutes": 60, "hours": 3600, "days": 86400}
    found = re.findall(r"^(memory|disk|time): about ([\d.,]+) (\w+)", output, re.MULTILINE)
    return {name: float(size.replace(",", "")) * units[unit] for name, size, unit in found}


@pytest.mark.slow
def test_check_foretells_that_disk_and_time_grow_with_the_cells_and_memory_does_not(country):
    few, many = (foretold(country.folder, f"resolution = {size}") for size in (0.01, 0.001))
    assert many["disk"] / few["disk"] == pytest.approx(100, rel=0.1)
    assert many["time"] / few["time"] > 20
    assert many["memory"] < 1.2 * few["memory"] < 4e9


@pytest.mark.slow
def test_a_job_that_cannot_fit_on_the_disk_is_refused_before_the_fit(country, monkeypatch):
    monkeypatch.setattr("magg.compute.machine.free_disk", lambda _: 1000)
    result = magg("run", country.folder / "c.toml", "--out", country.folder / "out")
    assert (result.exit_code, "Fitt" in result.output) == (2, False)
    assert re.search("needs about .* of disk.* free", result.output)


@pytest.mark.slow
def test_the_commands_log_of_progress_is_apart_from_its_warnings(country, monkeypatch):
    monkeypatch.setattr("magg.compute.progress._SECONDS_TO_A_LINE", 1e-9)
    with redirect_stdout(io.StringIO()) as log, redirect_stderr(io.StringIO()) as errors:
        cli.check(country.folder / "c.toml")
    stages = re.findall(r"^(.*): \d+%, .* left$", log.getvalue(), re.MULTILINE)
    assert [*dict.fromkeys(stages)] == ["Checking v", "Checking cover", "Finding gaps", "Reading"]
    assert errors.getvalue() == ""
