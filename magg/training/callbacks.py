"""Reporting the progress of a fit: to its bar, to callbacks and to TensorBoard."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

from gpflow import monitor
from tqdm.auto import tqdm

from ..errors import InputError

Callback = Callable[..., Any]


class Callbacks(NamedTuple):
    bar: tqdm
    functions: Sequence[Callback]

    def notify(self, step: int, objective: float) -> None:
        self.bar.set_postfix(objective=f"{objective:.1f}", refresh=False)
        self.bar.update(step - self.bar.n)
        for callback in self.functions:
            callback(step, objective=objective)


def tensorboard_monitor(model: Any, folder: Any) -> monitor.Monitor:
    """The objective, and the kernel's and the likelihood's parameters."""
    if find_spec("tensorboard") is None:
        raise InputError("TensorBoard is not installed. Install magg with its tensorboard extra.")
    tasks = [
        monitor.ScalarToTensorBoard(str(folder), lambda **told: told["objective"], "objective"),
        monitor.ModelToTensorBoard(str(folder), model),
    ]
    return monitor.Monitor(monitor.MonitorTaskGroup(tasks))
