"""`minimum` and `maximum`."""

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import magg
from magg.kinds.bounded import Warp
from magg.simulate import field
from tests.making import bags_of, blocks, checkerboard, raster, regions

V = field(30, 2, np.random.default_rng(0))
TRUTH = np.exp(1.2 * V)


def fitted(truth, kind="mean", **bounds):
    y = blocks(truth, 5, np.mean if kind == "mean" else np.sum)
    bags = bags_of(regions(checkerboard(6, 5), y), raster(V), kind=kind, **bounds)
    kernel = gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.White(0.05)
    magg.fit(model := magg.default_model(bags, kernel=kernel), bags, progress=False)
    return model, bags


@pytest.mark.parametrize(("low", "high"), [(2, np.inf), (-np.inf, 7), (2, 7)])
def test_the_warp_its_inverse_and_its_slope_agree(low, high):
    warp, f = Warp(minimum=low, maximum=high, softness=0.8), np.linspace(0, 9, 19)
    assert_allclose(warp.forward(warp.inverse(f)), f, atol=1e-9)
    slope = (warp.inverse(f + 1e-6) - warp.inverse(f - 1e-6)) / 2e-6
    assert_allclose([warp.slope(f), warp.slope_at(warp.inverse(f))], [slope] * 2, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "kind", "bounds"),
    [
        (TRUTH, "total", {"minimum": 0}),
        (5 - TRUTH, "mean", {"maximum": 5}),
        (10 + 90 * TRUTH / (1 + TRUTH), "mean", {"minimum": 10, "maximum": 100}),
    ],
)
def test_bounds_hold_everywhere_and_the_map_adds_up(truth, kind, bounds):
    model, bags = fitted(truth, kind, **bounds)
    maps, draws = magg.disaggregate(model, bags), magg.sample_maps(model, bags, 20)
    tables = model.predict_bags(bags), model.leave_one_out()
    for found in draws, *(one[k] for one in (maps, *tables) for k in ("mean", "lower", "upper")):
        assert bags.bounds[0] <= found.min() <= found.max() <= bags.bounds[1]
    assert not np.isin(maps["mean"], bags.bounds).any()  # as it would be, if it were clipped
    how = np.mean if kind == "mean" else np.sum
    assert_allclose(blocks(maps["mean"], 5, how), bags.y, rtol=1e-6)
    assert_allclose(blocks(draws, 5, how), np.tile(bags.y, (20, 1)), rtol=1e-6)
    assert np.corrcoef(maps["mean"].data.ravel(), truth.ravel())[0, 1] > 0.9


@pytest.mark.slow
def test_the_variational_model_keeps_a_bound_for_one_of_two_targets():
    frame = regions(checkerboard(6, 5), blocks(TRUTH, 5, np.mean))
    frame = frame.assign(z=blocks(V, 5, np.mean))
    bags = bags_of(frame, raster(V), response=["y", "z"], kind="mean", minimum={"y": 0})
    magg.fit(
        model := magg.default_model(bags, method="variational"), bags, steps=15, progress=False
    )
    maps = magg.disaggregate(model, bags, draws=20)
    assert maps["lower"].sel(target="y").min() >= 0 > maps["mean"].sel(target="z").min()
    assert_allclose(blocks(maps["mean"], 5, np.mean), frame[["y", "z"]].T, atol=1e-5)


@pytest.mark.slow
def test_points_keep_a_bound_and_their_standard_errors_keep_their_size(rng):
    x = rng.uniform(0, 10, 80)
    table = pd.DataFrame({"x": x, "y": 0.0, "v": np.exp(x - 7), "error": 0.01 * np.exp(x - 7)})
    table.loc[0, ["x", "v", "error"]] = 9, 12, 5  # far off, and it says so
    bags = magg.read_points(table, response="v", standard_error="error", minimum=0)
    magg.fit(model := magg.default_model(bags), progress=False)
    found = model.predict_bags(bags, noise=False)
    assert found["lower"].min() >= 0
    nearest = 0.01 * bags.y.std()  # a value on the bound would need an infinite f
    assert_allclose(found["mean"], np.maximum(np.exp(table["x"] - 7), nearest), rtol=0.05)


@pytest.mark.slow
def test_a_negative_map_of_a_positive_quantity_names_minimum():
    model, bags = fitted(TRUTH)
    with pytest.warns(magg.InputWarning, match="minimum = 0"):
        assert magg.disaggregate(model, bags)["mean"].min() < 0
    assert any("minimum = 0" in caution for caution in magg.cautions(model, bags))
    with pytest.raises(magg.InputError, match="fitted with none"):
        model.predict_bags(bags.with_bounds(0, None))


def test_the_density_is_that_of_a_warped_normal():
    bags = magg.BagData.from_arrays([[0.0], [9.0], [19.0]], [0.2, 1, 4], minimum=0)
    model = magg.default_model(bags, kernel=gpflow.kernels.RBF(0.7, 0.01))
    units, new = model.scaling, magg.BagData.from_arrays([[50.0]], [0.5])
    softness, sd = np.std(bags.y), np.sqrt(0.7 + 0.003 * units.scale**2)

    def below(y):
        return stats.norm.cdf(softness * np.log(np.expm1(y / softness)), units.shift, sd)

    expected = np.log((below(0.5 + 1e-6) - below(0.5 - 1e-6)) / 2e-6)
    assert_allclose(model.predict_log_density(new), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimum": 2}, "below its minimum, 2, in: 0"),
        ({"minimum": 5, "maximum": 1}, "not below its maximum"),
        ({"minimum": "0"}, "Give a number"),
        ({"minimum": {"z": 0}}, "no response"),
        ({"minimum": 1, "kind": "total"}, "can only be 0"),
        ({"maximum": 9, "kind": "count"}, "takes no other"),
    ],
)
def test_unusable_bounds_say_why(options, message):
    with pytest.raises(magg.InputError, match=message):
        magg.BagData.from_arrays([[1, 2], [3]], [1, 3], **options)
