"""What a GPU needs of the traced graphs, which can be shown without one."""

import runpy
from contextlib import nullcontext
from pathlib import Path

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose

import magg
from magg.backend.matmul import product
from magg.covariances.precision import kernel_in_precision
from magg.training.feeds import Feed
from magg.training.natural import Stepper
from tests import graphs, zoo
from tests.graphs import check_for_a_gpu, needs_registry, without_gpu_kernel
from tests.zoo import eagerly

CASES = [
    (magg.MVBAgg, "own", "Gaussian"),
    (magg.MVBAgg, "primal", "KnownError", "StudentT"),
    (magg.MVBAgg, "additive", "NegativeBinomial"),
    (magg.MVBAgg, "graphs", "Binomial", "BetaBinomial"),
    (magg.VBAgg, "dual", "Poisson", "Beta"),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(case[1:]))


def stepper_for(case, jit=False, precision="float64"):
    model, bags = zoo.build(*case)
    model.precision = precision
    stepper = Stepper(model, Feed.from_bags(model, bags, 4 * len(case[2:]), 0, jit=jit), jit=jit)
    stepper.gamma.assign(0.3)
    stepper.adam.learning_rate.assign(0.05)
    return stepper


@needs_registry
def test_the_walk_finds_a_nested_op_that_a_gpu_lacks():
    inner = tf.function(lambda: tf.random.poisson([2], 3.0), autograph=False)
    outer = tf.function(lambda: tf.linalg.cholesky(tf.eye(2)) * inner(), autograph=False)
    assert [op for op, *_ in without_gpu_kernel(outer.get_concrete_function())] == [
        "RandomPoissonV2"
    ]


@needs_registry
def test_the_walk_finds_int32_sums_and_single_products_even_when_nested():
    @tf.function(autograph=False)
    def inner(rows, X):
        return tf.gather(X @ X, rows + 1)

    for dtype, pinned in (tf.int32, 1), (tf.int64, 0):
        specs = tf.TensorSpec([None], dtype), tf.TensorSpec([3, 3])
        outer = tf.function(lambda *x: inner(*x), autograph=False).get_concrete_function(*specs)
        assert len(graphs.pinned_to_the_host(outer)) == pinned
        assert len(graphs.rounded_by_tf32(outer)) == 1


@pytest.mark.slow
@needs_registry
@each_case
def test_every_op_stays_on_a_gpu_in_full_precision_and_nothing_is_retraced(case, tf32):
    stepper = stepper_for(case, precision="float32" if case in CASES[1::3] else "float64")
    assert np.isfinite([stepper.step() for _ in range(5)]).all()
    assert stepper.compiled.experimental_get_tracing_count() == 1
    check_for_a_gpu(stepper.compiled.get_concrete_function(stepper._batches))
    check_for_a_gpu(stepper.model.predictor().compiled.get_concrete_function())


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [CASES[0], *(case for case in CASES[1:])],
    ids=lambda case: "-".join(case[1:]),
)
def test_xla_gives_the_same_values(case):
    plain, compiled = stepper_for(case), stepper_for(case, jit=True)
    with eagerly():
        expected = [plain.step() for _ in range(3)]
    assert_allclose([compiled.step() for _ in range(3)], expected, rtol=1e-4)
    compiled.publish()
    model, X = compiled.model, zoo.bags_for(*case[2:]).overlay.values[::9]
    assert_allclose(model.predictor(chunk=7, jit=True)(X), model.predict_f(X), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["Gaussian", "Poisson"])
def test_xla_takes_the_batches_of_a_store(tmp_path, likelihood):
    (store := magg.BagStore(tmp_path, pixels=8)).append(zoo.bags_for(likelihood))
    found = []
    for jit in False, True:
        model = zoo.build(magg.MVBAgg, "primal", likelihood)[0]
        with nullcontext() if jit else eagerly():
            found.append(magg.fit(model, store, steps=3, batch_size=4, jit=jit, progress=False))
    assert_allclose(found[0].objective, found[1].objective, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [(magg.VBAgg, "dual", "Gaussian"), CASES[4]], ids=["linear", "link first"]
)
def test_single_precision_is_used_and_changes_little(case):
    double, single = stepper_for(case), stepper_for(case, precision="float32")
    with eagerly():
        first, second = (np.array([s.step() for _ in range(3)]) for s in (double, single))
    assert_allclose(first, second, rtol=1e-3)
    assert (first != second).all()


def test_products_and_their_gradients_keep_their_bits_under_tf32(rng, tf32):
    a, b, pull = (tf.constant(rng.normal(size=(30, 30)), tf.float32) for _ in range(3))
    with tf.GradientTape() as tape:
        tape.watch([a, b])
        found = product(a, b)
    A, B, P = (np.array(x, float) for x in (a, b, pull))
    assert np.abs(tf.matmul(a, b) - A @ B).max() > 5e-3
    assert_allclose(
        [found, *tape.gradient(found, [a, b], pull)], [A @ B, P @ B.T, A.T @ P], atol=3e-5
    )
    assert tf.config.experimental.tensor_float_32_execution_enabled()


@pytest.mark.parametrize("slope", [False, True])
def test_a_kernel_in_single_precision_is_not_rounded_by_tf32(rng, tf32, slope):
    kernel = gpflow.kernels.Matern32(lengthscales=[0.2, 0.3])
    kernel = kernel * gpflow.kernels.Linear(active_dims=[0]) if slope else kernel
    X = tf.constant(3 + rng.normal(0, 0.3, (4, 5, 2)), tf.float32)
    for inputs in [X], [X[0], X[1]]:
        expected = kernel(*(tf.cast(x, tf.float64) for x in inputs))
        assert_allclose(kernel_in_precision(kernel, *inputs), expected, atol=1e-3)


@pytest.mark.gpu
@pytest.mark.parametrize("options", [{}, {"precision": "float32"}, {"jit": True}], ids=str)
@each_case
def test_a_gpu_gives_the_cpus_values(case, options):
    found = []
    for device in ("CPU:0", "GPU:0"):
        with tf.device(device):
            stepper = stepper_for(case, **options)
            found.append([stepper.step() for _ in range(4)])
    assert "GPU" in found[1][0].device
    assert_allclose(*found, rtol=1e-3)


@pytest.mark.slow
def test_the_example_script_goes_on_from_its_checkpoint(capsys, monkeypatch, tmp_path):
    for steps in "100", "400":
        monkeypatch.setattr("sys.argv", ["script", str(tmp_path), "--steps", steps])
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / "training_script.py"))
    assert "Starting at step 100." in (printed := capsys.readouterr().out)
    assert float(printed.split()[-1]) < 3  # of an sd of 38
    assert len([*tmp_path.glob("logs/events.*")]) == 2
