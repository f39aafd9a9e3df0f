"""A saved model on other covariates gets the cautions that a run gets."""

import json
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import gpflow
import numpy as np
import pandas as pd
import pytest

import magg
from magg.simulate import field
from tests.app.test_cli import CONFIG, magg as command
from tests.making import bags_of, blocks, checkerboard, raster, regions, write_tif

FEET = 1 / 0.3048
HEIGHT = 600 + 200 * field(30, 5, np.random.default_rng(0))
FRAME = regions(checkerboard(6, 5), blocks(20 - HEIGHT / 100, 5, np.mean))


@pytest.fixture(scope="module")
def model():
    model = magg.default_model(bags := bags_of(FRAME, {"v": raster(HEIGHT)}, kind="mean"))
    magg.fit(model, bags, progress=False)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "observed", "rows", "words"),
    [
        (1, True, 36, None),
        (1, False, 3, None),
        (FEET, True, 36, "worse than area weights"),
        (FEET, False, 12, "the range that the observed regions inform"),
        (1 / FEET, False, 36, "v is not as it was in the fit"),
    ],
)
def test_other_units_fail_the_verdict(model, tmp_path, monkeypatch, factor, observed, rows, words):
    monkeypatch.setattr("magg.app.job.render", lambda *_: "")
    magg.save(model, tmp_path / "model.magg")
    write_tif(tmp_path / "v.tif", factor * HEIGHT)
    gpd.GeoDataFrame(FRAME if observed else FRAME.drop(columns="y"))[:rows].to_file(
        tmp_path / "regions.gpkg"
    )
    (tmp_path / "c.toml").write_text(CONFIG)
    result = command(
        "predict", *(tmp_path / n for n in ("model.magg", "c.toml")), "--out", tmp_path / "out"
    )
    verdict = json.loads((tmp_path / "out/summary.json").read_text())["verdict"]
    assert verdict.startswith("Do not rely" if words else "A saved model was used"), result.output
    assert (words or "") in result.output


def test_python_gives_them_too(model):
    bags = bags_of(FRAME.drop(columns="y"), {"v": raster(FEET * HEIGHT)}, kind="mean", like=model)
    assert [c.grave for c in magg.cautions(model, bags) if "units that were" in c] == [True, True]
    with pytest.warns(magg.InputWarning, match="units that were fitted"):
        magg.disaggregate(model, bags, draws=4)


def test_a_model_of_format_2_has_no_ranges_and_is_held_against_its_scaling():
    stored = Path(__file__).parents[1] / "stored/format-2"
    model, bags = (magg.load(stored / f"mean-{part}.magg") for part in ("model", "bags"))
    assert not [c for c in magg.cautions(model, bags[:3]) if "not as it was" in c]
    name = bags.features[0]
    layer = bags.layers[name]
    moved = layer.with_values(layer.values + 5 * layer.values.std())
    unseen = replace(bags, layers=bags.layers | {name: moved}, y=np.nan * bags.y)[:3]
    assert [c.grave for c in magg.cautions(model, unseen) if "not as it was" in c] == [True]


@pytest.mark.slow
def test_new_points_are_held_against_the_fitted_ones(tmp_path, rng, monkeypatch):
    monkeypatch.setattr("magg.app.job.render", lambda *_: "")
    table = pd.DataFrame(rng.uniform(1, 2, (40, 3)), columns=["x", "y", "area"])
    table.assign(price=table["area"]).to_csv(tmp_path / "sales.csv")
    table.assign(area=FEET**2 * table["area"]).to_csv(tmp_path / "new.csv")
    (tmp_path / "c.toml").write_text(
        'output = { points = "new.csv" }\ntraining = { steps = 3 }\n[observations]\n'
        'path = "sales.csv"\nresponse = "price"\nkind = "mean"\nfeatures = ["area"]'
    )
    output = command("run", tmp_path / "c.toml", "--out", tmp_path / "out").output
    assert "On 100% of the points, area lies outside" in output and "Do not rely" in output


def test_a_coregion_kernel_on_a_column_that_is_scaled_is_refused():
    def fitted(**marked):
        X = [[[n, n % 3]] for n in range(9)]
        bags = magg.BagData.from_arrays(X, np.arange(9.0), columns=["v", "task"], **marked)
        kernel = gpflow.kernels.RBF(active_dims=[0]) * gpflow.kernels.Coregion(
            3, 1, active_dims=[1]
        )
        return magg.fit(magg.AggregatedGPR(bags, kernel), steps=1, progress=False)

    assert np.isfinite(fitted(categorical=["task"]).objective).all()
    with pytest.raises(magg.InputError, match=r"Coregion kernel reads 'task'.*categorical"):
        fitted()
