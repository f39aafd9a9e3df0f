"""The compiled head: against dense NumPy, under XLA, on a GPU, and however a map is cut."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from gpflow import kernels as gpk
from numpy.testing import assert_allclose
from scipy import sparse

import magg
from magg.geometry.tiles import MapTile
from magg.kinds import KINDS, Identity, Log, Logit, Probit
from magg.kinds.bounded import Warp
from magg.maps import feeding, head
from magg.maps.averaging import Averager
from magg.protocols.expansion import Expansion, Lookup, Part
from magg.residual.bands import Normals
from magg.residual.conditioning import Draws, add_residual_process
from magg.simulate import field as smooth_field
from tests.graphs import check_for_a_gpu, needs_registry
from tests.making import blocks, checkerboard, raster, regions

STORED = Path(__file__).parents[1] / "stored" / "format-2"
CASES = {
    "count": ("count", Log(factor=2.0), 2),
    "proportion": ("proportion", Logit(), 7),
    "probit": ("proportion", Probit(floor=1e-3, factor=0.998), 0),
    "mean": ("mean", Identity(), 7),
    "bounded": ("mean", Warp(minimum=-0.5, maximum=2.0, softness=0.3), 1),
}
DRAWS, ATOMS = 9, 4


class Problem:
    """Cells of one piece, of a few in two atoms, and one that spans several tiles."""

    def __init__(self, case, jit=False):
        rng, (kind, self.link, columns) = np.random.default_rng(0), CASES[case]
        self.kind = KINDS[kind]
        cell = rng.permutation(np.concatenate([range(40), rng.integers(40, 50, 45), [50] * 55]))
        count, atom = len(cell), rng.integers(ATOMS, size=len(cell))
        X = np.arange(count, dtype=float)[:, None]
        self.tile = MapTile(
            cell, atom, X, rng.gamma(2, 1, count), rng.uniform(1, 3, count), np.empty((count, 0))
        )
        dense, given = rng.normal(size=(count, columns)), rng.normal(0, 0.2, (count, 1))
        entries = rng.random(3 * count), rng.integers(20, size=3 * count), 3 * np.arange(count + 1)
        tabled, self.leftover = sparse.csr_array(entries, (count, 20)), rng.random(count)
        tables = [rng.normal(0, 0.3, (n, 1 + DRAWS)) for n in (columns, 20)]
        self.f = given + dense @ tables[0] + tabled.toarray() @ tables[1]

        def rows(X):
            return X[:, 0].astype(int)

        parts = (
            Part(lambda X: Lookup(dense[rows(X)], 0.0, given[rows(X)]), tables[0]),
            Part(lambda X: Lookup(tabled[rows(X)], self.leftover[rows(X)]), tables[1]),
        )
        picks, loads = rng.integers(30, size=(2, count)), rng.normal(size=(2, count))
        pool = np.pad(rng.normal(0, 0.3, (30, DRAWS)), [(0, 0), (1, 0)]).astype(np.float32)
        variances = np.pad(rng.random((2, DRAWS)), [(0, 0), (1, 0)])
        self.noise, self.variance = (loads[..., None] * pool[picks]).sum(0), loads.T**2 @ variances

        def design(tile, X, mean, leftover):
            assert_allclose(mean, self.f[rows(X), 0], atol=1e-5)
            assert_allclose(leftover, self.leftover[rows(X)])
            return picks[:, rows(X)], loads[:, rows(X)]

        expansion, scatter = (
            Expansion(parts, magg.Scaling(), X[:1]),
            SimpleNamespace(design=design, law=None),
        )
        draws = Draws(expansion, scatter, pool, variances, np.empty((0, 1 + DRAWS)))
        dtype = "float32" if self.kind.linked else "float64"
        self.averager = Averager(draws, self.link, dtype, 2**40 if jit else 1)
        self.averager.rows = 16
        self.gain, self.shift = rng.uniform(0.5, 2, (2, ATOMS, 2, 1 + DRAWS))

    def found(self):
        averager, source, found = self.averager, [self.tile], {}
        found["sums"] = averager.atom_sums(averager.tiles(source, by_cell=True), ATOMS)[1]
        for pieces, means in averager.means(source):
            for n, row in enumerate(pieces.intersections.first):
                found[pieces.tile.cell[row], pieces.tile.atom[row]] = [*means[n].ravel()]
        tiles = averager.tiles(source, by_cell=True)
        for pieces, mean, variances in averager.moments(tiles, self.gain, self.shift):
            for n, row in enumerate(pieces.intersections.first):
                found[pieces.tile.cell[row], pieces.tile.atom[row]] += [mean[n]]
            found |= dict(zip(pieces.tile.cell[pieces.cells.first], variances.T, strict=True))
        return found

    def expected(self):
        cell, atom, _, weight, *_ = self.tile
        real = self.link.scattered(*map(tf.constant, (self.f, self.noise, self.variance)))
        levels = np.stack([self.link.mean(self.f.copy()), real], axis=1)
        adjusted = self.gain[atom] * levels + self.shift[atom]
        mean = adjusted[:, 0, 1:].mean(axis=1) if self.link.curved else adjusted[:, 0, 0]
        found = {"sums": np.tensordot(np.eye(ATOMS)[atom].T * weight, levels, 1)}
        for c, a in set(zip(cell, atom, strict=True)):
            own = (cell == c) & (atom == a)
            share = weight[own] / weight[own].sum()
            found[c, a] = [*np.tensordot(share, levels[own], 1).ravel(), share @ mean[own]]
        for c in set(cell):
            share = weight * (cell == c) / weight[cell == c].sum()
            smooth, real = np.tensordot(share, adjusted[..., 1:], 1)
            found[c] = np.mean((smooth - share @ mean) ** 2), np.mean((real - smooth) ** 2)
        return found

    def check(self):
        found, expected = self.found(), self.expected()
        assert found.keys() == expected.keys()
        for key, values in expected.items():
            assert_allclose(found[key], values, rtol=3e-5 if self.kind.linked else 1e-10)


@pytest.mark.parametrize("case", CASES)
def test_it_gives_dense_numpys_values(case):
    Problem(case).check()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["proportion", "bounded"])
def test_so_does_xla(case):
    (problem := Problem(case, jit=True)).check()
    assert problem.averager._head.recipe.jit


@pytest.mark.slow
@needs_registry
@pytest.mark.parametrize("case", ["count", "proportion", "bounded"])
def test_every_op_stays_on_a_gpu_in_full_precision(case, tf32):
    (problem := Problem(case)).check()
    graphs = problem.averager._head.graphs
    assert len(graphs) == 4
    for function in graphs.values():
        check_for_a_gpu(function)


@pytest.mark.gpu
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_gpu_gives_dense_numpys_values(case, jit):
    (problem := Problem(case, jit)).check()
    assert "GPU" in problem.averager._tables.rows.device
    assert problem.averager._head.recipe.jit == jit


def stored(kind):
    return [magg.load(STORED / f"{kind}-{part}.magg") for part in ("model", "bags")]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "mean"])
def test_a_map_and_its_draws_are_the_same_however_they_are_cut_and_nothing_is_retraced(
    kind, monkeypatch
):
    def drawn():
        maps = magg.disaggregate(model, bags, draws=20, resolution=2)[["mean", "sd"]].to_array()
        return [*maps, *magg.sample_maps(model, bags, 2, noise=kind == "mean", resolution=2)]

    model, bags = stored(kind)
    whole, traced = drawn(), head.compiled.cache_info().misses
    monkeypatch.setattr("magg.geometry.tiles._CELLS", 5)
    monkeypatch.setattr(feeding, "BUDGET", 50_000)
    assert_allclose(drawn(), whole, rtol=2e-5)
    assert head.compiled.cache_info().misses == traced


@pytest.mark.slow
@pytest.mark.slow
def test_the_number_of_threads_changes_nothing(tmp_path):
    code = (
        "import magg, sys; model, bags = map(magg.load, sys.argv[1:3]);"
        "magg.disaggregate(model, bags)['sd'].to_numpy().tofile(sys.argv[3])"
    )
    files = *(STORED / f"count-{part}.magg" for part in ("model", "bags")), tmp_path / "sd"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"), "5")
    subprocess.run([sys.executable, "-c", code, *files], env=os.environ | threads, check=True)
    expected = magg.disaggregate(*stored("count"))["sd"].to_numpy().ravel()
    assert_allclose(np.fromfile(files[2]), expected, rtol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["count", "mean"])
def test_a_sample_of_large_regions_conserves_as_a_whole_pass_does(rng, kind, monkeypatch):
    frame, v = regions(checkerboard(2, 72), [900, 600, 1200, 1500]), smooth_field(144, 2, rng)
    bags = magg.read_bags(frame, {"v": raster(v)}, response="y", kind=kind)
    kernel = gpk.RBF(0.1, active_dims=[0]) + gpk.Matern32(0.1, active_dims=[1, 2])
    likelihood = KINDS[kind].default_likelihood(bags)
    Z, units = magg.inducing_points(bags, kernel, count=8), magg.Scaling.of(bags)
    model = magg.MVBAgg(kernel, likelihood, Z, scaling=units)
    sampled, uneven = (
        magg.disaggregate(model, bags, draws=30),
        replace(bags, y=np.array([900.0, 40, 0, 5000])),
    )
    assert_allclose(magg.disaggregate(model, uneven, draws=30)["region_value"], uneven.y, atol=1e-8)
    monkeypatch.setattr("magg.maps.cells._FEWEST_CELLS", np.inf)
    exact, add = magg.disaggregate(model, bags, draws=30), np.sum if kind == "count" else np.mean
    assert_allclose(blocks(sampled["mean"], 72, add), bags.y, atol=1e-8)
    assert (sampled["surface_sd"] != exact["surface_sd"]).any()
    assert (abs(sampled["mean"] - exact["mean"]) <= 0.05 * exact["surface_sd"] + 1e-8).all()
    ratio = sampled["sd"] / exact["sd"]
    assert abs(ratio.mean() - 1) < 0.005
    assert ratio.std() < 0.03


def test_single_precision_does_not_round_away_a_field_far_from_zero(rng):
    y, v = 1e7 + rng.normal(0, 0.1, 4), smooth_field(12, 2, rng)
    frame = regions(checkerboard(2, 6), y)
    bags = magg.read_bags(frame, {"v": raster(v)}, response="y", kind="mean")
    kernel, maps = gpk.RBF(active_dims=[0]) + gpk.Matern32(active_dims=[1, 2]), []
    Z, units = magg.inducing_points(bags, kernel, count=8), magg.Scaling.of(bags)
    model = magg.MVBAgg(kernel, KINDS["mean"].default_likelihood(bags), Z, scaling=units)
    for model.precision in "float64", "float32":
        maps.append(magg.disaggregate(model, bags, draws=10)[["mean", "sd"]].to_array())
    assert_allclose(*maps, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_tiles_can_be_projected_while_others_are_used(monkeypatch):
    """PROJ ends the process if that is done in one of TensorFlow's threads."""
    model, bags = stored("count")
    monkeypatch.setattr("magg.geometry.tiles._CELLS", 8)
    like = magg.disaggregate(model, bags, draws=2)["mean"].rio.reproject(4326)
    maps = magg.disaggregate(model, bags, grid=like, draws=2)
    assert_allclose(maps["region_value"], bags.y)


