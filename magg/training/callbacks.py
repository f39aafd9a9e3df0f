"""Reporting the progress of a fit: to its bar, to callbacks and to TensorBoard."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

from gpflow import monitor
from tqdm.auto import tqdm

from ..errors import InputError
from ..io.paths import FilePath

Callback = Callable[..., Any]
_STILL_TO_COME = 1.25  # times the steps so far, once they pass the usual number


class Callbacks(NamedTuple):
    bar: tqdm
    functions: Sequence[Callback]
    open_ended: bool = False  # whether the fit runs until it converges, so that its end is a guess

    def tick(self, step: int) -> None:
        """Move the bar alone, which need not wait for the step's result."""
        if self.open_ended:
            self.bar.total = max(self.bar.total, round(_STILL_TO_COME * step))
        self.bar.update(step - self.bar.n)

    def notify(self, step: int, objective: float) -> None:
        self.bar.set_postfix(objective=f"{objective:.1f}", refresh=False)
        self.tick(step)
        for callback in self.functions:
            callback(step, objective=objective)


def tensorboard_monitor(model: Any, folder: FilePath) -> monitor.Monitor:
    """The objective, and the kernel's and the likelihood's parameters."""
    if find_spec("tensorboard") is None:
        raise InputError("TensorBoard is not installed. Install magg with its tensorboard extra.")
    tasks = [
        monitor.ScalarToTensorBoard(str(folder), lambda **values: values["objective"], "objective"),
        monitor.ModelToTensorBoard(str(folder), model),
    ]
    return monitor.Monitor(monitor.MonitorTaskGroup(tasks))
