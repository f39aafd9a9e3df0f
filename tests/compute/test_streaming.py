"""A job that is done in tiles, and on a sample, beside the same job done whole."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import magg
from magg.simulate import sums_over
from tests.compute.country import SIDE, Country, lower_limits, plain_model
from tests.making import blocks, box, raster, regions, write_bands


def fitted(bags):
    magg.fit(model := magg.default_model(bags), bags, progress=False)
    return model


@cache
def fitted_whole(kind):
    """The country's bags with all their pixels, and their model. Several tests share each fit."""
    with tempfile.TemporaryDirectory() as folder:
        bags = Country(Path(folder)).bags(kind)
    return bags, fitted(bags)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def summaries(bags):
    """Each bag's means, the mean square of its covariate, and its shares of the classes."""
    layer = bags.overlay
    v, cover, x, y = layer.values.T
    each = v, v**2, *(cover == code for code in range(3)), x / 1000, y / 1000
    return np.array([np.bincount(layer.bag, layer.shares * own) for own in each])


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_a_sample_has_the_weight_and_the_moments_of_all_pixels(country, monkeypatch, weighted):
    weights = country.rate * (country.v > -1.5)
    options = {"weights": write_bands(country.folder / "w.tif", weights[None])} if weighted else {}
    whole = country.bags(pixels="all", **options)
    lower_limits(monkeypatch)
    bags = country.bags(pixels=64, **options)
    assert np.diff(bags.overlay.offsets).max() < 80 < np.diff(whole.overlay.offsets).mean() / 4
    assert_allclose(bags.exposure, whole.exposure, rtol=1e-9)
    assert_allclose(summaries(bags), summaries(whole), atol=1e-6)
    assert_allclose(bags.overlay.pixels.sum(), SIDE**2)


@pytest.mark.slow
def test_a_region_far_larger_than_a_tile_keeps_its_rarest_class(tmp_path, tiled, rng):
    cover = np.zeros((1, 200, 200), np.uint8)
    cover[0, 150, 7] = 9
    v = rng.normal(size=cover.shape)
    covariates = [
        write_bands(tmp_path / "v.tif", v),
        magg.Covariate(write_bands(tmp_path / "cover.tif", cover), categorical=True),
    ]
    frame = regions([box(0, 0, 200, 200)])
    layer = magg.read_bags(frame, covariates, response="y", kind="count", pixels=100).overlay
    assert len(layer.values) < 120
    assert layer.shares @ (layer.values[:, 1] == 9) == pytest.approx(1 / 200**2)
    assert layer.shares @ layer.values[:, 0] == pytest.approx(v.mean())
    assert_allclose(np.sort(layer.values[:, 0])[[0, -1]], [v.min(), v.max()])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "count"])
def test_tiles_and_threads_change_no_map_and_no_zone(short_chains, country, monkeypatch, kind):
    model = plain_model(bags := country.bags(kind))
    magg.fit(model, bags, steps=3, progress=False)

    def results(bags):
        zones = magg.estimate_zones(model, bags, country.zones, draws=1000)
        return magg.disaggregate(model, bags, draws=20), zones

    with magg.Compute(workers=1):
        maps, zones = results(bags)
    lower_limits(monkeypatch)
    bags = country.bags(kind)
    assert all((not one.in_memory) for one in bags.landscape.covariates)
    found, found_zones = results(bags)
    xr.testing.assert_allclose(found.drop_vars("upper"), maps.drop_vars("upper"), rtol=1e-4)
    assert np.mean(np.abs(found["upper"] - maps["upper"]) > 1e-3) < 1e-3  # counts' are rounded
    assert (np.abs(found_zones["mean"] - zones["mean"]) < 0.15 * zones["sd"]).all()
    assert_allclose(found_zones["sd"], zones["sd"], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "count"])
