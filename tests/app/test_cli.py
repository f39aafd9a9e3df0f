import json
import re
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from magg.app.cli import app
from magg.simulate import field as smooth_field
from tests.browser import Report
from tests.making import blocks, box, checkerboard, regions, write_tif

ROOT = Path(__file__).parents[2]
CONFIG = """
[observations]
path = "regions.gpkg"
id = "id"
response = "y"
kind = "mean"

[[covariates]]
path = "v.tif"
"""


def magg(*arguments):
    return CliRunner().invoke(app, [str(a) for a in arguments], catch_exceptions=False)


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


@pytest.fixture
def folder(tmp_path, rng):
    field = smooth_field(20, 2, rng)
    write_tif(tmp_path / "v.tif", field)
    ids = ["<script>", "=1+1", *(f"{n:03}" for n in range(14))]
    y = blocks(300 + 50 * field, 5, np.mean).round(3)
    regions(checkerboard(4, 5), np.append(y[:-1], np.nan), ids).to_file(tmp_path / "regions.gpkg")
    (tmp_path / "c.toml").write_text(CONFIG)
    return tmp_path


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-m", "magg", "demo", "--out", out]
    return out, subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_the_demo_says_it_is_simulated_and_beats_even_spreading(demo):
    out, done = demo
    assert done.stderr == ""
    assert "simulated" in done.stdout
    assert "simulated" in (out / "report.html").read_text()
    truth, mean = read(out / "simulated/truth.tif"), read(out / "mean.tif")
    districts = gpd.read_file(out / "simulated/districts.gpkg")
    with rasterio.open(out / "mean.tif") as file:
        pairs = zip(districts.geometry, districts.people / districts.area * 1e4, strict=True)
        even = rasterio.features.rasterize(pairs, file.shape, transform=file.transform)
    assert np.abs(mean - truth).sum() < 0.6 * np.abs(even - truth).sum()
    assert mean.sum() == pytest.approx(districts.people.sum(), rel=1e-5)
    assert (
        0.88
        < np.mean((read(out / "lower.tif") <= truth) & (truth <= read(out / "upper.tif")))
        < 0.9999
    )


@pytest.mark.slow
def test_the_readmes_python_gives_the_command_lines_map(demo, monkeypatch):
    monkeypatch.chdir(demo[0] / "simulated")
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1], names)
    assert_allclose(names["maps"]["mean"], read(demo[0] / "mean.tif"), rtol=1e-3)