def test_an_error_among_later_tiles_is_raised_as_it_was():
    def items():
        yield from ((n, head.HeadInput(*np.ones((10, 2)))) for n in range(5))
        raise magg.InputError("The weights fall below 0.")

    seen = []
    with pytest.raises(magg.InputError, match="weights"):
        for label, tile in feeding.prefetched(items()):
            seen += [label] * tf.is_tensor(tile.given)
    assert seen == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_tile_keeps_within_the_budget(dtype):
    for draws in 2, 200, 20_000:
        rows = feeding.rows_in_a_tile(10**9, draws, dtype)
        assert 6 * 8 * rows * draws <= feeding.BUDGET
        assert rows >= min(8192, feeding.BUDGET // (12 * 8 * draws))


def test_a_table_that_came_in_single_precision_stays_so_and_loses_nothing(rng):
    table, X = rng.normal(size=(20, 1 + DRAWS)).astype(np.float32), np.arange(20.0)[:, None]
    tabled = sparse.eye_array(20, format="csr") / 3
    part = Part(lambda X: Lookup(tabled[X[:, 0].astype(int)]), table)
    expansion, each = Expansion((part,), magg.Scaling(), X[:1]), np.arange(20)
    draws = add_residual_process(
        expansion, None, magg.BagData.from_arrays([[0.0]]), Identity(), Normals(0, DRAWS)
    )
    averager, ones = Averager(draws, Identity(), "float64", 20), np.ones(20)
    ((_, means),) = averager.means([MapTile(each, each, X, ones, ones, np.empty((20, 0)))])
    assert averager._tables.rows.dtype == tf.float32
    assert_allclose(means[:, 0], table.astype(float) / 3, rtol=1e-14)


def test_a_value_that_no_table_holds_is_still_right():
    model, bags = stored("count")
    X = np.repeat(bags.overlay.values[:1], 4, axis=0)
    X[:, bags.column_dims(bags.features)[0]] += [0, 0.01, 0.3, -0.3]
    surface = model.posterior_surface(bags, 2, np.random.default_rng(0))
    assert_allclose(surface.at(X)[0][:, 0], model.predict_f(X)[0][:, 0], atol=2e-3)


def test_tiles_are_made_where_the_smallest_floats_are_not_taken_for_0():
    """They are in TensorFlow's threads and any that those start, where a KDTree may crash."""
    tile = head.HeadInput(*[np.zeros(2)] * len(head.HeadInput._fields))
    items = ((np.nextafter(0.0, 1.0) > 0, tile) for _ in range(8))
    assert [kept for kept, _ in feeding.prefetched(items)] == [True] * 8


@pytest.mark.parametrize("error", ["Unavailable", "FailedPrecondition", "Internal", "NotFound"])
def test_a_map_goes_on_without_xla_whatever_that_raises(monkeypatch, error):
    def fail(*_):
        raise getattr(tf.errors, f"{error}Error")(None, None, "No PTX compiler")

    def compiled(function, recipe, *given, usual=head.compiled, **static):
        return fail if recipe.jit or always else usual(function, recipe, *given, **static)

    always = False
    monkeypatch.setattr(head, "compiled", compiled)
    Problem("count", jit=True).check()
    always = True
    with pytest.raises(tf.errors.OpError, match="No PTX"):
        Problem("count", jit=True).check()


def test_tiles_with_few_and_with_many_atoms_take_each_ones_gain(rng):
    """The head has fewer slots for a tile of few atoms."""
    table, X = rng.normal(size=(600, 1 + DRAWS)), np.arange(600.0)[:, None]
    rows = sparse.eye_array(600, format="csr")
    part = Part(lambda X: Lookup(rows[X[:, 0].astype(int)]), table)
    bags, normals = magg.BagData.from_arrays([[0.0]]), Normals(0, DRAWS)
    draws = add_residual_process(
        Expansion((part,), magg.Scaling(), X[:1]), None, bags, Identity(), normals
    )
    averager, ones = Averager(draws, Identity(), "float64", 600), np.ones(600)
    gain = rng.uniform(1, 2, (600, 2, 1 + DRAWS))
    for atom in 599 - np.arange(600) // 100, np.arange(600)[::-1]:
        tile = MapTile(np.arange(600), atom, X, ones, ones, np.empty((600, 0)))
        ((_, means, _),) = averager.moments(averager.tiles([tile], by_cell=True), gain, None)
        assert_allclose(means, gain[atom, 0, 0] * table[:, 0])
