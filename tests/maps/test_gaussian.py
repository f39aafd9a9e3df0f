"""Maps, joint samples and zones of a continuous field, against exact conditioning in NumPy."""

import gpflow
import numpy as np
import pytest
from gpflow import kernels as gpk
from numpy.testing import assert_allclose

import magg
from tests.making import blocks, box, checkerboard, raster, regions
from tests.reference import condition, matern32, se

SIDE, REGION = 36, 9


class Problem:
    def __init__(self, noise, kind="mean"):
        rng = np.random.default_rng(1)
        row, column = np.indices((SIDE, SIDE))
        height = np.sin(row / 5) + 0.5 * rng.normal(size=row.shape)
        xy, h = np.column_stack([column.ravel(), row.ravel()]), height.reshape(-1, 1)
        self.K = matern32(xy, xy, 8) + se(h, h, 1.5, 0.5) + 0.05 * np.eye(SIDE**2)
        self.W = blocks(np.eye(SIDE**2).reshape(-1, SIDE, SIDE), REGION, np.mean).T
        self.y = self.W @ np.linalg.cholesky(self.K) @ rng.normal(size=SIDE**2)
        frame = regions(
            checkerboard(SIDE // REGION, REGION), self.y * (REGION**2 if kind == "total" else 1)
        )
        self.bags = magg.read_bags(frame, {"h": raster(height)}, id="id", response="y", kind=kind)
        units = magg.Scaling(np.array([0, *self.bags.means()[0, 1:]]), np.ones(3), exposure=1.0)
        kernel = (
            gpk.Matern32(lengthscales=8, active_dims=[1, 2])
            + gpk.RBF(0.5, 1.5, active_dims=[0])
            + gpk.White(0.05)
        )
        self.parts, self.options = (kernel, gpflow.likelihoods.Gaussian(noise)), {"scaling": units}
        self.model = magg.AggregatedGPR(
            self.bags, *self.parts, detail=magg.Detail(lattice=600), **self.options
        )
        _, self.mean, self.covariance = condition(self.K, self.W, self.y, noise)


@pytest.fixture(scope="module")
def noisy():
    return Problem(0.1)


@pytest.fixture(scope="module")
def sharp():
    return Problem(1e-5)


@pytest.mark.slow
def test_the_map_is_the_exact_posterior(noisy):
    maps = magg.disaggregate(noisy.model, noisy.bags, conserve=False, draws=2000, level=0.8)
    assert maps.rio.crs.to_epsg() == 3035
    assert_allclose(maps["mean"].values.ravel(), noisy.mean, atol=5e-3)
    assert_allclose(maps["sd"].values.ravel() ** 2, np.diag(noisy.covariance), rtol=0.15)
    assert_allclose(maps["sd"] ** 2 - maps["surface_sd"] ** 2, 0.05, atol=2e-3)
    assert_allclose(maps["upper"] - maps["mean"], 1.28155 * maps["sd"], rtol=1e-5)


@pytest.mark.slow
def test_coarse_cells_hold_the_covariance_between_their_pixels(noisy):
    like = raster(np.zeros((SIDE // 4, SIDE // 4)), size=4)
    maps = magg.disaggregate(noisy.model, noisy.bags, grid=like, conserve=False, draws=2000)
    A = blocks(np.eye(SIDE**2).reshape(-1, SIDE, SIDE), 4, np.mean).T
    assert_allclose(maps.x, like.x)
    assert_allclose(maps["mean"].values.ravel(), A @ noisy.mean, atol=5e-3)
    assert_allclose(maps["sd"].values.ravel() ** 2, np.diag(A @ noisy.covariance @ A.T), rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("by_term", [True, False])
def test_a_variational_map_is_its_own_predict_f(noisy, by_term):
    Z = magg.inducing_points(noisy.bags, noisy.parts[0] if by_term else None, count=30)
    model = magg.MVBAgg(*noisy.parts, Z, **noisy.options)
    model.assign_optimal_q(noisy.bags)
    found = magg.predict_pixels(model, noisy.bags, conserve=False, draws=2000)
    mean, variance = model.predict_f(found[["h", "x", "y"]].to_numpy())
    assert_allclose(found["mean"], mean[:, 0], atol=2e-3)
    assert_allclose(found["sd"] ** 2, variance[:, 0], rtol=0.15)


@pytest.mark.slow
def test_conserved_samples_are_exact_conditioning(sharp):
    samples = magg.sample_maps(sharp.model, sharp.bags, 3000).values
    assert_allclose(blocks(samples, REGION, np.mean), np.tile(sharp.y, (3000, 1)), atol=1e-9)
    flat = samples.reshape(3000, -1)
    assert_allclose(flat.mean(0), sharp.mean, atol=0.07)
    assert_allclose(np.cov(flat.T), sharp.covariance, atol=0.15 * sharp.covariance.max())
    assert flat.var(0).mean() == pytest.approx(np.diag(sharp.covariance).mean(), rel=0.03)


@pytest.mark.slow
def test_conserving_leaves_no_steps_at_borders(noisy):
    free, fixed = (
        magg.disaggregate(noisy.model, noisy.bags, conserve=c)["mean"].values for c in (False, True)
    )
    assert_allclose(blocks(fixed, REGION, np.mean), noisy.y, atol=1e-9)
    steps = np.abs(np.diff(fixed - free, axis=1))
    shifts = (noisy.y - blocks(free, REGION, np.mean)).reshape(4, 4)
    assert steps[:, REGION - 1 :: REGION].mean() < 0.3 * np.abs(np.diff(shifts, axis=1)).mean()


@pytest.mark.slow
def test_tiles_and_passes_change_nothing(noisy, monkeypatch):
    whole = magg.disaggregate(noisy.model, noisy.bags, draws=10)
    monkeypatch.setattr("magg.geometry.tiles._CELLS", 7)
    monkeypatch.setattr("magg.maps.feeding.BUDGET", 10_000)
    tiled = magg.disaggregate(noisy.model, noisy.bags, draws=10)
    assert_allclose(tiled[["mean", "sd"]].to_array(), whole[["mean", "sd"]].to_array(), atol=1e-8)


@pytest.mark.slow
def test_a_cropped_grid_is_part_of_the_whole_map():
    totals = Problem(1.0, "total")
    whole = magg.disaggregate(totals.model, totals.bags)["mean"].values
    assert_allclose(blocks(whole, REGION), totals.bags.y)
    with pytest.warns(magg.InputWarning, match="left off the map"):
        part = magg.disaggregate(
            totals.model, totals.bags, grid=raster(np.zeros((10, 50)), north=-3)
        )
    assert_allclose(part["mean"][:, :SIDE], whole[3:13])
    assert part["mean"][:, SIDE:].isnull().all()


@pytest.mark.slow
def test_zones_match_exact_conditioning(sharp):
    shapes = [
        box(4, 2, 15, 13),
        box(6, 6, 12, 12),
        box(30, 0, 42, 5),
        box(90, 90, 95, 95),
        box(0, 0, 9, 9),
    ]
    zones = regions(shapes).assign(mean="theirs")
    A = np.zeros((3, SIDE, SIDE))
    A[0, 2:13, 4:15], A[1, 6:12, 6:12], A[2, :5, 30:] = 1 / 121, 1 / 36, 1 / 30
    A = A.reshape(3, -1)
    mean, sd = A @ sharp.mean, np.sqrt(np.diag(A @ sharp.covariance @ A.T))
    found = magg.estimate_zones(
        sharp.model, sharp.bags, zones, threshold=mean[1] + sd[1], draws=2000
    )
    assert found["coverage"].tolist() == [1, 1, 0.5, 0, 1]
    assert (found["mean_input"] == "theirs").all()
    assert_allclose(found["mean"][:3], mean, atol=0.01)
    assert_allclose(found["sd"][:3], sd, rtol=0.07)
    assert_allclose(found["upper"][:3], mean + 1.96 * sd, atol=0.2 * sd.max())
    assert found["exceedance"][1] == pytest.approx(0.159, abs=0.03)
    assert found.loc[3, ["mean", "sd", "lower", "upper", "exceedance"]].isna().all()
    assert_allclose(found.loc[4, ["mean", "sd"]].astype(float), [sharp.y[0], 0], atol=1e-6)


@pytest.mark.slow
def test_draws_of_zones_are_joint(sharp):
    zones = regions([box(4, 2, 15, 13), box(6, 6, 12, 12), box(0, 0, 4, 9), box(4, 0, 9, 9)])
    A = np.zeros((4, SIDE, SIDE))
    A[0, 2:13, 4:15], A[1, 6:12, 6:12], A[2, :9, :4], A[3, :9, 4:9] = 1, 1, 1, 1
    A = A.reshape(4, -1) / A.sum(axis=(1, 2))[:, None]
    draws, covariance = (
        magg.sample_zones(sharp.model, sharp.bags, zones, 2000),
        A @ sharp.covariance @ A.T,
    )
    sd = np.sqrt(np.diag(covariance))
    assert_allclose(draws.mean(axis=0), A @ sharp.mean, atol=0.02)
    assert_allclose(np.cov(draws.T) / np.outer(sd, sd), covariance / np.outer(sd, sd), atol=0.12)
    assert_allclose(draws[:, 2:] @ [4 / 9, 5 / 9], sharp.y[0], atol=1e-6)  # two parts of a region


def test_impossible_grids_are_refused(noisy):
    cases = {
        "cell size in that unit": {"resolution": 1000},
        "limit is": {"resolution": 1e-3},
        "limit is 50,000,000,000": {"resolution": 1e-4, "lazy": True},
        "Keep one": {"resolution": 1, "grid": raster(np.ones((2, 2)))},
        "does not overlap": {"grid": raster(np.ones((2, 2)), west=900)},
        "level is 95": {"level": 95},
    }
    for message, options in cases.items():
        with pytest.raises(magg.InputError, match=message):
            magg.disaggregate(noisy.model, noisy.bags, **options)
