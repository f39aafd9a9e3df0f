"""The state of a fit, kept so that the same call goes on from it."""

from __future__ import annotations

import hashlib
import io
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gpflow
import numpy as np

from ..bags.data import BagData
from ..errors import InputError, InputWarning
from ..protocols import Optimisable, Sampler, supports
from ..protocols.fitting import State
from ..storage.archive import FORMAT, Codecs, check_archive, read_archive, write_archive
from ..tabular.rows import Array
from .strategies import Cluster

SECONDS = 10.0  # between checkpoints, at the least
_MARK, _MARKS = "default", {1: "as first released", 2: "as released with format 2"}


class Checkpoints:
    """With no folder nothing is kept. Only the chief reads and writes, and it tells the others."""

    def __init__(self, folder: Any, identity: dict[str, str], cluster: Cluster) -> None:
        self.path = None if folder is None else Path(folder, "checkpoint.magg")
        self.identity, self.cluster, self._written = identity, cluster, time.monotonic()

    def start(self, fresh: State) -> State:
        """The state to go on from: the checkpoint's, or else the chief's `fresh` one."""
        found = {"identity": self.identity, "state": fresh}
        if self.path and self.cluster.chief and self.path.exists():
            found = read_archive(self.path, Codecs())
        if len(self.cluster.own) < self.cluster.size:
            write_archive(found, message := io.BytesIO(), Codecs())
            found = read_archive(io.BytesIO(self.cluster.from_chief(message.getvalue())), Codecs())
        for part, digest in self.identity.items():
            if part != _MARK and found["identity"].get(part) != digest:
                raise InputError(
                    f"The checkpoint in {self.path.parent} is of other {part}. Give another "
                    "folder, or remove that one to start afresh."
                    if self.path
                    else f"This worker has other {part} than the chief. Give all the same."
                )
        return found["state"]

    def keep(self, state: Callable[[], State], *, now: bool = False) -> None:
        if self.path and self.cluster.chief and (now or time.monotonic() > self._written + SECONDS):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_archive({"identity": self.identity, "state": state()}, self.path, Codecs())
            self._written = time.monotonic()


def follow_release(model: Any, bags: BagData, folder: Any, cluster: Cluster) -> dict[str, str]:
    """A default model goes on from an earlier release's checkpoint as that release's default.

    Returns the mark by which its later checkpoints are told.
    """
    path, format = Path(folder, "checkpoint.magg"), FORMAT
    if not (revert := getattr(model, "as_released", None)):
        return {}
    if cluster.chief and path.exists():
        mark = read_archive(path, Codecs())["identity"].get(_MARK)
        format = next((n for n in _MARKS if _MARKS[n] == mark), check_archive(path)["format"])
    if len(cluster.own) < cluster.size:
        format = cluster.from_chief(bytes([format]))[0]
    if format not in _MARKS or not revert(model, bags, format):
        return {}
    message = (
        f"The checkpoint in {folder} is of an earlier default model, which goes on from it. For "
        "today's, which is safer, remove that folder."
    )
    warnings.warn(message, InputWarning, stacklevel=3)
    return {_MARK: _MARKS[format]}


def identity_of(model: Optimisable | Sampler, bags: BagData, settings: Any) -> dict[str, str]:
    """Digests of all that a fit depends on, but for what it changes."""
    layers = [a for k in bags.layers.values() for a in (k.values, k.weights, k.offsets)]
    known = [k for k in (bags.trials, bags.standard_error) if k is not None]
    parts = [type(model).__name__, *model.checkpoint_settings()]
    parameters = gpflow.utilities.parameter_dict(model) if supports(model, Optimisable) else {}
    for path, p in parameters.items():
        fixed = not p.trainable and not path.startswith((".inducing", ".q_"))
        parts += [path, p.shape, p.trainable, type(p.prior).__name__, p.numpy() if fixed else None]
    return {
        "data": _digest([bags.columns, bags.kinds, bags.y, bags.exposure, *known, *layers]),
        "models or kernels": _digest(parts),
        "training settings": _digest([settings]),
    }


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:  # single precision, so that another machine's rounding changes nothing
        array = isinstance(part, np.ndarray)
        digest.update(part.astype("<f4").tobytes() if array else repr(part).encode())
    return digest.hexdigest()


def values_of(variables: Any) -> list[Array]:
    return [np.array(variable) for variable in variables]


def assign(variables: Any, values: Any) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


@contextmanager
def interruptions() -> Iterator[threading.Event]:
    """Ctrl-C sets an event, so that the step in hand is finished. A second one stops at once."""
    asked = threading.Event()
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def note(*_: Any) -> None:
        asked.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if asked.is_set():
        raise KeyboardInterrupt
