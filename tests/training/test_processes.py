"""Replicas, workers on loopback, and kills. Each needs a process of its own."""

import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.training.worker import fitted

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def alone():
    return fitted()


@pytest.fixture
def start():
    started = []

    def start(*arguments, **environment):
        command = [sys.executable, "-m", "tests.training.worker", *map(str, arguments)]
        options = {"env": os.environ | environment, "cwd": Path(__file__).parents[2]}
        started.append(subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def finish(process, status=0):
    errors = process.communicate(timeout=400)[1]
    assert process.returncode == status, errors[-3000:]
    return errors


def two_workers():
    with socket.socket() as first, socket.socket() as second:
        first.bind(("127.0.0.1", 0))
        second.bind(("127.0.0.1", 0))
        cluster = {"worker": [f"127.0.0.1:{s.getsockname()[1]}" for s in (first, second)]}
    return [
        json.dumps({"cluster": cluster, "task": {"type": "worker", "index": i}}) for i in (0, 1)
    ]


@pytest.mark.parametrize(
    "strategy", ["mirrored", pytest.param("mirrored+xla", marks=pytest.mark.slow)]
)
def test_two_devices_with_3_and_2_bags_give_one_devices_fit(start, alone, tmp_path, strategy):
    finish(start(strategy, tmp_path / "found.npy"))
    assert_allclose(np.load(tmp_path / "found.npy"), alone, rtol=1e-4, atol=1e-5)


def test_a_lost_worker_is_an_error_and_two_workers_resume_to_one_devices_fit(
    start, alone, tmp_path
):
    def both(*deaths):
        return [
            start(
                "multi-worker",
                tmp_path / f"{i}.npy",
                tmp_path / f"state{i}",
                *death,
                TF_CONFIG=config,
            )
            for i, (config, death) in enumerate(zip(two_workers(), deaths, strict=True))
        ]

    chief, other = both([], ["unannounced"])
    finish(other, -signal.SIGKILL)
    assert "A worker was lost" in finish(chief, 1)
    assert (tmp_path / "state0" / "checkpoint.magg").exists()
    for process in both([], []):
        finish(process)
    assert not (tmp_path / "state1").exists()
    for i in (0, 1):
        assert_allclose(np.load(tmp_path / f"{i}.npy"), alone, rtol=1e-4, atol=1e-5)


def test_a_run_killed_between_and_during_writes_resumes_to_the_same_result(start, alone, tmp_path):
    for death in ("stepping", "writing"):
        finish(start("single", tmp_path / "none.npy", tmp_path, death), -signal.SIGKILL)
    assert (tmp_path / ".checkpoint.magg.part").exists()
    told = []
    resumed = fitted(checkpoint=tmp_path, callbacks=[lambda step, **_: told.append(step)])
    assert told == [75, 90]
    assert_allclose(resumed, alone, rtol=1e-9, atol=1e-12)
