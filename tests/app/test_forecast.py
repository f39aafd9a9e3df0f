"""What the forecast counts. `python -m benchmarks growth` holds its times against runs."""

import numpy as np
import pytest

import magg
from benchmarks.growth import write_job
from magg.app.config import read_config
from magg.app.forecast import Forecast
from magg.app.inputs import read_inputs
from tests.app.test_cli import magg as command

pytestmark = pytest.mark.slow


def forecast(folder, what, size, more=""):
    (folder := folder / f"{what}{size}{len(more)}").mkdir()
    write_job(what, size, folder)
    (path := folder / "job.toml").write_text(path.read_text() + more)
    config = read_config(path)
    return Forecast.for_job(config, read_inputs(config), 0.0, fitted=True)


def test_it_counts_classes_and_folds_and_takes_many_bands_for_few(tmp_path, monkeypatch):
    monkeypatch.setattr("magg.app.forecast._machine_slowness", lambda: 1.0)
    few, many = (forecast(tmp_path, "classes", size) for size in (300, 3000))
    assert many.seconds > 2 * few.seconds
    assert many.memory > few.memory + 1e9
    assert forecast(tmp_path, "bands", 100).seconds < 2 * forecast(tmp_path, "bands", 10).seconds
    doubled = forecast(tmp_path, "classes", 300, "[validation]\nfolds = 10\n")
    assert doubled.validation > 1.5 * few.validation > 0
    assert "to validate" in few.lines()[-1]


def test_check_and_the_model_refuse_too_many_times(tmp_path, monkeypatch):
    monkeypatch.setattr("magg.bags.limits.MOST_TIMES", 2)
    write_job("dates", 3, tmp_path)
    result = command("check", tmp_path / "job.toml")
    assert (result.exit_code, "3 times, and a model takes at most 2" in result.output) == (2, True)
    with pytest.raises(magg.InputError, match="3 times"):
        magg.default_model(read_inputs(read_config(tmp_path / "job.toml")).bags)


def test_a_job_of_many_maps_and_classes_shows_its_progress_and_its_commonest_classes(
    tmp_path, monkeypatch, short_chains
):
    monkeypatch.setattr("magg.compute.progress._SECONDS_TO_A_LINE", 0.0)
    write_job("classes", 70, tmp_path)
    table = np.loadtxt(tmp_path / "counts.csv", str, delimiter=",")
    table = np.column_stack([table, ["cases_1", *table[1:, -1][::-1]]])
    np.savetxt(tmp_path / "counts.csv", table, "%s", delimiter=",")
    config = (tmp_path / "job.toml").read_text().replace('"cases_0"', '"cases_0", "cases_1"')
    config = config.replace('{ path = "bands.tif" }, ', "") + "[output]\ndraws = 4\n"
    (tmp_path / "job.toml").write_text(config)
    result = command("run", tmp_path / "job.toml", "--out", tmp_path / "out")
    assert "2/2 maps" in result.output
    assert "2/2 targets" in result.output
    assert "its 40 commonest classes" in (tmp_path / "out" / "report.html").read_text()
