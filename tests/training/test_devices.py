"""What a GPU needs of the traced graphs, which can be shown without one."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from tensorflow.python.framework.kernels import get_registered_kernels_for_op

import magg
from magg.training.feeds import Feed
from magg.training.natural import Stepper
from tests import zoo
from tests.zoo import eagerly

CASES = [
    (magg.MVBAgg, "own", "Gaussian"),
    (magg.MVBAgg, "primal", "KnownError", "StudentT"),
    (magg.MVBAgg, "additive", "NegativeBinomial"),
    (magg.MVBAgg, "graphs", "Binomial", "BetaBinomial"),
    (magg.VBAgg, "dual", "Poisson", "Beta"),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(case[1:]))
needs_registry = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="this TensorFlow lists no GPU kernels"
)


def without_gpu_kernel(function):
    graph = function.graph.as_graph_def()
    nodes = [*graph.node, *(node for nested in graph.library.function for node in nested.node_def)]

    def fits(kernel, node):
        pairs = ((node.attr[c.name], c.allowed_values.list.type) for c in kernel.constraint)
        typed = all(
            set(given.list.type or [given.type]) <= set(allowed) for given, allowed in pairs
        )
        return typed and kernel.device_type in ("GPU", "DEFAULT")

    return {
        (node.op, *(tf.as_dtype(a.type).name for a in node.attr.values() if a.type))
        for node in nodes
        if not any(fits(kernel, node) for kernel in get_registered_kernels_for_op(node.op).kernel)
    }


def stepper_for(case, jit=False, precision="float64"):
    model, bags = zoo.build(*case)
    model.precision = precision
    stepper = Stepper(model, Feed.of_bags(model, bags, 4 * len(case[2:]), 0, jit=jit), jit=jit)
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
@each_case
def test_every_op_has_a_gpu_kernel_and_nothing_is_retraced(case):
    stepper = stepper_for(case, precision="float32" if case in CASES[1::3] else "float64")
    assert np.isfinite([stepper.step() for _ in range(5)]).all()
    assert stepper.compiled.experimental_get_tracing_count() == 1
    assert not without_gpu_kernel(stepper.compiled.get_concrete_function(stepper._batches))
    assert not without_gpu_kernel(stepper.model.predictor().compiled.get_concrete_function())


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.exhaustive] * (n % 2)) for n, c in enumerate(CASES)],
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


@pytest.mark.parametrize(
    "case", [(magg.VBAgg, "dual", "Gaussian"), CASES[4]], ids=["linear", "link first"]
)
def test_single_precision_is_used_and_changes_little(case):
    double, single = stepper_for(case), stepper_for(case, precision="float32")
    with eagerly():
        first, second = (np.array([s.step() for _ in range(3)]) for s in (double, single))
    assert_allclose(first, second, rtol=1e-3)
    assert (first != second).all()


@pytest.mark.skipif(not tf.config.list_physical_devices("GPU"), reason="there is no GPU")
@each_case
def test_a_gpu_gives_the_cpus_values(case):
    found = []
    for device in ("CPU:0", "GPU:0"):
        with tf.device(device):
            stepper = stepper_for(case)
            found.append([stepper.step() for _ in range(4)])
    assert "GPU" in found[1][0].device
    assert_allclose(*found, rtol=1e-3)


@pytest.mark.slow
def test_the_example_script(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "training_script.py"))
    assert float(capsys.readouterr().out.split()[-1]) < 0.1
