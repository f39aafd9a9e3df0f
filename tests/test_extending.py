"""A kind and a model from examples/own_kind_and_model.py, through all that magg does."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg.kinds import KINDS
from magg.protocols import methods
from magg.simulate import field as smooth_field
from tests.app.test_cli import CONFIG, read
from tests.making import blocks, box, checkerboard, raster, regions, write_tif

EXAMPLE = Path(__file__).parents[1] / "examples" / "own_kind_and_model.py"
V = smooth_field(40, 3, np.random.default_rng(0))
SURFACE = np.exp(1 + 0.6 * V)
TRUTH = SURFACE * np.random.default_rng(1).gamma(9, 1 / 9, V.shape)  # cells scatter by a third
FRAME = regions(checkerboard(8, 5), blocks(TRUTH, 5, np.mean))


@pytest.fixture(autouse=True)
def own():
    found = runpy.run_path(str(EXAMPLE))
    yield found
    del KINDS["concentration"], methods.REGISTERED["regression"]


def bags_of(frame=FRAME, kind="concentration"):
    return magg.read_bags(frame, raster(V, name="v"), id="id", response="y", kind=kind)


def line(bags):
    return magg.default_model(
        bags, kernel=gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Constant()
    )


def regression(bags):
    return magg.default_model(bags, method="regression")


def fitted_regression():
    magg.fit(model := regression(bags_of()), bags_of())
    return model


def job(folder, method, frame=FRAME):
    write_tif(folder / "v.tif", V)
    frame.to_file(folder / "regions.gpkg")
    text = CONFIG.replace('"mean"', '"concentration"') + f'[model]\nmethod = "{method}"\n'
    text += "[validation]\nfolds = 2\nbaselines = false\n"
    (folder / "c.toml").write_text(text + "[training]\nsteps = 30\n[output]\ndraws = 20\n")
    return folder / "c.toml"


def command(*arguments):
    with pytest.raises(SystemExit) as stopped:
        magg.main([*map(str, arguments)])
    return stopped.value.code


def error(found, truth=SURFACE):
    return np.sqrt(np.mean(np.log(np.asarray(found) / truth) ** 2))


@pytest.mark.slow
def test_the_new_kind_is_fitted_by_maggs_own_model_and_mapped():
    model = line(bags := bags_of())
    magg.fit(model, bags, steps=150, progress=False)
    maps = magg.disaggregate(model, bags)
    flat = np.kron(bags.y.reshape(8, 8), np.ones((5, 5)))
    assert error(maps["mean"]) < 0.4 * error(flat)
    assert_allclose(blocks(maps["mean"], 5, np.mean), bags.y, rtol=1e-5)
    assert maps["lower"].min() > 0
    assert ((maps["lower"] <= TRUTH) & (maps["upper"] >= TRUTH)).mean() > 0.9
    draws = magg.sample_maps(model, bags, 3)
    assert draws.min() > 0
    assert_allclose(blocks(draws, 5, np.mean), np.tile(bags.y, (3, 1)))
    assert magg.sobol_indices(model, bags)["v"] > 0.8


@pytest.mark.slow
def test_the_new_model_gives_least_squares_and_a_map_whose_intervals_hold():
    model = regression(bags := bags_of())
    history = magg.fit(model, bags)
    assert (history.method, history.seconds > 0) == ("least squares", True)
    known = stats.linregress(blocks(V, 5, np.mean), np.log(bags.y))
    latent = magg.disaggregate(model, bags, latent=True)
    assert_allclose(latent["mean"], known.intercept + known.slope * V, atol=1e-9)
    maps = magg.disaggregate(model, bags)
    assert_allclose(maps["region_value"], bags.y, rtol=1e-5)
    assert 0.9 < ((maps["lower"] <= TRUTH) & (maps["upper"] >= TRUTH)).mean() < 0.99
    zone = magg.estimate_zones(model, bags, regions([box(3, 3, 18, 12)])).iloc[0]
    assert zone["lower"] < TRUTH[3:12, 3:18].mean() < zone["upper"] < 1.2 * zone["lower"]
    effect = magg.effect(model, bags, "v")
    assert_allclose(np.diff(effect["mean"]) / np.diff(effect.index), known.slope)
    shifted = magg.read_bags(FRAME, raster(V + 2), id="id", response="y", kind="concentration")
    magg.fit(model := regression(shifted), shifted)
    intercept, slope = magg.coefficient_maps(model, shifted)["mean"]
    assert_allclose(slope, known.slope)
    assert_allclose(intercept, known.intercept)  # f where the covariate is at its mean


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "total", "count"])
def test_the_new_model_serves_the_usual_kinds(kind):
    amounts = KINDS[kind].extensive
    bags = bags_of(FRAME.assign(y=FRAME["y"] * (25 if amounts else 1)), kind)
    magg.fit(model := regression(bags), bags)
    maps = magg.disaggregate(model, bags, draws=10)
    assert_allclose(blocks(maps["mean"], 5, np.sum if amounts else np.mean), bags.y, rtol=1e-5)
    assert np.corrcoef(maps["mean"].data.ravel(), SURFACE.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_both_are_validated():
    held_out = magg.cross_validate(bags_of(), regression, baselines=False, progress=False)
    for found in held_out, magg.validate_split(bags_of(), regression):
        scores = found.scores.loc["y", "magg"]
        assert scores["error_ratio"] < 0.5
        assert scores["coverage"] > 0.85
    assert magg.cautions(fitted_regression(), bags_of()) == []


def test_both_are_saved_and_a_file_names_what_it_needs(tmp_path, own):
    magg.save(model := fitted_regression(), tmp_path / "model")
    magg.save(bags_of(), tmp_path / "bags")
    again = magg.load(tmp_path / "model").predict_bags(magg.load(tmp_path / "bags"))
    pd.testing.assert_frame_equal(again, model.predict_bags(bags_of()))
    with pytest.raises(magg.InputError, match="Give what was fitted: a concentration"):
        magg.load(tmp_path / "model").predict_bags(bags_of(kind="mean"))
    with pytest.MonkeyPatch.context() as patch:
        patch.delitem(methods.REGISTERED, "regression")
        with pytest.raises(magg.InputError, match="needs Regression"):
            magg.load(tmp_path / "model")
        assert magg.load(tmp_path / "model", classes=[own["Regression"]]).noise == model.noise


@pytest.mark.slow
def test_a_config_names_both_and_gets_its_report(tmp_path):
    config, out = job(tmp_path, "regression"), tmp_path / "out"
    assert command("validate", config, "--out", out) == 0
    summary, page = (
        json.loads((out / "summary.json").read_text()),
        (out / "report.html").read_text(),
    )
    assert summary["model"] == {"name": "Regression"}
    assert summary["split"]["y"]["magg"]["error_ratio"] < 0.5
    for words in "64 with a concentration of y", "The effect of v", "model: Regression;":
        assert words in page
    assert command("predict", out / "model.magg", config, "--out", tmp_path / "again") == 0
    assert_allclose(read(tmp_path / "again" / "mean.tif"), read(out / "mean.tif"))
    assert error(read(out / "mean.tif")) < 0.1


@pytest.mark.slow
def test_the_default_model_reports_in_the_new_kinds_words(tmp_path):
    assert command("run", job(tmp_path, "auto"), "--out", tmp_path / "out") == 0
    page = (tmp_path / "out" / "report.html").read_text()
    assert "MVBAgg with a Gamma likelihood" in page
    assert "The part due to v" in page
    assert error(read(tmp_path / "out" / "mean.tif")) < 0.15


@pytest.mark.slow
def test_the_file_checks_its_kind_with_no_tensorflow(tmp_path):
    config = job(tmp_path, "regression", FRAME.assign(y=FRAME["y"].mask(FRAME["id"] == "r3", 0)))
    code = "import runpy, sys; sys.modules['tensorflow'] = None; "
    code += f"runpy.run_path({str(EXAMPLE)!r}, run_name='__main__')"
    done = subprocess.run(
        [sys.executable, "-c", code, "check", config], capture_output=True, text=True
    )
    assert done.returncode == 2
    assert "['r3'] are 0 or less" in done.stderr


def test_the_usual_refusals_hold_for_them(own):
    with pytest.raises(
        magg.InputError, match="Gaussian likelihood cannot describe a concentration"
    ):
        magg.fit(magg.MVBAgg(gpflow.kernels.Linear(), gpflow.likelihoods.Gaussian()), bags_of())
    with pytest.raises(magg.InputError, match="exact model is for Gaussian"):
        magg.default_model(bags_of(), method="exact")
    with pytest.raises(magg.InputError, match="Regression needs all 64 bags at once"):
        magg.fit(regression(bags_of()), bags_of(), batch_size=8)
    with pytest.raises(magg.InputError, match="called 'exact' already"):
        magg.register_model("exact")(own["Regression"])
    with pytest.raises(magg.InputError, match="registered by a name"):
        magg.register_model(own["Regression"])
