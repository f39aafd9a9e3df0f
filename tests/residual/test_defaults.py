"""What the residual process gives the default model, against known truths."""

from contextlib import nullcontext
from dataclasses import replace

import gpflow
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import magg
from magg.covariances.bases import Field
from magg.simulate import field
from tests.making import bags_of, blocks, checkerboard, raster, regions, voronoi


def rough(side, rng, sd=0.3):
    """As much variance at each of several lengths, down to the pixel's."""
    fields = sum(field(side, length, rng) for length in (0.7, 2, 5, 12))
    return sd * (fields + rng.standard_normal(fields.shape))


def fitted(bags, **options):
    magg.fit(model := magg.default_model(bags, **options), bags, progress=False)
    return model


def judged(maps, truth):
    """The RMSE, the coverage, and the sd over the error."""
    error = float(((maps["mean"] - truth) ** 2).mean()) ** 0.5
    held = float(((maps["lower"] <= truth) & (truth <= maps["upper"])).mean())
    return error, held, float((maps["sd"] ** 2).mean()) ** 0.5 / error


@pytest.fixture(scope="module")
def heights():
    rng = np.random.default_rng(2)
    v = field(48, 3, rng)
    truth = 5 + v + rough(48, rng)
    frame = regions(checkerboard(8, 6), blocks(truth, 6, np.mean))
    return truth, v, frame, bags_of(frame, {"v": raster(v)}, kind="mean")


def smooth():
    return gpflow.kernels.Linear(active_dims=[0]) + gpflow.kernels.Matern52(active_dims=[1, 2])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "variational"])
@pytest.mark.parametrize("kernel", [lambda: None, smooth, gpflow.kernels.RBF])
def test_any_kernel_and_either_model_has_intervals_that_hold(heights, kernel, method):
    truth, *_, bags = heights
    model = fitted(bags, kernel=kernel(), method=method)
    _, held, width = judged(magg.disaggregate(model, bags), truth)
    assert held > 0.9
    assert 0.8 < width < 1.5


@pytest.mark.slow
def test_a_model_built_by_hand_gets_it_from_fit_and_keeps_it_in_its_file(heights, tmp_path):
    truth, *_, bags = heights
    magg.fit(model := magg.AggregatedGPR(bags, smooth()), progress=False)
    maps = magg.disaggregate(model, bags)
    assert judged(maps, truth)[1] > 0.9
    magg.save(model, tmp_path / "model.magg")
    assert_allclose(magg.disaggregate(magg.load(tmp_path / "model.magg"), bags)["sd"], maps["sd"])
    # A part of the map does not learn its law again from its own few regions.
    part = magg.disaggregate(model, bags[:8], grid=maps["sd"])["sd"][:6]
    assert float(part.mean()) == pytest.approx(float(maps["sd"][:6].mean()), rel=0.15)
    model.residual = None
    assert judged(magg.disaggregate(model, bags), truth)[1] < 0.8


@pytest.mark.slow
def test_blocks_of_regions_give_the_law_that_all_of_them_give(heights, monkeypatch):
    truth, *_, bags = heights
    whole = judged(magg.disaggregate(fitted(bags), bags), truth)
    monkeypatch.setattr("magg.residual.blocks._BLOCK", 32)
    assert_allclose(judged(magg.disaggregate(fitted(bags), bags), truth), whole, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.05, 0.8])
def test_fine_observations_tell_how_much_cells_scatter(heights, rng, sd):
    """The regions are nearly the same with either noise, and only the known cells tell."""
    _, v, *_ = heights
    truth = 5 + v + 0.6 * field(48, 6, rng) + sd * rng.standard_normal(v.shape)
    known, cells = rng.permutation(48**2)[:120], np.array(checkerboard(48, 1))
    shapes, y = (
        [*checkerboard(8, 6), *cells[known]],
        [*blocks(truth, 6, np.mean), *truth.flat[known]],
    )
    bags = bags_of(regions(shapes, y), {"v": raster(v)}, kind="mean")
    maps = magg.disaggregate(fitted(bags), bags)
    assert_allclose(maps["mean"].to_numpy().flat[known], truth.flat[known], atol=1e-6)
    _, held, width = judged(maps, truth)
    assert held > 0.9
    assert 0.8 < width < 1.4


