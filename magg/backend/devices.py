"""The device that TensorFlow works on, and what a GPU needs to give the same result twice."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import tensorflow as tf
from tensorflow.python.framework import config as settings  # tf.config cannot switch it off again

from ..errors import InputWarning
from . import cuda

_SWITCH = threading.Lock()
_holders = 0  # of determinism that magg switched on


def gpus() -> list[tf.config.PhysicalDevice]:
    """List the GPUs that TensorFlow may use, without any that the user has hidden."""
    return tf.config.get_visible_devices("GPU")


def current_device() -> str:
    """Name the device on which an op would run now, such as "GPU:0".

    Other threads do not inherit a `tf.device`.
    """
    placed = tf.DeviceSpec.from_string(tf.negative(0.0).device)
    return f"{placed.device_type}:{placed.device_index}"


def missing_gpu() -> str:
    """What to say if CUDA's wheels are installed and no GPU is found, unless all are hidden."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if hidden or not cuda.solver_wheel() or tf.config.list_physical_devices("GPU"):
        return ""
    remedy = "Check that nvidia-smi shows a card, and import magg before TensorFlow does any work."
    if failure := cuda.preload():
        remedy = f"cuSOLVER cannot be loaded ({failure}). Install magg[gpu] again."
    return (
        f"CUDA's wheels are installed, but TensorFlow finds no GPU, so the CPU is used. {remedy} "
        'To use the CPU on purpose, set CUDA_VISIBLE_DEVICES="".'
    )


def warn_of_missing_gpu() -> None:
    if message := missing_gpu():
        warnings.warn(message, InputWarning, stacklevel=1)


@contextmanager
def deterministic() -> Iterator[None]:
    """Make a GPU add in a fixed order within this block, unless TF_DETERMINISTIC_OPS is 0.

    The switch is the whole process's, so it is put back when the last thread has finished.
    """
    global _holders
    with _SWITCH:
        wanted = bool(gpus()) and os.environ.get("TF_DETERMINISTIC_OPS") not in ("0", "false")
        if holds := wanted and (_holders > 0 or not settings.is_op_determinism_enabled()):
            _holders += 1
            settings.enable_op_determinism()
    try:
        yield
    finally:
        with _SWITCH:
            _holders -= holds
            if holds and not _holders:
                settings.disable_op_determinism()
