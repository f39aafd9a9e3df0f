"""Maps of several targets and times."""

import gpflow
import numpy as np
import pandas as pd
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

import magg
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, raster, regions
from tests.zoo import eagerly


def target(name, truth, side, kind, covariate):
    y = blocks(truth, side, np.sum if kind == "count" else np.mean)
    frame = regions(checkerboard(len(truth) // side, side), y).rename(columns={"y": name})
    return magg.read_bags(frame, covariate, id="id", response=name, kind=kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mean", "count"])
def test_a_fine_target_sharpens_a_coarse_one(rng, kind):
    shared, idle = smooth_field(40, 3, rng), raster(smooth_field(40, 1, rng), name="idle")
    truth = 10 - 2 * shared if kind == "mean" else rng.poisson(100 * np.exp(-0.6 * shared))
    coarse, fine = target("a", truth, 8, kind, idle), target("b", shared, 4, "mean", idle)
    errors = []
    for bags in coarse, magg.stack(coarse, fine):
        model = magg.default_model(bags)
        magg.fit(model, bags, progress=False, steps=100)
        maps = magg.disaggregate(model, bags, draws=40)
        mean = maps["mean"].sel(target="a") if bags.targets else maps["mean"]
        errors.append(np.std(mean - truth))
    assert errors[1] < 0.75 * errors[0]
    assert magg.target_correlations(model, bags).loc["a", "b"] < -0.6
    assert_allclose(maps["region_value"], bags.y, atol=1e-6)
    assert maps.rio.crs.to_epsg() == 3035
    zones = magg.estimate_zones(model, bags, regions(checkerboard(1, 8)), draws=20)
    assert_allclose(zones[["a_mean", "b_mean"]].iloc[0], [coarse.y[0], shared[:8, :8].mean()])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "variational"])
def test_maps_follow_the_posterior_as_borders_and_covariates_change(rng, method):
    fields = {year: smooth_field(36, 2, rng) for year in (2000, 2010)}
    frames = [
        regions(checkerboard(36 // side, side), blocks(year / 10 + fields[year], side, np.mean))
        for year, side in ((2000, 6), (2010, 9))
    ]
    frame = pd.concat([f.assign(year=year) for f, year in zip(frames, fields, strict=True)])
    covariate = magg.Covariate({year: raster(v) for year, v in fields.items()}, "v")
    bags = magg.read_bags(frame, covariate, id="id", response="y", kind="mean", time="year")
    time, space = gpk.RBF(lengthscales=10.0, active_dims=[3]), gpk.Matern32(active_dims=[1, 2])
    kernel = gpk.Linear(active_dims=[0]) + space * time + gpk.RBF(active_dims=[3])
    model = magg.default_model(bags, method=method, kernel=kernel)
    gpflow.set_trainable(kernel, False)
    with eagerly():
        magg.fit(model, bags, progress=False, steps=1)
    model.residual = None  # the kernel is all of f
    maps = magg.disaggregate(model, bags, conserve=False, draws=1000)
    assert maps["time"].to_numpy().tolist() == [2000, 2010]
    for year, field in fields.items():
        own = maps.sel(time=year).isel(x=slice(None, None, 7), y=slice(None, None, 7))
        x, y = np.meshgrid(own.x, own.y)
        X = np.column_stack([field[::7, ::7].ravel(), x.ravel(), y.ravel(), np.full(x.size, year)])
        mean, variance = model.predict_f(X)
        assert_allclose(own["mean"].to_numpy().ravel(), mean[:, 0], atol=0.01)
        assert_allclose(own["sd"].to_numpy().ravel(), variance[:, 0] ** 0.5, rtol=0.15)
    assert magg.sample_maps(model, bags.select(time=2010), 2).shape == (2, 36, 36)
    draws = magg.sample_maps(model, bags, 1500, conserve=False, noise=False)
    assert draws.dims == ("draw", "time", "y", "x")
    for row, column in (3, 4), (20, 31):
        own = draws.isel(y=row, x=column)
        X = np.array([[field[row, column], own.x, own.y, year] for year, field in fields.items()])
        covariance = model.predict_f(X, full_cov=True)[1][0].numpy()
        change = np.array([-1, 1]) @ covariance @ [-1, 1]
        assert change < 0.8 * np.trace(covariance)
        assert float(own.diff("time").var()) == pytest.approx(change, rel=0.15)