@pytest.mark.slow
def test_run_writes_the_contracts_files_and_keeps_text_as_text(folder):
    regions([box(1, 1, 9, 7)]).to_file(folder / "zones.gpkg")
    (folder / "c.toml").write_text(CONFIG + '[output]\nzones = "zones.gpkg"')
    (out := folder / "out").mkdir()
    (out / "rate.tif").write_text("from an earlier run")
    (out / "points.csv").write_text("the user's own")
    (out / "summary.json").write_text('{"files": ["rate.tif"]}')
    assert magg("run", folder / "c.toml", "--out", out).exit_code == 0
    truth = 300 + 50 * read(folder / "v.tif")
    with rasterio.open(out / "mean.tif") as file:
        assert (file.crs.to_epsg(), file.descriptions, np.isnan(file.nodata)) == (
            3035,
            ("y",),
            True,
        )
        assert np.abs(file.read(1) - truth).mean() < 2
    assert not (out / "rate.tif").exists()
    assert (out / "points.csv").exists()
    table = pd.read_csv(out / "regions.csv")
    assert list(table) == ["id", "observed", "mean", "sd", "lower", "upper", "mapped"]
    assert table["id"][:3].tolist() == ["<script>", "'=1+1", "000"]
    assert table["lower"][15] < truth[15:, 15:].mean() < table["upper"][15]
    assert gpd.read_file(out / "zones.gpkg")["mean"][0] == pytest.approx(
        truth[1:7, 1:9].mean(), abs=2
    )
    page = (out / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert json.loads((out / "summary.json").read_text())["model"]["name"] == "AggregatedGPR"
    assert "would replace an input" in magg("run", folder / "c.toml", "--out", folder).output


@pytest.mark.slow
def test_max_and_smooth_runs_from_a_config(folder):
    config = (
        CONFIG.replace('"mean"', '"count"')
        + '[model]\nmethod = "max-and-smooth"\n[training]\nsteps = 200\ncheckpoint = "kept"'
    )
    (folder / "c.toml").write_text(config)
    assert magg("run", folder / "c.toml", "--out", folder / "out").exit_code == 0
    observed = gpd.read_file(folder / "regions.gpkg").y
    assert_allclose(blocks(read(folder / "out/mean.tif"), 5)[:-1], observed[:-1], rtol=1e-5)
    page = (folder / "out/report.html").read_text()
    assert "WAIC" in page and "The chains of" in page
    assert (folder / "kept/checkpoint.magg").exists()


@pytest.mark.slow
def test_pixel_tables_with_the_papers_settings(tmp_path, rng):
    county = rng.integers(0, 30, 600)
    pixels = pd.DataFrame(
        {
            "fips": county,
            "lon": -90 + county % 6 + rng.random(600),
            "lat": 40 + county // 6 + rng.random(600),
        }
    )
    pixels["evi"] = np.sin(county) + rng.normal(0, 0.5, 600)
    pixels.to_csv(tmp_path / "pixels.csv", index=False)
    yields = (3 * pixels.groupby("fips")["evi"].mean()).rename("y").rename(lambda n: f"{n:05}")
    yields.to_csv(tmp_path / "yields.csv")
    (tmp_path / "c.toml").write_text(
        """
        observations = { path = "yields.csv", id = "fips", response = "y", kind = "mean" }
        covariates = [
            { path = "pixels.csv", columns = ["lon", "lat"], spatial = true, crs = "EPSG:4326" },
            { path = "pixels.csv", columns = ["evi"], subsample = 25 },
        ]
        model = { kernel = "layers", inducing = "bags", order = 2 }
        training = { steps = 200, batch_size = 15, gamma = 0.3, decay = false }
        """
    )
    assert magg("run", tmp_path / "c.toml", "--out", tmp_path / "out").exit_code == 0
    found = pd.read_csv(tmp_path / "out/pixels.csv")
    assert_allclose(found[list(pixels)], pixels)
    assert np.corrcoef(found["mean"], pixels["evi"])[0, 1] > 0.95
    assert_allclose(found.groupby("fips")["mean"].mean(), yields)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("response", "respones", "Did you mean 'response'"),
        (
            'path = "v.tif"',
            'path = "v.tif"\ncategoricl = true',
            "covariates.1.categoricl is not a known key",
        ),
        ('"mean"', '"average"', "'count', 'total', 'mean', 'proportion' or 'composition'"),
        ('"y"', '"why"', "no column 'why'"),
        ("v.tif", "w.tif", "w.tif does not exist"),
        ("v.tif", "c.toml", "cannot be read as a raster"),
        ("regions.gpkg", "c.toml", "cannot be read as polygons"),
        ("v.tif", "${MAGG_UNSET}/v.tif", "MAGG_UNSET}, which is not set"),
        ('"mean"', "mean", "not valid TOML"),
        ('"mean"', '"mean"\nunits = 5', 'units is 5. Give a text such as "t/ha"'),
        ('"v.tif"', '"v.tif"\nunits = { w = "m" }', "units names w. Use any of: v."),
        ('"mean"', '"count"\n[model]\nmethod = "exact"', "exact method is for means and totals"),
        ('"mean"', '"mean"\n[training]\nsteps = -1', "training.steps is -1"),
        ('"mean"', '"mean"\n[output]\nresolution = 1000', "cell size in that unit"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_earlier_results(folder, old, new, message):
    (folder / "c.toml").write_text(CONFIG.replace(old, new))
    (folder / "out").mkdir()
    (folder / "out/mean.tif").write_text("earlier")
    result = magg("run", folder / "c.toml", "--out", folder / "out")
    assert result.exit_code == 2
    assert message in result.output
    assert [path.read_text() for path in (folder / "out").iterdir()] == ["earlier"]


@pytest.mark.slow
def test_check_needs_no_tensorflow(folder):
    code = "import sys; sys.modules['tensorflow'] = None; from magg.app.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "check", folder / "c.toml"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "16 regions, 15 with a mean of y" in done.stdout
    assert "v: 400 pixels" in done.stdout


def test_every_problem_is_listed_at_once(folder):
    more = '[[covariates]]\npath = "gone.tif"\n[output]\nzones = "lost.gpkg"\nresolution = 1e-5'
    (folder / "c.toml").write_text(CONFIG.replace('"y"', '"why"') + more)
    result = magg("check", folder / "c.toml")
    assert result.exit_code == 2
    for words in ("4 problems", "'why'", "gone.tif", "lost.gpkg", "a resolution of"):
        assert words in result.output


@pytest.mark.slow
def test_predict_needs_no_refit_and_no_responses(folder):
    assert magg("run", folder / "c.toml", "--out", folder / "out").exit_code == 0
    model, again = folder / "out/model.magg", folder / "again"
    assert magg("predict", model, folder / "c.toml", "--out", again).exit_code == 0
    assert (read(again / "sd.tif") == read(folder / "out/sd.tif")).all()
    regions([box(0, 0, 20, 20)]).drop(columns="y").to_file(folder / "regions.gpkg")
    write_tif(folder / "v.tif", read(folder / "v.tif") + 1)
    assert magg("predict", model, folder / "c.toml", "--out", again).exit_code == 0
    assert (read(again / "mean.tif") - read(folder / "out/mean.tif")).mean() == pytest.approx(
        50, abs=4
    )
    (folder / "c.toml").write_text(CONFIG + 'name = "other"')
    assert (
        "Give those that were fitted"
        in magg("predict", model, folder / "c.toml", "--out", again).output
    )


@pytest.mark.slow
def test_what_the_user_knows_holds_in_a_run_and_in_its_predictions(folder):
    v = read(folder / "v.tif")
    cover = np.where(v > 0.8, 3, np.where(np.indices(v.shape).sum(axis=0) % 7, 1, 2))
    write_tif(folder / "cover.tif", cover.astype("uint8"))
    (folder / "legend.csv").write_text("code,name\n1,Meadow\n2,Lake\n3,<b>Town\n")
    y = blocks(np.exp(1.5 * v) * (cover != 2), 5)
    regions(checkerboard(4, 5), y).to_file(folder / "regions.gpkg")
    (folder / "c.toml").write_text(
        CONFIG.replace('"mean"', '"total"\nminimum = 0')
        + '[[covariates]]\npath = "cover.tif"\ncategorical = true\nlegend = "legend.csv"\n'
        + 'exclude = ["Lake"]\neffect = "direct"'
    )
    said = magg("check", folder / "c.toml").output
    assert "Meadow" in said and "covers all of every region" in said and "cells of 1 m," in said
    out, again = folder / "out", folder / "again"
    assert magg("run", folder / "c.toml", "--out", out).exit_code == 0
    assert magg("predict", out / "model.magg", folder / "c.toml", "--out", again).exit_code == 0
    mean = read(out / "mean.tif")
    assert (read(again / "mean.tif") == mean).all()
    assert_allclose(blocks(mean, 5), y, rtol=1e-5)
    assert read(out / "lower.tif").min() >= 0 == read(out / "upper.tif")[cover == 2].max()
    assert mean[cover != 2].min() > 0
    assert "<b>Town" not in (out / "report.html").read_text()


@pytest.mark.slow
def test_a_full_disk_leaves_earlier_results(folder, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    (folder / "out").mkdir()
    (folder / "out/mean.tif").write_text("earlier")
    (folder / "c.toml").write_text(CONFIG + "[training]\nsteps = 1")
    monkeypatch.setattr("magg.app.job.write_summary", full)
    result = magg("run", folder / "c.toml", "--out", folder / "out", "--overwrite")
    assert (result.exit_code, "No space left" in result.output) == (2, True)
    assert sorted(path.name for path in (folder / "out").iterdir()) == [
        "mean.tif",
        "unfinished.magg",
    ]
    assert (folder / "out/mean.tif").read_text() == "earlier"


@pytest.mark.slow
def test_validate(folder):
    (folder / "c.toml").write_text(CONFIG + '[validation]\nscheme = "spatial"\nfolds = 2')
    assert magg("validate", folder / "c.toml", "--out", folder / "out").exit_code == 0
    summary = json.loads((folder / "out/summary.json").read_text())
    scores = summary["cross_validation"]["y"]
    assert set(scores) == {"calibration", "magg", "area weights", "centroid GP", "forest"}
    assert scores["magg"]["rmse"] < scores["forest"]["rmse"]
    assert summary["split"]["y"]["magg"]["error_ratio"] < 0.5
    assert "Splitting merged regions" in (page := (folder / "out/report.html").read_text())
    assert f"was {summary['split']['y']['magg']['error_ratio']:.0%} of that of spreading" in page


@pytest.mark.slow
def test_points_with_several_targets_a_time_and_a_group(tmp_path, rng):
    table = pd.DataFrame(rng.random((80, 3)), columns=["x", "y", "v"])
    table = table.assign(year=2000 + table.index % 3, town=np.where(table.index % 2, "yes", "no"))
    table = table.assign(a=table.v * (1 + table.x), b=-10 * table.v)
    table[:60].assign(b=table.b.mask(table.index % 5 == 0)).to_csv(
        tmp_path / "seen.csv", index=False
    )
    table[60:].assign(a=99).to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "c.toml").write_text(
        """
        model = { varying = ["v"] }
        training = { steps = 40 }
        output = { points = "new.csv", given = ["b"], resolution = 0.2 }
        [observations]
        path = "seen.csv"
        x = "x"
        y = "y"
        response = ["a", "b"]
        kind = "mean"
        features = ["v"]
        time = "year"
        group = "town"
        """
    )
    assert magg("run", tmp_path / "c.toml", "--out", tmp_path / "out").exit_code == 0
    found = pd.read_csv(tmp_path / "out/points.csv")
    assert_allclose(found[["x", "a_mean", "b_mean"]], table[60:][["x", "a", "b"]], atol=0.25)
    with rasterio.open(tmp_path / "out/coefficients/v_mean.tif") as file:
        assert file.descriptions == ("a", "b")
        assert np.nanmean(file.read(), axis=(1, 2)) == pytest.approx([1.5, -10], rel=0.1)
    with Report(tmp_path / "out") as report:
        report.page.select_option("#bands", "b")
        report.page.wait_for_function("document.querySelector('#legend div').textContent == 'b'")
        row, value = report.first_numbers(r"New point in row (\d+)\nEstimate: (\S+)")
        assert value == pytest.approx(found["b_mean"][row - 1], rel=1e-3)


@pytest.mark.slow
def test_targets_with_their_own_regions_through_time(tmp_path, rng):
    fields, rows = {year: smooth_field(12, 1.5, rng) for year in (2010, 2020)}, []
    for year, v in fields.items():
        write_tif(tmp_path / f"v_{year}.tif", v)
        cases = blocks(50 * np.exp(v), 4).round()
        rows.append(pd.DataFrame({"id": [f"r{n}" for n in range(9)], "year": year, "cases": cases}))
    pd.concat(rows).to_csv(tmp_path / "cases.csv", index=False)
    regions(checkerboard(3, 4)).to_file(tmp_path / "districts.gpkg")
    towns = regions(checkerboard(4, 3), blocks(2 * fields[2020], 3, np.mean)).assign(year=2020)
    towns.to_file(tmp_path / "towns.gpkg")
    (tmp_path / "c.toml").write_text(
        """
        covariates = [{ path = "v_{time}.tif" }]
        model = { varying = ["v"] }
        training = { steps = 50 }
        [[observations]]
        path = "districts.gpkg"
        table = "cases.csv"
        id = "id"
        response = "cases"
        kind = "count"
        time = "year"
        [[observations]]
        path = "towns.gpkg"
        id = "id"
        response = "y"
        kind = "mean"
        time = "year"
        """
    )
    assert magg("run", tmp_path / "c.toml", "--out", tmp_path / "out").exit_code == 0
    with rasterio.open(tmp_path / "out/mean.tif") as file:
        assert file.descriptions == ("cases_2010", "cases_2020", "y_2010", "y_2020")
        assert_allclose(blocks(file.read(1), 4), rows[0].cases, rtol=1e-5)
        assert np.abs(file.read(4) - 2 * fields[2020]).mean() < 0.3
    table = pd.read_csv(tmp_path / "out/regions.csv")
    assert table[["year", "cases_mean", "y_mean"]].count().tolist() == [25, 18, 16]
