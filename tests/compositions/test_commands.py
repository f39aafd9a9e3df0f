"""The commands, on a composition with a map and on one with no geography."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose

from tests.app.test_cli import magg as command
from tests.browser import Report
from tests.compositions.town import Town, columns
from tests.making import blocks, raster

pytestmark = pytest.mark.slow
TOWN = Town.simulated()
MAPPED = """
[observations]
path = "districts.gpkg"
id = "id"
response = ["g0", "g1", "g2"]
kind = "composition"
{weights}
[[covariates]]
path = "v.tif"
[training]
steps = 30
[validation]
folds = 2
[output]
zones = "zones.gpkg"
whole_numbers = true
draws = 40
{more}
"""
ELECTION = """
[observations]
path = "candidates.csv"
id = "place"
part = "candidate"
response = "votes"
kind = "composition"
weights = "votes"
[[covariates]]
path = "parties.csv"
columns = ["party"]
categorical = true
[training]
steps = 60
"""


def write_town(folder, **settings):
    table = TOWN.table().astype(dict.fromkeys(TOWN.names, str))
    table.loc[9, ["g1", "g2"]] = "<2000"
    table.to_file(folder / "districts.gpkg")
    TOWN.zones.to_file(folder / "zones.gpkg")
    raster(TOWN.x).rio.to_raster(folder / "v.tif")
    raster(1.0 * TOWN.people).rio.to_raster(folder / "people.tif")
    (folder / "job.toml").write_text(MAPPED.format(**settings))
    return folder / "job.toml", folder / "out"


def test_a_run_writes_counts_shares_and_whole_numbers(tmp_path, short_chains):
    config, out = write_town(tmp_path, weights='weights = "people.tif"', more="")
    assert command("validate", config, "--out", out).exit_code == 0
    zones = gpd.read_file(out / "zones.gpkg")
    assert (columns(zones, TOWN.names, "whole").sum(axis=0) == blocks(TOWN.people, 2)).all()
    with rioxarray.open_rasterio(out / "whole.tif") as whole:
        assert (whole.sum("band") == TOWN.people).all()
    hidden = pd.read_csv(out / "regions.csv").loc[9]
    assert_allclose(hidden["g1_mean"] + hidden["g2_mean"], blocks(TOWN.counts[1:], 4)[:, 9].sum())
    summary = json.loads((out / "summary.json").read_text())
    for check in "cross_validation", "split":
        assert summary[check]["g0"]["magg"]["error_ratio"] < 0.7
    with Report(out) as report, rioxarray.open_rasterio(out / "share.tif") as shares:
        assert "3 parts of a whole are known for 36 regions" in report.page.inner_text("#verdict")
        report.press("Share")
        (share,) = report.first_numbers(r"Share: (\S+) of the whole")
        assert np.isclose(shares[0], share, 2e-3).any()


@pytest.mark.parametrize("form", ["geotiff", "netcdf"])
def test_a_mapped_whole_is_written_beside_the_parts(tmp_path, short_chains, form):
    config, out = write_town(tmp_path, weights="", more=f'format = "{form}"')
    assert command("run", config, "--out", out).exit_code == 0
    if form == "netcdf":
        maps = xr.load_dataset(out / "maps.nc")
        parts, total = sum(maps[f"{name}_mean"] for name in TOWN.names), maps["total_mean"]
    else:
        files = (rioxarray.open_rasterio(out / f"{name}.tif") for name in ("mean", "total_mean"))
        parts, total = (file.sum("band") for file in files)
    assert_allclose(parts, total, rtol=1e-5)
    zones = gpd.read_file(out / "zones.gpkg")
    assert_allclose(columns(zones, TOWN.names, "mean").sum(axis=0), zones["total_mean"])


def test_an_election_gives_each_places_table_and_their_sum(tmp_path, rng, short_chains):
    voters = rng.integers(0, 200, (30, 2))
    votes = rng.multinomial(voters, [[0.8, 0.2], [0.3, 0.7]]).sum(axis=1)
    for file, name, labels, table in (
        ("parties", "party", ["Left", "Right"], voters),
        ("candidates", "candidate", ["Ames", "Bell"], votes),
    ):
        index = pd.MultiIndex.from_product([range(30), labels], names=["place", name])
        pd.DataFrame({"votes": table.ravel()}, index).to_csv(tmp_path / f"{file}.csv")
    (tmp_path / "job.toml").write_text(ELECTION)
    assert command("run", tmp_path / "job.toml", "--out", tmp_path / "out").exit_code == 0
    pixels, classes = (pd.read_csv(tmp_path / "out" / f"{n}.csv") for n in ("pixels", "classes"))
    assert_allclose(pixels.groupby(["id", "party"])["mean"].sum(), voters.ravel(), atol=1e-6)
    assert_allclose(pixels.groupby(["id", "target"])["mean"].sum(), votes.ravel(), atol=1e-5)
    sums = [table.groupby(["party", "target"])["mean"].sum() for table in (pixels, classes)]
    assert_allclose(*sums, rtol=0.02)
    assert "Each party, by part" in (tmp_path / "out" / "report.html").read_text()
