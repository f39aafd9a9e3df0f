"""Settings for the whole process, which only the `magg` command may make, since it is its own."""

import atexit
import ctypes
import gc
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

# For glibc's mallopt: M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX.
_ALLOCATOR = {-1: 2**28, -3: 2**25, -8: 1}
_OBJECTS_BETWEEN_SWEEPS = 50_000


def prepare() -> None:
    """Set up the process, before anything large is imported.

    A script that has imported it already keeps its settings.

    Idle BLAS threads spin on the cores that TensorFlow needs. And glibc hands freed arrays back to
    the system, from which the next ones must be fetched again, page by page. Python's sweeps for
    cycles take a second in all, and find little, since arrays are freed without them.
    """
    if "numpy" in sys.modules:
        return
    gc.set_threshold(_OBJECTS_BETWEEN_SWEEPS)
    atexit.register(gc.freeze)  # spares the last sweeps
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting in _ALLOCATOR.items():
            mallopt(*setting)


def import_gpflow() -> None:
    """Spare the seconds that shape checks, sweeps and the wrapping of each op take."""
    if "gpflow" in sys.modules:
        return
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")  # GPflow's; Keras 3 would load as well
    gc.disable()
    try:
        import check_shapes

        check_shapes.set_enable_check_shapes(False)
        check_shapes.set_rewrite_docstrings("none")
        import gpflow  # noqa: F401
        import tensorflow as tf
        from tensorflow_probability import bijectors

        tf.debugging.disable_traceback_filtering()
        # Its own hash walks its arguments, four times for each parameter that is made or set.
        bijectors.Bijector.__hash__ = lambda self: hash(type(self))
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def quiet_import() -> Iterator[None]:
    """Hide what TensorFlow logs as it starts, unless that fails.

    It writes straight to the file descriptor.
    """
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    kept, failed = os.dup(2), True
    with tempfile.TemporaryFile() as log:
        os.dup2(log.fileno(), 2)
        try:
            yield
            failed = False
        finally:
            os.dup2(kept, 2)
            os.close(kept)
            if failed:
                log.seek(0)
                os.write(2, log.read())
