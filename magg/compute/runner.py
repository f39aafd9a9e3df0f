"""`Compute`: the threads or the Dask cluster that tiles run on."""

from __future__ import annotations

import os
import tempfile
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from . import machine
from .cluster import DaskCluster
from .keys import digest, software
from .machine import cores
from .progress import counted, progress_bar, skip
from .store import Arrays, TileStore

BYTES_OF_A_WORKER = 2e8  # for the tile that it has under way
_SHARE_FOR_WORKERS = 0.25  # of the memory. The rest is for TensorFlow, the bags and the model
_FEWEST_KEPT = 5  # tiles. Fewer are done again in seconds
_KEPT = "kept by its worker"
_ENTERED: ContextVar[tuple[Compute, ...]] = ContextVar("compute", default=())
T = TypeVar("T")


class Compute:
    """The place where `read_bags`, `disaggregate` and `estimate_zones` work, in a `with` block.

    They work tile by tile. No setting here changes a result.

    Args:
        scheduler: a Dask `Client` or cluster, or a scheduler's address, whose workers take the
            tiles. They need the same magg, and the rasters at the same paths. Default: this
            machine.
        workers: the tiles that this machine has under way at once. Default: its cores.
        memory: what to try to stay within, by having fewer under way: bytes, or a text such as
            "4 GB". Default: the machine's.
        folder: where finished tiles are kept, so that the same calls go on from them after a
            kill. Tiles of other inputs or another model are never used. Delete it afterwards.
            Workers that share it keep their tiles there, and write a Zarr store themselves.
            Default: they are not kept.
        progress: whether a stage that takes a while shows its time left.

    Examples:
        >>> with Compute(workers=8, memory="4 GB") as compute:
        ...     compute.workers  # there is memory for no more
        5
    """

    def __init__(
        self,
        scheduler: Any = None,
        *,
        workers: int | None = None,
        memory: str | float | None = None,
        folder: os.PathLike[str] | str | None = None,
        progress: bool = True,
    ) -> None:
        if workers is not None and not (workers >= 1 and workers % 1 == 0):
            raise InputError(f"workers is {workers!r}. Give 1 or more, or leave it out.")
        self.memory = machine.memory() if memory is None else machine.bytes_in(memory)
        most = max(_SHARE_FOR_WORKERS * self.memory / BYTES_OF_A_WORKER, 1)
        self.workers = int(min(workers or cores(), most))
        self.folder, self.progress = None if folder is None else Path(folder).absolute(), progress
        self._scheduler = scheduler
        self._cluster: DaskCluster | None = None

    def __enter__(self) -> Compute:
        if self._scheduler is not None and self not in _ENTERED.get():
            self._cluster = DaskCluster(self._scheduler)
        _ENTERED.set((*_ENTERED.get(), self))
        return self

    def __exit__(self, *_: Any) -> None:
        _ENTERED.set(_ENTERED.get()[:-1])
        if self._cluster and self not in _ENTERED.get():
            self._cluster.close()
            self._cluster = None

    def __repr__(self) -> str:
        return f"Compute({self._cluster or f'{self.workers} workers on this machine'})"


def current() -> Compute:
    """Return the `Compute` of the innermost `with` block, or else this machine's."""
    entered = _ENTERED.get()
    return entered[-1] if entered else Compute()


@contextmanager
def showing_progress(shown: bool) -> Iterator[None]:
    """The `current` one, with no bars meanwhile unless they are to be `shown`."""
    compute = copy(current())
    compute.progress &= shown
    token = _ENTERED.set((*_ENTERED.get(), compute))
    try:
        yield
    finally:
        _ENTERED.reset(token)


def with_progress(items: Sequence[T], label: str, unit: str) -> Iterator[T]:
    """Yield some items, under a bar if there are several and the `current` one shows bars."""
    return counted(items, label, unit, shown=current().progress and len(items) > 1)


def cluster_threads() -> int:
    """Count the threads of the current cluster's workers: 0 with no cluster."""
    return cluster.threads() if (cluster := current()._cluster) else 0


def kept_tiles(stage: str, count: int, key: Callable[[], str]) -> TileStore | None:
    """Return the store in which so many tiles outlive the job, if they do.

    The `key` is a `digest` of all that they depend on.
    """
    folder = current().folder
    if not folder or count < _FEWEST_KEPT:
        return None
    return TileStore(folder / f"{stage}-{digest(software(), key())}")


@contextmanager
def sign_of_sharing() -> Iterator[Path | None]:
    """Put a file of a new name in the `current` folder, if that has a cluster too.

    A worker that finds the file shares that folder, and has not just one of the same name.
    """
    compute = current()
    if not (compute._cluster and compute.folder):
        yield None
        return
    compute.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=compute.folder, suffix=".part") as file:
        yield Path(file.name)


@dataclass(frozen=True)
class _Keeping:
    """A task whose worker stores the result, if it can, and sends back only the `wanted` arrays."""

    task: Callable[[Any], Arrays]
    store: TileStore
    sign: Path
    wanted: Sequence[str]

    def __call__(self, numbered: tuple[int, Any]) -> Arrays:
        arrays = self.task(numbered[1])
        if not self.sign.exists():
            return arrays
        self.store.put(numbered[0], arrays)
        return {name: arrays[name] for name in self.wanted} | {_KEPT: np.empty(0)}


def each_tile(
    label: str,
    task: Callable[[T], Arrays],
    tiles: Sequence[T],
    store: TileStore | None = None,
    *,
    here: bool = False,
    wanted: Sequence[str] = (),
) -> Iterator[Arrays]:
    """Run a task on each tile, a few at once, and yield the results in order.

    A tile that is in the `store` is not done again, and the others are put there. Unless it is to
    run `here`, the task may be pickled and sent to a cluster. It must give no warnings. If
    only some arrays are `wanted` now, a worker that shares the store's folder keeps the rest there.
    """
    compute = current()
    cluster = None if here else compute._cluster
    if len(tiles) == 1 and not (cluster or store):  # in this thread, where Ctrl-C stops it at once
        yield task(tiles[0])
        return
    begun: deque[tuple[int, Any]] = deque()

    def finished() -> Arrays:
        number, job = begun.popleft()
        if isinstance(job, dict):
            skip(bar)
            return job
        arrays = cluster.result(job) if cluster else job.result()
        if store and arrays.pop(_KEPT, None) is None:
            store.put(number, arrays)
        bar.update()
        return arrays

    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(label, len(tiles), "tiles", shown=compute.progress))
        threads = min(compute.workers, len(tiles))
        keeping = None
        if cluster and wanted and store and store.is_lasting:
            sign = stack.enter_context(sign_of_sharing())
            keeping = _Keeping(task, store, sign, wanted) if sign else None
        running = cluster.running(keeping or task) if cluster else _threads(task, threads)
        submit = stack.enter_context(running)
        for number, tile in enumerate(tiles):
            job = store.get(number) if store else None
            begun.append(
                (number, submit((number, tile) if keeping else tile) if job is None else job)
            )
            while begun and len(begun) > 2 * (cluster.threads() + 1 if cluster else threads):
                yield finished()
        while begun:
            yield finished()


@contextmanager
def _threads(task: Callable[[T], Arrays], count: int) -> Iterator[Callable[[Any], Any]]:
    pool = ThreadPoolExecutor(max(count, 1))
    try:
        yield lambda tile: pool.submit(task, tile)
    finally:
        pool.shutdown(cancel_futures=True)
