"""The state of a fit, kept so that the same call goes on from it."""

from __future__ import annotations

import hashlib
import io
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

from ..bags.data import BagData
from ..errors import InputError, InputWarning
from ..protocols import Model, Optimisable, Sampler, supports
from ..protocols.fitting import State, Variational
from ..storage.archive import FORMAT, Codecs, check_archive, read_archive, write_archive
from ..storage.migrations import begun_in_standard_units, restore_default_model, restore_units
from ..storage.models import ModelCodecs
from ..storage.origin import Origin, origin_of
from ..tabular.rows import Array
from .strategies import Replicas

SECONDS = 10.0  # between checkpoints, at the least


class Checkpoints:
    """Reads and writes the checkpoint of one fit. With no folder nothing is kept.

    Only the chief touches the file, and it tells the other workers what that holds.
    """

    def __init__(self, folder: PathLike[str] | str | None, cluster: Replicas) -> None:
        self.path = None if folder is None else Path(folder, "checkpoint.magg")
        self.cluster, self._written = cluster, time.monotonic()
        self._header: State = {"identity": {}, "default": None}
        content = b""
        if self.path and cluster.chief and self.path.exists():
            read_archive(self.path, Codecs())  # refuses a damaged one by its name
            content = self.path.read_bytes()
        content = cluster.from_chief(content)
        self._stored = read_archive(io.BytesIO(content), Codecs()) if content else None
        self._format = check_archive(io.BytesIO(content))["format"] if content else FORMAT

    def holds(self, part: str) -> bool | None:
        """Whether the state that is kept has this part; or None, if none is kept."""
        return part in self._stored["state"] if self._stored else None

    def restore_earlier_model(self, model: Model, bags: BagData, scale: bool) -> None:
        """Make a model the one that wrote the checkpoint, if an earlier release did."""
        self._restore_earlier_default(model, bags)
        if self._stored and begun_in_standard_units(self._format, self._stored):
            self._header["standard_units"] = True
            restore_units(model, bags, scale)

    def _restore_earlier_default(self, model: Model, bags: BagData) -> None:
        """Make a default model that of an earlier release, if that one wrote the checkpoint."""
        origin = origin_of(model)
        if not (self._stored and origin and origin.release == version("magg")):
            return
        default = self._stored.get("default")
        if (
            default
            and default["options"] == origin.options
            and default["release"] != origin.release
        ):
            for name, part in read_archive(
                io.BytesIO(default["parts"].tobytes()), ModelCodecs()
            ).items():
                setattr(model, name, part)
        elif not restore_default_model(model, bags, self._format, self._stored["identity"]):
            return
        message = (
            "The checkpoint is of an earlier default model, which goes on from it. For today's, "
            "which is safer, remove the checkpoint's folder."
        )
        warnings.warn(message, InputWarning, stacklevel=5)

    def identify(self, model: Optimisable | Sampler, bags: BagData, settings: object) -> None:
        """Note what is being fitted, once the model is prepared."""
        if self.path or self.cluster.size > 1:
            self._header["identity"] = _identity(model, bags, settings)
        if self.path and (origin := origin_of(model)):
            parts = np.frombuffer(_default_parts(model, origin), np.uint8)
            self._header["default"] = origin._asdict() | {"parts": parts}

    def start(self, fresh: State) -> State:
        """Return the state to go on from: the checkpoint's, or else the chief's `fresh` one."""
        stored = self._stored or {"identity": self._header["identity"], "state": fresh}
        if not self._stored and len(self.cluster.local) < self.cluster.size:
            message = io.BytesIO()
            write_archive(stored, message, Codecs())
            stored = read_archive(io.BytesIO(self.cluster.from_chief(message.getvalue())), Codecs())
        for part, digest in self._header["identity"].items():
            if stored["identity"].get(part) != digest:
                raise InputError(
                    f"The checkpoint in {self.path.parent} is of other {part}. Give another "
                    "folder, or remove that one to start afresh."
                    if self.path
                    else f"This worker has other {part} than the chief. Give all the same."
                )
        return stored["state"]

    def keep(self, state: Callable[[], State], *, now: bool = False) -> None:
        if self.path and self.cluster.chief and (now or time.monotonic() > self._written + SECONDS):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            write_archive(self._header | {"state": state()}, self.path, Codecs())
            self._written = time.monotonic()


def _default_parts(model: object, origin: Origin) -> bytes:
    """Store all that magg chose for a default model, so that no later release has to rebuild it."""
    names = ["kernel", "scaling"]
    names += (
        ["inducing_variable", "q_mu", "q_sqrt", "placed"] if supports(model, Variational) else []
    )
    names += ["likelihood"] if origin.with_likelihood else []
    write_archive(
        {name: getattr(model, name) for name in names}, file := io.BytesIO(), ModelCodecs()
    )
    return file.getvalue()


def _identity(model: Optimisable | Sampler, bags: BagData, settings: object) -> dict[str, str]:
    """Digests of all that a fit depends on, but for what it changes."""
    layers = [a for k in bags.layers.values() for a in (k.values, k.weights, k.offsets)]
    known = [k for k in (bags.trials, bags.standard_error) if k is not None]
    parts = [type(model).__name__, *model.checkpoint_settings()]
    parameters = gpflow.utilities.parameter_dict(model) if supports(model, Optimisable) else {}
    for path, p in parameters.items():
        fixed = not p.trainable and not path.startswith((".inducing", ".q_"))
        prior = getattr(p, "prior", None)  # a network's weights have none
        parts += [path, p.shape, p.trainable, type(prior).__name__, p.numpy() if fixed else None]
    return {
        "data": _digest(
            [bags.columns, [*bags.kinds.values()], bags.y, bags.exposure, *known, *layers]
        ),
        "models or kernels": _digest(parts),
        "training settings": _digest([settings]),
    }


def _digest(parts: list[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:  # single precision, so that another machine's rounding changes nothing
        array = isinstance(part, np.ndarray)
        digest.update(part.astype("<f4").tobytes() if array else repr(part).encode())
    return digest.hexdigest()


def values_of(variables: Sequence[tf.Variable]) -> list[Array]:
    return [np.array(variable) for variable in variables]


def assign(
    variables: Sequence[tf.Variable], values: Iterable[Array | tf.Tensor | tf.Variable]
) -> None:
    for variable, value in zip(variables, values, strict=True):
        variable.assign(value)


@contextmanager
def interruptions() -> Iterator[threading.Event]:
    """Make Ctrl-C set an event, so that the step in hand is finished.

    A second one stops at once.
    """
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
