"""What must hold of any input, on seeded random ones."""

import gpflow
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

import magg
from magg.covariances import summarise, terms_of
from tests import zoo
from tests.making import NORTH, WEST, raster, regions

pytestmark = pytest.mark.parametrize("seed", range(3))


def world(seed):
    rng = np.random.default_rng(seed)
    seeds, frame = (
        shapely.multipoints(rng.uniform(0, 12, (7, 2))),
        shapely.box(0.3, 0.2, 11.6, 11.9),
    )
    cells = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=frame)), frame
    )
    shapes = shapely.transform(
        cells[shapely.area(cells) > 0], lambda xy: xy * [1, -1] + [WEST, NORTH]
    )
    return regions(shapes, rng.uniform(0.1, 0.9, len(shapes))), rng.normal(size=(12, 12))


def mapped(frame, covariate, kind="mean", **options):
    bags = magg.read_bags(frame, covariate, id="id", response="y", kind=kind)
    kernel = gpflow.kernels.RBF(active_dims=[0]) + gpflow.kernels.RBF(active_dims=[1, 2])
    model = magg.default_model(bags, kernel=kernel)
    if isinstance(model, magg.VBAgg):
        model.place(magg.inducing_points(bags, kernel, count=5))
    else:
        model.detail = None
    return bags, model, magg.disaggregate(model, bags, draws=6, **options)


def test_weights_add_up_to_areas_on_any_grid(seed):
    frame, v = world(seed)
    bags = magg.read_bags(frame, [raster(v), raster(v, 2.7, -5, 3)], response="y", kind="total")
    for layer in [*bags.layers.values(), bags.overlay]:
        assert_allclose(layer.totals, frame.area, rtol=1e-5)


def test_splitting_pixels_and_shuffling_bags_changes_nothing(seed):
    (frame, v), found = world(seed), []
    for rows, source in (frame, raster(v)), (frame[::-1], raster(np.kron(v, np.ones((2, 2))), 0.5)):
        bags = magg.read_bags(rows, source, id="id", response="y", kind="mean")
        model = magg.default_model(bags, kernel=gpflow.kernels.RBF(active_dims=[0]))
        found.append(model.leave_one_out().sort_index())
    assert_allclose(*found, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_units_and_origins_change_a_map_by_just_that(seed):
    frame, v = world(seed)
    moved = frame.assign(y=32 + 1.8 * frame.y).set_geometry(frame.translate(5000, -300))
    first, second = (
        mapped(frame, raster(v))[2],
        mapped(moved, raster(1e4 + 50 * v, 1, 5000, -300))[2],
    )
    assert_allclose(second["mean"], 32 + 1.8 * first["mean"].to_numpy(), atol=1e-3)


def test_the_covariances_of_bags_are_positive_semidefinite(seed):
    rng, bags = np.random.default_rng(seed), zoo.bags_for("Gaussian")
    scaled = magg.Scaling.of(bags).pixels(bags)
    for kernel in (make() for make in zoo.KERNELS.values()):
        for variable in kernel.trainable_variables:
            variable.assign(rng.normal(0, 2, variable.shape))
        K = sum(
            summarise(t, scaled, magg.Detail(), pairs=True).Kff(t.kernel)
            for t in terms_of(kernel, 4)
        )
        assert np.linalg.eigvalsh(K).min() > -1e-7 * np.max(K)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "total", "mean", "proportion"])
def test_conserved_maps_add_up(seed, kind):
    frame, v = world(seed)
    bags, _, maps = mapped(frame, raster(v), kind, resolution=1.7)
    assert_allclose(maps["region_value"], bags.y, rtol=1e-6)
    if kind in ("count", "total"):
        assert float(maps["mean"].sum()) == pytest.approx(bags.y.sum())
