"""Data that do not fit in memory, with the limits lowered so that small data count as such."""

import mmap

import numpy as np
import pytest
from numpy.testing import assert_allclose

import magg
from magg.io import geotiffs, rasters, writing
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, regions, write_tif


@pytest.mark.slow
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
    monkeypatch.setattr("magg.geometry.lazy.SIDE", 7)
    bags, found = mapped()
    assert not bags.landscape.weights.in_memory
    owner = found.data  # a copy of a memmap is a memmap too, but lives in memory
    while isinstance(owner, np.ndarray):
        owner = owner.base
    assert isinstance(owner, mmap.mmap)
    geotiffs.write_raster(found, tmp_path / "mean.tif", "y")
    written = rasters.read_raster(magg.Covariate(tmp_path / "mean.tif"), frame.geometry, "")
    assert_allclose(
        written.at(*np.indices((30, 30)).reshape(2, -1))[0][:, 0], expected.data.ravel(), atol=1e-5
    )