@pytest.mark.slow
def test_zones_that_hold_as_many_people_each_are_mapped_so(rng):
    zones = voronoi(400, 60, rng, useless=rng.normal(size=400))
    truth = rng.poisson(1000 * rng.gamma(50, 1 / 50, 400))
    place = zones.centroid.get_coordinates().to_numpy()
    region = ((place - place.min(axis=0)) // 10 @ [6, 1]).astype(int)
    frame = zones.assign(y=truth).dissolve(region, {"y": "sum"})
    covariate = magg.Covariate(zones, columns="useless")
    bags = magg.read_bags(frame, covariate, response="y", kind="count")
    found = magg.estimate_zones(fitted(bags), bags, zones)
    flat = zones.area * (frame["y"] / frame.area).loc[region].to_numpy()
    assert np.abs(found["mean"] - truth).sum() < 0.7 * np.abs(flat - truth).sum()
    assert np.mean((found["lower"] <= truth) & (truth <= found["upper"])) > 0.88


@pytest.mark.slow
def test_hundreds_of_classes_do_better_than_a_flat_map(rng):
    """Four kinds of ground, whose rates differ 250-fold, each under 50 codes."""
    ground = np.digitize(field(72, 3, rng) + 0.7 * field(72, 12, rng), [0, 0.8, 1.5])
    codes = 50 * ground + rng.integers(50, size=ground.shape)
    truth = rng.poisson(np.exp(np.array([0, 1, 4, 5.5])[ground] + 0.3 * field(72, 10, rng)))
    classes = magg.Covariate(raster(codes), "cover", categorical=True)
    bags = bags_of(regions(checkerboard(8, 9), y := blocks(truth, 9)), classes)
    magg.fit(model := magg.default_model(bags), bags, steps=300, progress=False)
    flat = np.kron(y.reshape(8, 8), np.ones((9, 9))) / 81
    assert (
        abs(magg.disaggregate(model, bags)["mean"] - truth).sum() < 0.95 * abs(flat - truth).sum()
    )


def dated(rng, slopes):
    height, lasting = field(36, 2, rng) + field(36, 8, rng), field(36, 10, rng)
    truth = np.array([s * height + 0.4 * lasting + rough(36, rng, 0.1) for s in slopes])
    each = (regions(checkerboard(6, 6), blocks(one, 6, np.mean)) for one in truth)
    frame = pd.concat([one.assign(day=day) for day, one in enumerate(each)])
    return truth, frame, {"height": raster(height)}


@pytest.mark.slow
def test_a_date_whose_effect_is_reversed_is_mapped_as_well_as_it_is_alone(rng):
    truth, frame, height = dated(rng, [-0.5, -0.5, 0.5, -0.5])
    bags = bags_of(frame, height, kind="mean", time="day")
    alone = bags_of(frame[frame["day"] == 2], height, kind="mean")
    together = judged(magg.disaggregate(fitted(bags), bags).sel(time=2), truth[2])
    assert together[0] < 1.1 * judged(magg.disaggregate(fitted(alone), alone), truth[2])[0]
    assert together[1] > 0.9


@pytest.mark.slow
def test_validation_names_the_one_date_that_fails(rng):
    _, frame, height = dated(rng, [-0.5, -0.5, 0.5, -0.5, -0.5, -0.5])
    bags = bags_of(frame, height, kind="mean", time="day")

    def one_slope(some):
        return magg.default_model(some, kernel=gpflow.kernels.Linear(active_dims=[0]))

    with pytest.warns(magg.InputWarning) as warned:
        check = magg.validate_split(bags, one_slope)
    failed = [str(one.message) for one in warned if "area weights" in str(one.message)]
    assert len(failed) == 1
    assert "For y at 2," in failed[0]
    assert (check.by_time["error_ratio"] > 1).tolist() == [False, False, True, False, False, False]


@pytest.mark.slow
def test_a_field_is_left_undrawn_only_where_that_changes_no_map(heights, monkeypatch):
    truth, v, *_ = heights
    frame = regions(checkerboard(8, 6), blocks(np.exp(truth - 3), 6).round())
    model = fitted(bags := bags_of(frame, {"v": raster(v)}, kind="count"))
    gapped, drawn = replace(bags, y=np.where(bags.ids == bags.ids[9], np.nan, bags.y)), []
    prior = Field.prior
    monkeypatch.setattr(Field, "prior", lambda *given: drawn.append(1) or prior(*given))
    for given, latent, fields in (bags, False, 0), (gapped, False, 1), (bags, True, 1):
        drawn.clear()
        maps = magg.disaggregate(model, given, draws=20, latent=latent)
        assert len(drawn) == fields
        with monkeypatch.context() as patch:
            patch.setattr("magg.maps.integration.replacing_fields", nullcontext)
            whole = magg.disaggregate(model, given, draws=20, latent=latent)
        assert len(drawn) == fields + 1
        for name in "mean", "sd":
            assert_allclose(maps[name], whole[name], rtol=1e-5)
