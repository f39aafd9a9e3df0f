import gc
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

CHECKED = ("test_gpflow_tools", "test_targets", "test_local", "test_sensitivity", "test_properties")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
if "PYTEST_XDIST_WORKER" in os.environ:  # workers that each take every core slow one another
    os.environ.update(OMP_NUM_THREADS="1", TF_NUM_INTRAOP_THREADS="1", TF_NUM_INTEROP_THREADS="1")
    threadpoolctl.threadpool_limits(1)


def pytest_collection_finish():
    gc.freeze()  # or every full collection sweeps all of TensorFlow's objects


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        from magg.backend.devices import gpus

        if not gpus():
            pytest.skip("there is no GPU")


def pytest_runtest_logfinish():
    gc.collect()
    gc.freeze()  # and all that the earlier tests left


@pytest.fixture(autouse=True)
def shape_checks(request):
    """GPflow's are slow. They stay on where magg is tested as a part of GPflow."""
    from check_shapes import disable_check_shapes

    kept = request.path.parent.name == "kernels" or request.path.stem in CHECKED
    with nullcontext() if kept else disable_check_shapes():
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data():
    if not Path(os.environ.get("MAGG_DATA", "unset")).is_dir():
        pytest.skip("MAGG_DATA does not name the folder of real data (see docs/benchmarks.md)")
    return Path(os.environ["MAGG_DATA"])


@pytest.fixture
def tf32(monkeypatch):
    """magg is told that TF32 is in force, and eager float32 products are rounded to match."""
    import tensorflow as tf

    def rounded(x):
        bits = np.array(x).view(np.uint32) & np.uint32(0xFFFFE000)
        return bits.view(np.float32)

    def matmul(a, b, **options):
        eager = tf.executing_eagerly() and getattr(a, "dtype", None) == tf.float32
        return usual(*(map(rounded, (a, b)) if eager else (a, b)), **options)

    usual = tf.matmul
    monkeypatch.setattr(tf, "matmul", matmul)
    for module in "magg.backend.matmul", "magg.covariances.precision":
        monkeypatch.setattr(f"{module}.tf32_in_force", lambda: True)


@pytest.fixture
def short_chains(monkeypatch):
    """The residual's law gets its shortest chain, in tests that do not judge its intervals."""
    monkeypatch.setattr("magg.residual.inference._CHAIN_TIMES_REGIONS", 0)
