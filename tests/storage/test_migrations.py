"""What earlier formats held that no stored file shows, and what today's holds for later ones."""

import json
import re
import zipfile
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import magg
from magg import priors
from magg.io.rasters import read_grid
from magg.storage.archive import Codec, Codecs, write_archive
from magg.storage.bags import BAGS
from tests import zoo
from tests.making import write_bands


@pytest.mark.parametrize("moved", [False, True], ids=["in place", "away while loading"])
@pytest.mark.parametrize("format", [1, 2])
def test_a_raster_that_was_stored_as_its_path_loses_its_markers(
    tmp_path, monkeypatch, format, moved
):
    values = np.arange(36.0).reshape(1, 6, 6)
    values[0, 2, 3] = -9999
    grid = read_grid(path := write_bands(tmp_path / "v.tif", values))
    state = {"name": "v", "path": str(path), "window": grid.whole, "count": 1, "grid": grid}
    state |= {"full_grid": grid, "categorical": False, "variable": None}
    if format == 2:
        state |= {
            "markers": (np.array([-9999.0]),),
            "classes": (),
            "checksum": "a",
            "landmarks": None,
        }
    codecs = Codecs(BAGS)
    codecs.add("WindowedRaster", SimpleNamespace, Codec(vars, dict))
    with monkeypatch.context() as patch:
        patch.setattr("magg.storage.archive.FORMAT", format)
        write_archive(SimpleNamespace(**state), tmp_path / "old.magg", codecs)
    now = path.rename(tmp_path / "elsewhere.tif") if moved else path
    raster = magg.load(tmp_path / "old.magg")
    now.rename(path)
    assert not raster.in_memory
    assert_array_equal(raster.read(), np.where(values < 0, np.nan, values))


def test_a_file_holds_no_private_attribute(tmp_path):
    magg.save(magg.default_model(zoo.bags_for("Poisson")), tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as file:
        keys = set(re.findall(r'"(\w+)":', json.dumps(json.loads(file.read("magg.json")))))
    assert {"name", "active_dims", "weighted_codes"} <= keys
    assert [key for key in keys if key.startswith("_")] == []


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["Poisson", "Gaussian"])
def test_a_checkpoint_goes_on_with_its_own_kernel_once_the_default_has_changed(
    tmp_path, monkeypatch, short_chains, likelihood
):
    bags = zoo.bags_for(likelihood)

    def fitted(steps, **options):
        with zoo.eagerly():
            magg.fit(
                model := magg.default_model(bags), bags, steps=steps, progress=False, **options
            )
        return np.hstack([np.ravel(parameter) for parameter in model.parameters])

    expected = fitted(4)
    fitted(2, checkpoint=tmp_path)
    monkeypatch.setattr("magg.defaults.covariates.MOST_CURVES", 0)
    monkeypatch.setattr("magg.defaults.covariates._Builder._pooled", lambda _, groups: groups)
    monkeypatch.setattr(priors, "COUNT_SURGE_SHARE", 0.3)
    with pytest.raises(magg.InputError, match="other models or kernels"):
        fitted(4, checkpoint=tmp_path)
    for module in "defaults.model", "training.checkpoints":
        monkeypatch.setattr(f"magg.{module}.version", lambda _: "a later release")
    for steps in 3, 4:  # the second time from the checkpoint that the later release wrote
        with pytest.warns(magg.InputWarning, match="earlier default model"):
            found = fitted(steps, checkpoint=tmp_path)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)
