import numpy as np
import pandas as pd
import pytest
from gpflow import kernels as gpk
from gpflow.likelihoods import Gaussian
from numpy.testing import assert_allclose

import magg
from magg.covariances.distances import DistanceTable
from magg.simulate import field as smooth_field
from tests.making import blocks, checkerboard, raster, regions


def rmse(error):
    return np.sqrt(np.nanmean(np.square(error)))


def sales(rng, count):
    table = pd.DataFrame(rng.uniform(0, 3, (count, 2)), columns=["x", "y"])
    table["area"], table["age"] = rng.normal(100, 20, count), rng.normal(0, 1, count)
    table["slope"] = 0.1 * np.sin(table.x) * np.cos(table.y)
    return table.assign(f=table.slope * (table.area - 100) + 0.5 * table.age)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"batch_size": 100, "steps": 125}])
def test_a_known_surface_is_recovered_from_points(rng, options):
    table = sales(rng, 300).assign(price=lambda t: t.f + rng.normal(0, 0.1, 300))
    bags = magg.read_points(table, response="price", features=["area", "age"])
    model = magg.default_model(bags, varying=["area"], method="variational" if options else "auto")
    magg.fit(model, bags, progress=False, **options)
    new = sales(rng, 50)
    found = magg.coefficients(model, magg.read_points(new, like=bags))
    assert rmse(found["area_mean"].to_numpy() - new.slope) < 0.15 * new.slope.std()
    assert (
        np.abs(found["area_mean"].to_numpy() - new.slope) < 2.5 * found["area_sd"].to_numpy()
    ).mean() > 0.9
    assert_allclose(found["age_mean"], 0.5, atol=0.05)
    maps = magg.coefficient_maps(model, bags, ["area"], resolution=0.3)["mean"].sel(
        coefficient="area"
    )
    assert rmse(maps - 0.1 * np.sin(maps.x) * np.cos(maps.y)) < 0.2 * new.slope.std()


@pytest.mark.slow
@pytest.mark.slow
def test_classification(rng):
    table = sales(rng, 700)
    chance = 1 / (1 + np.exp(-3 * table.f))
    table["sold"] = 1.0 * (rng.random(700) < chance)
    bags = magg.read_points(table, response="sold", kind="proportion", features=["area", "age"])
    model = magg.default_model(bags[:600], varying=["area"])
    magg.fit(model, bags[:600], progress=False, steps=100)
    assert np.abs(model.predict_bags(bags[600:])["mean"] - chance[600:]).mean() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("family", [magg.AggregatedGPR, magg.MVBAgg, magg.VBAgg])
def test_a_known_surface_is_recovered_from_region_means(rng, family):
    v, slope = smooth_field(48, 1.5, rng), 2 + smooth_field(48, 12, rng)
    frame = regions(checkerboard(8, 6), blocks(slope * v, 6, np.mean))
    bags = magg.read_bags(frame, raster(v, name="v"), response="y", kind="mean")
    kernel = magg.kernels.VaryingCoefficients({None: None, 0: gpk.RBF(active_dims=[1, 2])})
    if family is magg.AggregatedGPR:
        model = family(bags, kernel)
        assert isinstance(model.summarised().batch.terms[-1], DistanceTable)
    else:
        model = family(kernel, Gaussian(0.1))
    magg.fit(model, bags, progress=False, steps=40)
    maps = magg.coefficient_maps(model, bags).sel(coefficient="v")
    assert rmse(maps["mean"] - slope) < 0.15
    assert 0 < maps["sd"].mean() < 0.3


@pytest.mark.slow
def test_each_target_has_its_own_surface(rng):
    v, slope = smooth_field(36, 1.5, rng), 2 + smooth_field(36, 10, rng)
    frame = regions(checkerboard(9, 4), blocks(slope * v, 4, np.mean))
    frame["few"] = (-3 * frame.y).where(frame.index % 4 == 0)
    bags = magg.read_bags(frame, raster(v, name="v"), response=["y", "few"], kind="mean")
    model = magg.default_model(bags, varying=["v"])
    magg.fit(model, bags, progress=False, steps=60)
    maps = magg.coefficient_maps(model, bags, draws=10)["mean"].sel(coefficient="v")
    assert rmse(maps.sel(target="few") / -3 - slope) < 0.35
