"""Default models as each format stored them. These files are never written again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg

STORED = Path(__file__).parents[1] / "stored"
FIRST, SECOND, THIRD = (STORED / f"format-{name}" for name in ("1-defaults", 2, 3))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "mean"])
@pytest.mark.parametrize("folder", [FIRST, SECOND, THIRD], ids=["1", "2", "3"])
def test_a_stored_model_keeps_its_map(folder, kind):
    model, bags = (magg.load(folder / f"{kind}-{part}.magg") for part in ("model", "bags"))
    maps, expected = magg.disaggregate(model, bags), np.load(folder / f"{kind}-map.npy")
    assert_allclose(maps["mean"], expected[0], rtol=0.05, atol=0.02)
    same_model = folder is THIRD or (folder is FIRST and kind == "mean")
    if same_model:  # the others' intervals are now the residual process's
        assert maps["sd"].mean() == pytest.approx(expected[1].mean(), rel=0.03)
    else:
        assert 1 / 3 < maps["sd"].mean() / expected[1].mean() < 3
    assert (model.residual is None) == (folder is FIRST)
    assert bool(model.residual) == (folder is THIRD)
    assert bool(model.layout.support) == (folder is THIRD)


def test_format_3_holds_what_a_model_has_seen_and_how_points_were_read():
    model, bags = (magg.load(THIRD / f"mean-{part}.magg") for part in ("model", "bags"))
    support, values = model.layout.support["y"], bags.layers["v"].values
    assert (support.observations, support.ranges) == (16, {"v": (values.min(), values.max())})
    new = pd.DataFrame({"x": [2], "y": [2], "won": ["7,125"]})
    assert_allclose(magg.read_points(new, like=magg.load(THIRD / "points-bags.magg")).y, 0.07125)


def test_format_3_holds_sources_errors_and_ranges():
    bags = magg.load(THIRD / "sources-bags.magg")
    assert [*bags.source] == ["census", "census", "survey"]
    assert_allclose(bags.published, [np.nan, 30, 8])
    assert_allclose([*bags.ranges[0], *bags.standard_error[1:]], [0, 4, 0, 2])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "steps"), [("count", 25), ("mean", 4)])
def test_a_default_model_goes_on_from_the_first_releases_checkpoint(tmp_path, kind, steps):
    shutil.copy(FIRST / f"{kind}-checkpoint.magg", tmp_path / "checkpoint.magg")
    bags, stored = (magg.load(FIRST / f"{kind}-{part}.magg") for part in ("bags", "model"))
    for _ in range(2):  # the second time from the checkpoint that the first wrote
        model = magg.default_model(bags)
        with pytest.warns(magg.InputWarning, match="earlier default model"):
            magg.fit(model, bags, steps=steps, checkpoint=tmp_path, progress=False)
        pairs = zip(model.kernel.parameters, stored.kernel.parameters, strict=True)
        for found, expected in pairs:
            assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "steps"), [("variational", 30), ("exact", 4)])
def test_a_default_model_of_several_times_goes_on_from_a_checkpoint_of_format_2(
    tmp_path, method, steps
):
    """Its kernel had no slopes by date. `<method>.npy` holds the parameters that it ended with."""
    folder = STORED / "format-2-dated"
    shutil.copy(folder / f"{method}-checkpoint.magg", tmp_path / "checkpoint.magg")
    bags = magg.load(folder / "bags.magg")
    for _ in range(2):
        model = magg.default_model(bags, method=method)
        options = {"optimizer": "natural"} if method == "variational" else {}
        with pytest.warns(magg.InputWarning, match="earlier default model"):
            magg.fit(model, bags, steps=steps, checkpoint=tmp_path, progress=False, **options)
        found = np.concatenate([np.ravel(one) for one in model.kernel.parameters])
        assert_allclose(found, np.load(folder / f"{method}.npy"), rtol=1e-5)


@pytest.mark.slow
def test_format_3_holds_a_composition_and_the_model_of_its_whole():
    model, bags = (magg.load(THIRD / f"composition-{part}.magg") for part in ("model", "bags"))
    maps, expected = magg.disaggregate(model, bags), np.load(THIRD / "composition-map.npy")
    assert_allclose(maps["mean"], expected[0], rtol=0.05, atol=0.5)
    assert maps["sd"].mean() == pytest.approx(expected[1].mean(), rel=0.03)
    assert model.whole.layout.knowledge.subgroups == {"total": True}
