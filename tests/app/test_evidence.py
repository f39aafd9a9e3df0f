"""The commands, on coarse rasters, surveys and suppressed counts."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg.app.config import read_config
from magg.app.inputs import read_inputs
from magg.simulate import field
from tests.app.test_cli import magg as command
from tests.browser import Report
from tests.compute.country import lower_limits
from tests.making import blocks, checkerboard, raster, regions

COARSE = """
[observations]
path = "coarse.nc"
kind = "mean"
[[covariates]]
path = "v.tif"
[training]
steps = 20
[output]
draws = 40
format = "zarr"
"""
ZONE = r"(?s)Zone \D*(\d+)\n.*?Rate: (\S+) \((\S+) to (\S+)\).*?(\d+)% chance of over 0.05"
SURVEY = """
[[observations]]
path = "districts.gpkg"
id = "id"
response = "y"
kind = "count"
weights = "people.tif"
[[observations]]
path = "tracts.gpkg"
id = "id"
response = "y"
kind = "count"
suppressed = [1, 9]
[[observations]]
path = "survey.gpkg"
id = "id"
response = "y"
kind = "count"
standard_error = "se"
[[covariates]]
path = "v.tif"
[training]
steps = 30
[validation]
folds = 2
truth = { path = "pilot.gpkg", column = "y" }
[output]
zones = "pilot.gpkg"
threshold = { y = 3 }
rate_threshold = 0.05
"""


@pytest.fixture
def folder(tmp_path, rng):
    v, people = field(24, 2, rng), rng.uniform(5, 15, (24, 24))
    heat = 290 + np.array([2 * v, 3 * v]) + 0.3 * field(24, 2, rng)
    dates = {"time": pd.to_datetime(["2020-01-01", "2020-02-01"])}
    for name, values, size in (
        ("coarse", blocks(heat, 4, np.mean).reshape(2, 6, 6), 4),
        ("truth", heat, 1),
    ):
        array = raster(values, size, name="heat").rename(band="time").assign_coords(dates)
        array.assign_attrs(units="K").to_netcdf(tmp_path / f"{name}.nc")
    for name, values in {"v": v, "people": people}.items():
        raster(values).rio.to_raster(tmp_path / f"{name}.tif")
    cases = rng.poisson(0.05 * people * np.exp(v))
    counts, pilot = blocks(cases, 4), regions(checkerboard(12, 2), blocks(cases, 2))
    frames = {"districts": regions(checkerboard(2, 12), blocks(cases, 12)), "pilot": pilot}
    cells = np.where((counts > 0) & (counts < 10), "(D)", counts.astype(str))
    frames |= {"tracts": regions(checkerboard(6, 4), cells), "survey": pilot[::9].assign(se=1.5)}
    for name, frame in frames.items():
        frame.to_file(tmp_path / f"{name}.gpkg")
    return tmp_path


def run(folder, config, *words, status=0):
    (folder / "c.toml").write_text(config)
    out = ["--out", folder / "out"] * (words[0] != "check")
    result = command(*words, folder / "c.toml", *out)
    assert result.exit_code == status, result.output
    return result.output


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_a_coarse_raster_from_check_to_predict(folder, short_chains, monkeypatch, large):
    if large:
        lower_limits(monkeypatch)
    out, config = folder / "out", COARSE + '[validation]\ntruth = "truth.nc"'
    assert "36 regions at 2 times" in run(folder, config, "check")
    assert "against the truth" in run(folder, config, "run")
    maps, coarse = xr.load_dataset(out / "maps.zarr"), xr.load_dataset(folder / "coarse.nc")
    assert_allclose(
        blocks(maps["mean"], 4, np.mean).ravel(), coarse["heat"].data.ravel(), atol=1e-3
    )
    assert maps["mean"].attrs["units"] == "K" and maps.indexes["time"].equals(
        coarse.indexes["time"]
    )
    scores = json.loads((out / "summary.json").read_text())["accuracy"]["heat"]
    miss = maps["mean"].data - xr.load_dataset(folder / "truth.nc")["heat"].data
    assert scores["map"]["mae"] == pytest.approx(np.abs(miss).mean(), rel=1e-3)
    assert scores["map"]["error_ratio"] < 0.4
    bags = read_inputs(read_config(folder / "c.toml")).bags
    assert_allclose(
        magg.score(out, folder / "truth.nc", bags)["mae"].iloc[0], scores["map"]["mae"], 1e-3
    )
    assert [*pd.read_csv(out / "regions.csv")][:3] == ["cell", "time", "observed"]

    run(folder, COARSE.replace("zarr", "netcdf"), "predict", out / "model.magg")
    assert not (out / "maps.zarr").exists() and not (out / "accuracy.csv").exists()
    assert_allclose(xr.load_dataset(out / "maps.nc")["mean"], maps["mean"])


@pytest.mark.slow
def test_a_store_of_the_users_is_kept_unless_it_is_overwritten_whole(folder, short_chains):
    (stray := folder / "out/maps.zarr/mean/0.9.9").parent.mkdir(parents=True)
    stray.write_text("mine")
    assert "maps.zarr/mean/0.9.9" in run(folder, COARSE, "run", status=2)
    run(folder, COARSE, "run", "--overwrite")
    assert not stray.exists()
    run(folder, COARSE, "predict", folder / "out/model.magg")  # its own store makes way


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_totals_ranges_and_a_survey_from_check_to_validate(
    folder, short_chains, monkeypatch, large
):
    if large:
        lower_limits(monkeypatch)
    lines = run(folder, SURVEY, "check")
    assert "districts: 4 regions, 4 with a count of y" in lines
    assert "more in ranges" in lines and "; 16 with a standard error" in lines
    run(folder, SURVEY, "run" if large else "validate")
    table = pd.read_csv(folder / "out/regions.csv")
    exact, hidden = (
        table[table["source"] != "survey"].dropna(subset="observed"),
        table.dropna(subset="most"),
    )
    assert_allclose(exact["mapped"], exact["observed"], atol=1e-6)
    assert hidden[["mean", "lower", "upper", "mapped"]].stack().between(1 - 1e-9, 9 + 1e-9).all()
    assert hidden["observed"].isna().all()
    by_source = table["observed"].fillna(table["mean"]).groupby(table["source"]).sum()
    assert by_source["tracts"] == pytest.approx(by_source["districts"], abs=0.01)
    zones = gpd.read_file(folder / "out/zones.gpkg")
    assert (zones["sd"][::9][zones["mean"][::9] > 0.1] > 0.1).all()
    assert {"rate", "rate_lower", "rate_upper", "exceedance", "rate_exceedance"} < {*zones}
    page = (folder / "out/report.html").read_text()
    assert "Against the truth of y" in page and "from 3 sources" in page
    with Report(folder / "out") as report:
        report.press("Rate's exceedance")
        assert report.page.inner_text("#legend").startswith("chance of over 0.05")
        zone, *shown = report.first_numbers(ZONE)
        wanted = zones[["rate", "rate_lower", "rate_upper", "rate_exceedance"]].iloc[int(zone)]
        assert_allclose(shown[:3], wanted[:3], rtol=1e-3)
        assert abs(shown[3] - 100 * wanted.iloc[3]) <= 0.51
        assert report.first_numbers(r"Suppressed: (\d+) to (\d+)") == [1, 9]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"count"\nsuppressed = [1, 9]', '"total"', "differ in kind"),
        ("[1, 9]", "[1, 2]", "The sources of 'y' contradict each other"),
        ("[1, 9]", "[1]", "the least and the most"),
        ('path = "pilot.gpkg"', 'path = "survey.gpkg"', "Keep it apart"),
        ('column = "y"', 'column = "z"', "no column 'z'"),
        ("{ y = 3 }", "{ z = 3 }", "no response"),
        ('weights = "people.tif"', "", "has no rate"),
        ("[output]", '[output]\nformat = "hdf"', "'netcdf' or 'zarr'"),
    ],
)
def test_what_is_refused_before_the_fit(folder, old, new, words):
    assert words in run(folder, SURVEY.replace(old, new), "check", status=2)
