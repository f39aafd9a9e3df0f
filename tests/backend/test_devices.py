"""Finding a GPU, staying on the device that was asked for, and giving the same result twice."""

import _ctypes
import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose
from tensorflow.python.framework.config import is_op_determinism_enabled

import magg
from magg.backend import cuda, devices
from magg.backend.matmul import tf32_in_force
from magg.maps.head import Head
from magg.models.exact.solvers import Kronecker
from magg.training.checkpoints import Checkpoints
from magg.training.lbfgs import maximise
from magg.training.strategies import Replicas
from tests.app.test_cli import CONFIG, ROOT, folder, magg as command  # noqa: F401  (a fixture)

CARD = tf.config.PhysicalDevice("/physical_device:GPU:0", "GPU")
ON_THE_SECOND_CPU = """
import json, pytest, tensorflow as tf
cpu, two = tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 2
tf.config.set_logical_device_configuration(cpu, two)
import magg
from magg.maps.head import Head
from tests.compute.country import lower_limits
lower_limits(pytest.MonkeyPatch())
model, bags, used = magg.simulate.example_model(), magg.simulate.example_bags(), set()
def call(*given, usual=Head.__call__, **static):
    results = usual(*given, **static)
    used.add(results[0].device[-5:])
    return results
Head.__call__ = call
with tf.device("CPU:1"):
    magg.disaggregate(model, bags, resolution=float(bags.landscape.grid.transform.a) / 2, draws=4)
    magg.estimate_zones(model, bags, bags.landscape.regions.to_frame("geometry"), draws=4)
print(json.dumps(sorted(used)))
"""


def python(code, **environment):
    line, options = [sys.executable, "-c", code], {"capture_output": True, "text": True}
    done = subprocess.run(line, cwd=ROOT, env=os.environ | environment, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def wheels(tmp_path):
    """Any shared library stands for cuSOLVER, where its wheel would put it."""
    (library := tmp_path / "site/nvidia/cusolver/lib/libcusolver.so.11").parent.mkdir(parents=True)
    shutil.copy(getattr(_ctypes, "__file__", np.core._multiarray_umath.__file__), library)
    return tmp_path / "site", library


@pytest.mark.skipif(sys.platform != "linux", reason="CUDA's wheels are for Linux")
def test_importing_magg_loads_the_wheel_that_tensorflow_does_not_search(wheels):
    code = "import sys, magg; print('tensorflow' in sys.modules, open('/proc/self/maps').read())"
    loaded = python(code, PYTHONPATH=str(wheels[0]))
    assert loaded.startswith("False") and str(wheels[1]) in loaded


@pytest.mark.slow
def test_the_command_says_when_the_wheels_are_there_and_no_gpu_is(wheels, folder, monkeypatch):  # noqa: F811
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda _: [])
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.syspath_prepend(wheels[0])
    monkeypatch.setattr("magg.app.job.render", lambda *_: "")
    (folder / "c.toml").write_text(CONFIG + "[training]\nsteps = 1")
    output = command("run", folder / "c.toml", "--out", folder / "out").output
    assert output.count("CUDA's wheels are installed, but TensorFlow finds no GPU") == 1
    wheels[1].write_text("cut short")
    monkeypatch.setattr(cuda, "preload", cuda.preload.__wrapped__)
    assert "cuSOLVER cannot be loaded" in devices.missing_gpu()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert not devices.missing_gpu()


def test_a_hidden_gpu_is_not_counted(monkeypatch):
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda _: [CARD])
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: [])
    with tf.device("CPU"), devices.deterministic():
        found = tf32_in_force(), str(Replicas()), is_op_determinism_enabled(), devices.missing_gpu()
    assert found == (False, "the CPU", False, "")


@pytest.mark.slow
def test_the_threads_of_a_map_work_on_the_callers_device():
    assert json.loads(python(ON_THE_SECOND_CPU).splitlines()[-1]) == ["CPU:1"]


@pytest.mark.slow
def test_on_a_gpu_a_fit_and_a_map_are_deterministic_and_the_switch_is_put_back(monkeypatch):
    def call(*given, usual=Head.__call__, **static):
        note()
        return usual(*given, **static)

    def note(*_, **__):
        seen.append(is_op_determinism_enabled())

    monkeypatch.setattr(devices, "gpus", lambda: [CARD])
    monkeypatch.setattr(Head, "__call__", call)
    stored = Path(__file__).parents[1] / "stored/format-2/count-bags.magg"
    model, seen = magg.default_model(bags := magg.load(stored)), []
    magg.fit(model, bags, steps=2, batch_size=8, callbacks=[note], progress=False)
    assert seen == [True]
    magg.disaggregate(model, bags, draws=4)
    assert len(seen) > 1 and all(seen) and not is_op_determinism_enabled()
    monkeypatch.setenv("TF_DETERMINISTIC_OPS", "0")
    with devices.deterministic():
        assert not is_op_determinism_enabled()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_kronecker_density_that_is_not_finite_is_nan_and_no_error(value):
    K, B, ones = tf.constant(np.full((3, 3), value)), tf.eye(2, dtype=tf.float64), np.ones(2)
    solver = Kronecker(
        K, B, tf.constant(ones), tf.ones([6, 1], tf.float64), np.arange(6).reshape(2, 3)
    )
    assert np.isnan(solver.log_density())


def test_lbfgs_steps_back_from_values_at_which_an_op_raises():
    x, silent = gpflow.Parameter(0.0), SimpleNamespace(functions=(), notify=lambda *_: None)

    def objective():  # its first step is of length 1
        checked = tf.debugging.check_numerics(tf.sqrt(0.5 - x), "as eigh does on NaN")
        return 0 * checked - (x - 0.3) ** 2

    variables, kept = x.trainable_variables, Checkpoints(None, Replicas())
    maximise(objective, variables, None, 1e-9, kept, silent)
    assert_allclose(x, 0.3, atol=1e-4)


@pytest.mark.slow
def test_the_exported_step_and_head_are_replayed_with_jax_alone(tmp_path):
    """MAGG_JAX names a Python that has JAX, which needs a later NumPy than GPflow allows."""
    if not (jax := os.environ.get("MAGG_JAX", find_spec("jax") and sys.executable)):
        pytest.skip("MAGG_JAX does not name a Python that has JAX")
    from benchmarks.export import write

    write(
        tmp_path, magg.load(Path(__file__).parents[1] / "stored/format-2/count-bags.magg"), steps=2
    )
    line = [jax, ROOT / "benchmarks/replay.py", tmp_path]
    done = subprocess.run(line, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    names = {row.split()[0] for row in done.stdout.splitlines()[2:]}
    programs = "step", "head_sums", "head_moments"
    assert names == {f"{name}_float{bits}" for name in programs for bits in (32, 64)}

    for path in set(tmp_path.iterdir()) - {kept := tmp_path / "head_sums_float64.npz"}:
        path.unlink()
    arrays = dict(np.load(kept))
    np.savez(kept, **arrays | {"result_0": 1.001 * arrays["result_0"]})
    assert "more than rounding" in subprocess.run(line, capture_output=True, text=True).stderr
