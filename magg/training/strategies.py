"""Devices, and replicas of the step on several of them.

The variables are never mirrored. Each process keeps one copy, which its replicas read, and updates
it with sums over all replicas. So a model need not be built in a strategy's scope.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import tensorflow as tf

from ..backend.copies import copied
from ..backend.devices import current_device, gpus
from ..errors import InputError
from ..protocols.fitting import Variational

_PATIENCE = 600  # seconds for which a worker may be silent


def grow_gpu_memory() -> None:
    """Have TensorFlow take a GPU's memory as it needs it, and not all at once.

    Call this before building a model. With no GPU it does nothing. The command line needs none.

    Examples:
        >>> import magg
        >>> magg.grow_gpu_memory()
    """
    for gpu in gpus():
        tf.config.experimental.set_memory_growth(gpu, True)


def strategy_for(given: str | tf.distribute.Strategy) -> tf.distribute.Strategy | None:
    """A `tf.distribute` strategy, from itself or from its name."""
    if isinstance(given, tf.distribute.Strategy):
        return given
    if given not in ("single", "mirrored", "multi-worker"):
        raise InputError(f'strategy is {given!r}. Use "single", "mirrored" or "multi-worker".')
    if given != "multi-worker":
        return (
            tf.distribute.MirroredStrategy([d.name for d in _devices()])
            if given == "mirrored"
            else None
        )
    if "TF_CONFIG" not in os.environ:
        raise InputError("The multi-worker strategy needs TF_CONFIG. Set it on every worker.")
    options = tf.distribute.experimental.CommunicationOptions(timeout_seconds=_PATIENCE)
    try:
        return tf.distribute.MultiWorkerMirroredStrategy(communication_options=options)
    except RuntimeError as error:
        raise InputError(
            f"The workers cannot be joined ({error}). Make a "
            "tf.distribute.MultiWorkerMirroredStrategy() before any model, and pass that."
        ) from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"TF_CONFIG cannot be used ({error}). See docs/large-jobs.md.") from error


def _devices() -> list[tf.config.LogicalDevice]:
    return tf.config.list_logical_devices("GPU") or tf.config.list_logical_devices("CPU")


class Replicas:
    """The replicas of a fit, of which this process runs those in `local`."""

    def __init__(self, strategy: tf.distribute.Strategy | None = None) -> None:
        self.strategy, self.size, self.local = strategy, 1, [0]
        if strategy is not None:
            ids = strategy.experimental_distribute_values_from_function(
                lambda c: c.replica_id_in_sync_group
            )
            self.size = strategy.num_replicas_in_sync
            self.local = [int(i) for i in strategy.experimental_local_results(ids)]
        self.chief = 0 in self.local

    def __str__(self) -> str:
        device, _, number = current_device().partition(":")
        if device == "GPU":
            details = tf.config.experimental.get_device_details(gpus()[int(number) % len(gpus())])
            device = f"GPU {details.get('device_name', number)}"
        return f"{self.size} replicas ({device})" if self.size > 1 else f"the {device}"

    def copies(self, model: Variational) -> dict[int, Variational]:
        """Copy a model onto the device of each of this process's replicas."""
        copies = {}
        for replica, device in zip(self.local, self.strategy.extended.worker_devices, strict=True):  # type: ignore[union-attr]
            with tf.device(device):
                copies[replica] = copied(model)
        return copies

    def run(self, step: Callable[[int], Any]) -> Any:
        """Run `step(replica)` on each replica. They must all return the same."""
        if self.strategy is None:
            return step(0)
        ids = self.strategy.experimental_distribute_values_from_function(
            lambda c: c.replica_id_in_sync_group
        )
        return self.strategy.experimental_local_results(self.strategy.run(step, (ids,)))[0]

    def sum(self, values: list[tf.Tensor]) -> list[tf.Tensor]:
        """Sum some tensors over the replicas, from inside `run`, in one message."""
        if self.strategy is None:
            return values
        flat = tf.concat([tf.cast(tf.reshape(value, [-1]), tf.float64) for value in values], 0)
        # Not all_reduce, whose custom gradient would keep the graph: see `magg.backend.tracing`.
        total = tf.distribute.get_replica_context().merge_call(
            lambda strategy, each: strategy.extended.reduce_to("sum", each, each), (flat,)
        )
        parts = zip(tf.split(total, [tf.size(value) for value in values]), values, strict=True)
        return [tf.reshape(tf.cast(part, value.dtype), tf.shape(value)) for part, value in parts]

    def from_chief(self, message: bytes) -> bytes:
        """The chief's message, in every process."""
        if len(self.local) == self.size:
            return message

        def shared(values: np.ndarray) -> np.ndarray:
            tensor = tf.constant(values, tf.float64)
            return tf.function(
                lambda: self.run(lambda r: self.sum([tensor * (r == 0)])[0]), autograph=False
            )().numpy()

        length = int(shared(np.array([len(message)]))[0])
        padded = message[:length].ljust(length + 4 - length % 4, b"\0")
        return shared(np.frombuffer(padded, "<u4")).astype("<u4").tobytes()[:length]

    @contextmanager
    def naming_lost_workers(self) -> Iterator[None]:
        """Turn a broken link between workers into an error that says so."""
        try:
            yield
        except tf.errors.OpError as error:
            if len(self.local) == self.size:
                raise
            raise ConnectionError(
                "A worker was lost, or has not answered. Start all the workers again; with a "
                f"checkpoint they resume. TensorFlow said: {type(error).__name__}."
            ) from error
