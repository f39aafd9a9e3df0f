"""Tiles as tasks on a Dask cluster that the user started. Dask redoes those of a lost worker."""

from __future__ import annotations

import os
import pickle
import socket
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from typing import Any

from ..errors import InputError, InputWarning
from .keys import source_digest

_TO_CONNECT, _TO_ASK_AGAIN, _FOR_A_WORKER = 5, 2, 300  # seconds
_GO_ON = "Finished tiles are kept if the job has a folder, as the command line's does"
_LOADING = threading.Lock()
_LOADED: dict[str, Callable[[Any], Any]] = {}  # on a worker: its last two tasks, by name


class DaskCluster:
    def __init__(self, scheduler: Any) -> None:
        """Use a Client, which is left open; or connect to whatever a Client can."""
        try:
            import distributed
        except ImportError as error:
            raise InputError(
                "A scheduler needs Dask. Install it with pip install 'magg[cluster]', or leave "
                "scheduler out to work on this machine."
            ) from error
        self._owned, self._client = not isinstance(scheduler, distributed.Client), scheduler
        try:
            if self._owned:
                self._client = distributed.Client(
                    scheduler, timeout=_TO_CONNECT, set_as_default=False
                )
            self._address = self._client.scheduler.address
            self._count_workers()
        except Exception as error:  # Dask has many for a bad address
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({error}). Start one with dask "
                'scheduler and give its address, such as "tcp://10.0.0.5:8786"; or leave '
                "scheduler out to work on this machine."
            ) from error

    def __str__(self) -> str:
        return f"{self.threads()} threads of the Dask cluster at {self._address}"

    def close(self) -> None:
        if self._owned:
            with suppress(OSError):
                self._client.close(timeout=_TO_CONNECT)

    def threads(self) -> int:
        """Count the threads of the workers that take tasks. They may come, go and be paused."""
        if time.monotonic() > self._asked + _TO_ASK_AGAIN:
            with self._naming_failures():
                self._count_workers()
        return self._threads

    def _count_workers(self) -> None:
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        self._threads = sum(one["nthreads"] for one in workers if one["status"] == "running")
        self._paused = sum(one["status"] == "paused" for one in workers)
        self._asked = time.monotonic()

    @contextmanager
    def running(self, task: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        """Gives a function that starts the task on one tile. The task is sent only once."""
        name, futures = uuid.uuid4().hex, list[Any]()

        @cache
        def sent() -> Any:
            # Scattered data would be lost with the workers. The scheduler holds a task's argument.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                return self._client.submit(bytes, _pickled(task), key=f"magg-tables-{name}")

        def submit(tile: Any) -> Any:
            arguments = name, _installation(), sent(), pickle.dumps(tile)
            with self._naming_failures():
                future = self._client.submit(_run, *arguments, key=f"magg-tile-{uuid.uuid4()}")
            futures[:] = [*(one for one in futures if not one.done()), future]
            return future

        try:
            yield submit
        finally:
            if self._client.status == "running":
                with suppress(OSError):
                    self._client.cancel([one for one in futures if not one.done()])

    def result(self, future: Any) -> Any:
        import distributed

        alone = 0
        while True:
            with self._naming_failures(), suppress(distributed.TimeoutError):
                future.exception(timeout=_TO_ASK_AGAIN)
            if future.done():
                with self._naming_failures():
                    return future.result()
            alone = 0 if self.threads() else alone + _TO_ASK_AGAIN
            lack, remedy = "no workers", f"Start one with: dask worker {self._address}"
            if self._paused:
                lack += f" but {self._paused} that Dask has paused, as it does when memory is short"
                remedy += " --memory-limit 3GB"
            if alone == _TO_ASK_AGAIN:
                print(f"The cluster has {lack}; waiting. {remedy}", file=sys.stderr, flush=True)
            if alone >= _FOR_A_WORKER:
                raise ConnectionError(f"For {alone} s the cluster has had {lack}. {remedy}")

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        import distributed

        try:
            yield
        except distributed.KilledWorker as error:
            raise ConnectionError(
                "Several workers died on one tile, as they do when memory runs out or magg cannot "
                "be imported. Give each the same magg, and 2 GB or more with --memory-limit. "
                f"{_GO_ON}."
            ) from error
        except Exception as error:
            lost = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if not lost and self._client.status == "running":
                raise
            raise ConnectionError(
                f"The Dask scheduler at {self._address} was lost. Start it again. {_GO_ON}."
            ) from error


def _pickled(task: Any) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except (TypeError, AttributeError, ValueError, pickle.PicklingError) as error:
        raise InputError(
            f"This work cannot be sent to the cluster ({error}). Give rasters as paths and a "
            "model whose surface can be pickled, or work on this machine."
        ) from error


@cache
def _installation() -> str:
    """What the workers must share: tasks hold Python's bytecode, and tiles are of magg's code."""
    python = "{}.{}".format(*sys.version_info)
    return f"magg {version('magg')} (code {source_digest()[:8]}) on Python {python}"


def _run(name: str, wanted: str, task: bytes, tile: bytes) -> Any:
    """Run a task on one tile, on a worker."""
    where = f"the Dask worker on {socket.gethostname()}"
    if _installation() != wanted:
        raise InputError(f"This is {wanted}, and {where} has {_installation()}. Match them.")
    with _LOADING:
        if name not in _LOADED:
            os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")  # workers may share a card
            for old in list(_LOADED)[:-1]:
                del _LOADED[old]
            _LOADED[name] = pickle.loads(task)
            _warn_of_missing_gpu(where)
        loaded = _LOADED[name]
    try:
        return loaded(pickle.loads(tile))
    except InputError as error:
        raise InputError(
            f"{error} That is on {where}. Every worker needs the rasters at the same paths."
        ) from error


def _warn_of_missing_gpu(where: str) -> None:
    """Warn of a worker's idle GPU. Dask gives the warning in the process that sent the task."""
    if "tensorflow" in sys.modules:  # tasks that only read need none
        import distributed

        from ..backend.devices import missing_gpu

        if message := missing_gpu():
            distributed.warn(f"On {where}: {message}", InputWarning)