def test_the_map_from_a_sample_adds_up_and_is_that_from_all_pixels(country, monkeypatch, kind):
    whole, model = fitted_whole(kind)
    expected = magg.disaggregate(model, whole)
    lower_limits(monkeypatch)
    bags = country.bags(kind, pixels=128)
    found = magg.disaggregate(fitted(bags), bags)
    assert np.isfinite(found["mean"]).all()
    assert_allclose(found["region_value"], bags.y, rtol=1e-6)
    sums = sums_over(country.regions, country.grid, found["mean"].to_numpy())
    assert_allclose(sums / (bags.exposure if kind == "mean" else 1), bags.y, rtol=0.03)
    assert rms((found["mean"] - expected["mean"]) / expected["surface_sd"]) < 0.3
    assert float((found["sd"] / expected["sd"]).median()) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_a_sample_sees_the_same_surroundings(country, monkeypatch):
    """The context of a covariate comes from all pixels, so one model gives one surface."""
    whole, model = fitted_whole("mean")
    expected = magg.disaggregate(model, whole, conserve=False, draws=2)
    lower_limits(monkeypatch)
    found = magg.disaggregate(model, country.bags(pixels=40), conserve=False, draws=2)
    assert rms(found["mean"] - expected["mean"]) < 0.01 * country.level.std()


@pytest.mark.slow
def test_sampled_bags_are_saved_whole_and_give_every_pixel(short_chains, country, tiled):
    bags = country.bags(pixels=64)
    model = plain_model(bags)
    (store := magg.BagStore(country.folder / "store")).append(bags)
    magg.save(model, country.folder / "m.magg")
    found = magg.disaggregate(magg.load(country.folder / "m.magg"), next(iter(store)), draws=4)
    xr.testing.assert_allclose(found, magg.disaggregate(model, bags, draws=4))
    assert len(magg.predict_pixels(model, bags, draws=4)) == len(country.bags().overlay.values)


@pytest.mark.slow
def test_a_lazy_map_is_read_by_windows_and_by_dask(short_chains, country, tiled):
    model = plain_model(bags := country.bags())
    maps, lazy = (magg.disaggregate(model, bags, draws=4, lazy=lazy) for lazy in (False, True))
    assert not lazy["mean"].variable._in_memory
    for key in np.s_[5, 70], np.s_[20:70:3, ::-1], np.s_[[90, 2, 40], 31:33], np.s_[3:3]:
        xr.testing.assert_equal(lazy["sd"][key], maps["sd"][key])
    chunked = lazy["mean"].chunk({"y": 32, "x": 32})
    assert (chunked.rio.crs, chunked.rio.transform()) == (maps.rio.crs, maps.rio.transform())
    xr.testing.assert_equal(chunked.compute(), maps["mean"])
    lazy[["mean", "sd"]].chunk({"y": 64, "x": 64}).to_zarr(path := country.folder / "maps.zarr")
    assert_allclose(xr.open_zarr(path)["sd"], maps["sd"])


@pytest.mark.slow
def test_lazy_maps_of_several_targets_and_times(short_chains, tiled, rng):
    v = rng.normal(size=(40, 40))
    shapes = [box(c, r, c + 20, r + 20) for r in (0, 20) for c in (0, 20)]
    frame = regions(shapes * 2, np.tile(blocks(v, 20, np.mean), 2), [*"abcd"] * 2)
    frame = frame.assign(year=np.repeat([2000, 2001], 4), z=rng.normal(size=8))
    bags = magg.read_bags(frame, raster(v), id="id", response=["y", "z"], kind="mean", time="year")
    model = plain_model(bags)
    lazy = magg.disaggregate(model, bags, draws=4, lazy=True)
    assert (lazy["mean"].shape, lazy["mean"].variable._in_memory) == ((2, 2, 40, 40), False)
    xr.testing.assert_allclose(lazy, magg.disaggregate(model, bags, draws=4))


@pytest.mark.slow
def test_kept_tiles_serve_only_the_same_model_and_the_same_rasters(short_chains, country, tiled):
    model = plain_model(bags := country.bags(pixels=64))

    def both(bags, **options):
        with magg.Compute(folder=country.folder / "kept"):
            kept = magg.disaggregate(model, bags, draws=4, **options)
        xr.testing.assert_allclose(kept, magg.disaggregate(model, bags, draws=4, **options))
        return kept["mean"]

    first = both(bags)
    both(bags, seed=1)
    both(bags, conserve=False)
    magg.fit(model, bags, steps=2, progress=False)
    assert rms((second := both(bags)) - first) > 1e-3
    with magg.Compute(folder=country.folder / "kept"):
        country.bags(pixels=64)
        raster(country.v[:40, :40][::-1]).rio.to_raster(country.folder / "v/0_0.tif")
        changed = country.bags(pixels=64)
    assert_allclose(changed.means(), country.bags(pixels=64).means())
    assert rms(both(changed) - second) > 1e-3
