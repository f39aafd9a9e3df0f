"""Data that do not fit in memory, with the limits lowered so that small data count as such."""

import mmap

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.io import rasters, writing
from magg.simulate import field as smooth_field
from tests import zoo
from tests.making import blocks, checkerboard, regions, write_tif


def test_rasters_and_maps_by_windows_equal_those_in_memory(rng, tmp_path, monkeypatch):
    v = smooth_field(30, 3, rng)
    frame = regions(checkerboard(3, 10), blocks(v, 10, np.mean))
    v[:2, :3] = np.nan
    files = write_tif(tmp_path / "v.tif", v), write_tif(tmp_path / "w.tif", rng.random((30, 30)))

    def mapped():
        with pytest.warns(magg.InputWarning, match="no data in 6 pixels"):
            bags = magg.read_bags(frame, files[0], response="y", kind="mean", weights=files[1])
        return bags, magg.disaggregate(magg.default_model(bags), bags, draws=10)["mean"]

    _, expected = mapped()
    monkeypatch.setattr(rasters, "_MOST_IN_MEMORY", 10)
    monkeypatch.setattr(writing, "_MOST_IN_MEMORY", 10)
    monkeypatch.setattr(writing, "_ROWS", 7)
    bags, found = mapped()
    assert isinstance(bags.landscape.weights, rasters.WindowedRaster)
    owner = found.data  # a copy of a memmap is a memmap too, but lives in memory
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, mmap.mmap)
    writing.write_raster(found, tmp_path / "mean.tif", "y")
    written = rasters.read_raster(magg.Covariate(tmp_path / "mean.tif"), frame.geometry, "")
    assert_allclose(
        written.at(*np.indices((30, 30)).reshape(2, -1))[0][:, 0], expected.data.ravel(), atol=1e-5
    )


@pytest.mark.parametrize("likelihood", ["KnownError", "Poisson"])
def test_a_store_streams_the_same_fit(tmp_path, likelihood):
    (held, bags), (streamed, _) = (zoo.build(magg.MVBAgg, "primal", likelihood) for _ in range(2))
    for part in bags[:4], bags[4:]:
        magg.BagStore(tmp_path, pixels=25).append(part)
    store = magg.BagStore(tmp_path)
    assert [len(part) for part in store] == [4, 5]
    for model, data in (held, bags), (streamed, store):
        magg.fit(model, data, steps=75, optimizer="natural", progress=False)
    first, second = (model.predict_bags(bags, noise=False) for model in (held, streamed))
    assert_allclose(first["mean"], second["mean"], rtol=0.05)
    assert_allclose(first["sd"], second["sd"], rtol=0.3)
    last = list(store)[-1]
    maps = magg.disaggregate(streamed, last, conserve=True, draws=10)
    assert float(maps["mean"].sum()) == pytest.approx(last.y.sum())
