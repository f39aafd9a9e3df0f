"""CUDA as pip installs it. Nothing here imports TensorFlow."""

import ctypes
import sys
from functools import cache
from pathlib import Path

_SOLVER = "nvidia/cusolver/lib/libcusolver.so.11"


def solver_wheel() -> Path | None:
    """The cuSOLVER library, if CUDA's wheels are installed."""
    return next((path for root in sys.path if (path := Path(root, _SOLVER)).is_file()), None)


@cache
def preload() -> str:
    """Load cuSOLVER, before TensorFlow looks for devices. Returns why that failed, if it did.

    TensorFlow 2.21 searches the other wheels but not that one, and without it registers no GPU.
    """
    try:
        if library := solver_wheel():
            ctypes.CDLL(str(library))
    except OSError as error:
        return str(error)
    return ""
