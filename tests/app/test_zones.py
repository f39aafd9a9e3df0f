"""Jobs with no raster, from the command line."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shapely import Point

from tests.app.test_cli import magg, read
from tests.browser import Report
from tests.making import voronoi

CONFIG = """
[observations]
path = "districts.gpkg"
id = "region"
response = "rent"
kind = "mean"
weights = { path = "tracts.gpkg", column = "people" }

[[covariates]]
path = "tracts.gpkg"
columns = ["income", "type"]
categorical = ["type"]
"""
SHOPS = '\n[[covariates]]\npath = "shops.parquet"\nmeasure = "distance"\n'
TABLES = {"model.magg", "regions.csv", "report.html", "summary.json", "zones.gpkg", "zones.qml"}


@pytest.fixture
def folder(tmp_path, rng):
    columns = {"income": rng.normal(size=240), "people": rng.integers(50, 500, 240)}
    tracts = voronoi(240, 3000, rng, type=rng.choice(["<b>town", "farm"], 240), **columns)
    tracts["truth"] = 500 + 40 * tracts["income"] + 30 * (tracts["type"] == "farm")
    nearest = voronoi(30, 3000, rng).sindex.nearest(tracts.centroid, return_all=False)[1]
    parts = tracts.assign(region=nearest, paid=tracts["truth"] * tracts["people"])
    districts = parts[["region", "paid", "people", "geometry"]].dissolve("region", "sum")
    districts.assign(rent=districts["paid"] / districts["people"]).to_file(
        tmp_path / "districts.gpkg"
    )
    tracts.to_crs("EPSG:4326").to_file(tmp_path / "tracts.gpkg")
    gpd.GeoDataFrame(geometry=tracts.centroid[::9]).to_parquet(tmp_path / "shops.parquet")
    (tmp_path / "c.toml").write_text(CONFIG)
    return tmp_path


@pytest.mark.slow
def test_a_job_with_no_raster_writes_zones_and_predicts_them_again(folder):
    (config := folder / "c.toml").write_text(CONFIG + SHOPS + "[training]\nsteps = 30")
    said = magg("check", config).output
    for words in ("income: 240 zones", "2 classes", "farm", "weights: people", "shops_distance"):
        assert words in said
    out, again = folder / "out", folder / "again"
    assert magg("run", config, "--out", out).exit_code == 0
    assert {path.name for path in out.iterdir()} == TABLES
    zones, given = gpd.read_file(out / "zones.gpkg"), gpd.read_file(folder / "tracts.gpkg")
    assert zones[list(given)].equals(given)
    assert np.abs(zones["mean"] - zones["truth"]).mean() < 8
    observed = pd.read_csv(out / "regions.csv")["observed"]
    people = gpd.read_file(folder / "districts.gpkg")["people"]
    assert zones["mean"] @ zones["people"] == pytest.approx(observed @ people, rel=1e-5)
    page = (out / "report.html").read_text()
    assert "from regions to zones" in page and "s zones</figcaption>" in page
    assert "<b>town" not in page
    assert magg("predict", out / "model.magg", config, "--out", again).exit_code == 0
    assert_allclose(gpd.read_file(again / "zones.gpkg")["upper"], zones["upper"])
    config.write_text(CONFIG + SHOPS + "[output]\nresolution = 100")
    assert magg("predict", out / "model.magg", config, "--out", again).exit_code == 0
    assert np.nanmean(read(again / "mean.tif")) == pytest.approx(zones["truth"].mean(), abs=6)
    with Report(out) as report:
        name, estimate = report.numbers(0.5, 0.5, r"Zone in row (\d+)\nEstimate: (\S+)")
        assert estimate == pytest.approx(zones["mean"][name - 1], rel=1e-3)
        left, bottom, right, top = (placed := zones.to_crs("EPSG:3035")).total_bounds
        assert (
            placed.geometry[name - 1].distance(Point((left + right) / 2, (bottom + top) / 2)) < 20
        )


@pytest.mark.slow
def test_validate(folder):
    (folder / "c.toml").write_text(CONFIG + "[validation]\nfolds = 2\n[training]\nsteps = 30")
    assert magg("validate", folder / "c.toml", "--out", folder / "out").exit_code == 0
    summary = json.loads((folder / "out/summary.json").read_text())
    assert summary["split"]["rent"]["magg"]["error_ratio"] < 0.7


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"income"', '"incom"', "Did you mean 'income'"),
        ('categorical = ["type"]', "", "mark it categorical"),
        ('categorical = ["type"]', 'categorical = ["kind"]', "kind is marked categorical"),
        ('categorical = ["type"]', 'categorical = "yes"', "Give true or false, or a list"),
        ('"people"', '"income"', "weights 'income' of"),
        (', column = "people"', "", "Name the columns"),
        ("column =", "colum =", "Did you mean 'column'"),
        ('["type"]', '["type"]\nmeasure = "size"', "'count', 'area', 'length' or 'distance'"),
        ('= ["type"]', '= ["type"]\ntargets = ["rents"]', "targets names rents"),
        ('= ["type"]', '= ["type"]\ntable = "t.csv"', "joined to its polygons on id"),
    ],
)
def test_bad_input_is_refused_before_the_fit(folder, old, new, message):
    (folder / "c.toml").write_text(CONFIG.replace(old, new))
    result = magg("check", folder / "c.toml")
    assert result.exit_code == 2
    assert message in result.output
