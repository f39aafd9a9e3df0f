"""Positive hyperparameters as one vector of their logs, in which their priors are normal."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import PriorOn
from tensorflow_probability import distributions

from ..tabular.rows import Array

NUDGE = 1e-3  # of a log, for a derivative by differences
_Module = TypeVar("_Module", bound=tf.Module)


def is_log_normal(parameter: Any) -> bool:
    prior = getattr(parameter, "prior", None)
    return type(prior) is distributions.LogNormal and parameter.prior_on is PriorOn.CONSTRAINED


def is_positive(parameter: Any) -> bool:
    """Whether it has no prior, and may take any value above some floor of 0 or more."""
    ends = parameter.transform.forward(np.array([-100.0, 1e4]))
    return parameter.prior is None and bool(0 <= ends[0] < 1 and ends[1] > 1e3)


class LogParameters:
    """The trainable ones of some parameters. One with no log-normal prior has a flat one.

    To read a GPflow parameter takes most of a millisecond. So a fit works on copies of its modules
    that read plain variables, and the parameters themselves change only at `publish`.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        values = {id(p): tf.convert_to_tensor(p) for p in parameters}
        self._trained = [p for p in parameters if p.trainable]
        self._stand_ins = values | {id(p): tf.Variable(values[id(p)]) for p in self._trained}
        self._owners = [p for p in self._trained for _ in range(p.shape.num_elements())]
        self.logs = np.log(np.hstack([[], *(np.ravel(values[id(p)]) for p in self._trained)]))
        self.modes, self.precisions = self.logs.copy(), np.zeros(len(self.logs))
        self._least, self._constant = np.empty(len(self.logs)), 0.0
        for parameter in self._trained:
            self._read_prior(parameter)

    def _read_prior(self, parameter: Any) -> None:
        at = self.positions(parameter)
        self._least[at] = np.log(2 * parameter.transform.forward(np.float64(-100)))
        if is_log_normal(parameter):
            loc, sd = (
                np.resize(part, len(at)) for part in (parameter.prior.loc, parameter.prior.scale)
            )
            self.modes[at], self.precisions[at] = loc - sd**2, sd**-2.0
            self._constant += np.sum(sd**2 / 2 - loc - np.log(sd * np.sqrt(2 * np.pi)))

    def following(self, module: _Module) -> _Module:
        """Copy a module, so that it reads the values that are assigned here."""
        return copy.deepcopy(module, dict(self._stand_ins))

    def positions(self, parameter: Parameter) -> list[int]:
        return [i for i, owner in enumerate(self._owners) if owner is parameter]

    def log_prior(self) -> float:
        return float(self._constant - self.precisions @ (self.logs - self.modes) ** 2 / 2)

    def assign(self, logs: Array) -> None:
        self.logs = logs.clip(min=self._least)
        for parameter in self._trained:
            self._stand_ins[id(parameter)].assign(self._values(parameter, self.logs))

    def publish(self) -> None:
        for parameter in self._trained:
            parameter.assign(self._values(parameter, self.logs))

    @contextmanager
    def nudged(self, position: int) -> Iterator[None]:
        """Raise one log by a `NUDGE`, within this block."""
        parameter, nudge = self._owners[position], NUDGE * (np.arange(len(self.logs)) == position)
        variable = self._stand_ins[id(parameter)]
        variable.assign(self._values(parameter, self.logs + nudge))
        try:
            yield
        finally:
            variable.assign(self._values(parameter, self.logs))

    def _values(self, parameter: Parameter, logs: Array) -> Array:
        return np.exp(logs[self.positions(parameter)]).reshape(parameter.shape)
