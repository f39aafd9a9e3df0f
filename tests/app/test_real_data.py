"""The shipped configs on the real data. Times and memory belong to benchmarks/."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks import scoring
from tests.app.test_cli import ROOT, magg, read

pytestmark = pytest.mark.slow


def run(name, out):
    assert magg("run", ROOT / "configs" / f"{name}.toml", "--out", out).exit_code == 0
    return out


def test_bavaria(data, tmp_path):
    scores = scoring.score_cells("bavaria", run("bavaria", tmp_path))
    assert scores["misplaced"] <= 0.22
    assert scores["coverage"] >= 0.9


def test_dew_point(data, tmp_path):
    assert scoring.score_cells("dew_point", run("dew_point", tmp_path))["rmse"] <= 0.8


@pytest.mark.slow
def test_madagascar(data, tmp_path):
    regions = pd.read_csv(run("madagascar", tmp_path) / "regions.csv")
    assert_allclose(regions["mapped"], regions["observed"])
    assert pd.Series(read(tmp_path / "mean.tif").ravel()).sum() == pytest.approx(
        regions["observed"].sum(), rel=1e-5
    )
    assert scoring.district_sums(tmp_path)["holes"] == 0


@pytest.mark.slow
def test_glasgow_from_its_zones_alone(data, tmp_path):
    found = gpd.read_file(run("glasgow", tmp_path) / "zones.gpkg")
    truth = pd.read_csv(data / "glasgow_admissions/truth.csv")["y"].to_numpy()
    scores = scoring.score(truth, *(found[name] for name in ("mean", "lower", "upper")))
    assert scores["misplaced"] <= 0.067
    assert 0.9 <= scores["coverage"] <= 0.98


@pytest.mark.slow
def test_jura(data, tmp_path):
    found = pd.read_csv(run("jura", tmp_path) / "points.csv")
    assert (np.exp(found["log_Cd_mean"]) - found["Cd"]).abs().mean() <= 0.43


@pytest.mark.parametrize(
    "name", ["olinda", "us_soybean_paper", "africa_surveys", "lucas_county", "italy_pga"]
)
def test_the_other_configs_read(data, name):
    result = magg("check", ROOT / "configs" / f"{name}.toml")
    assert (result.exit_code, "with a" in result.output) == (0, True)
