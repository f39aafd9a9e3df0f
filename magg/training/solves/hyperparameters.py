"""Hyperparameters as one vector, in which their priors are normal: of a positive one, its log."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import PriorOn
from tensorflow_probability import bijectors, distributions

from ...backend.copies import forward, value_of
from ...tabular.rows import Array

NUDGE = 1e-3  # of a coordinate, for a derivative by differences
_Module = TypeVar("_Module", bound=tf.Module)


def is_solvable(parameter: Any, *, needs_prior: bool) -> bool:
    """Whether it is free with a normal prior, or positive with a log-normal one or with none."""
    if not isinstance(parameter, Parameter):
        return False
    prior, transform = parameter.prior, cast(Any, parameter.transform)
    if prior is not None and parameter.prior_on is not PriorOn.CONSTRAINED:
        return False
    if type(prior) is distributions.Normal:
        return type(transform) is bijectors.Identity
    least, most = (np.array(forward(transform, np.float64(x))) for x in (-100, 1e4))
    is_known = type(prior) is distributions.LogNormal or (prior is None and not needs_prior)
    return bool(is_known and least.min() >= 0 and most.min() > 1e3)


class Hyperparameters:
    """The trainable ones of some parameters, as coordinates `z`. With no prior, one's log is flat.

    GPflow's parameters are slow to read and to assign. So a fit works on copies of its modules
    that read plain variables, and the parameters themselves change only at `publish`.
    """

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        values = {id(p): value_of(p) for p in parameters}
        self._trained = [p for p in parameters if p.trainable]
        self._stand_ins = values | {id(p): tf.Variable(values[id(p)]) for p in self._trained}
        self._owners = [p for p in self._trained for _ in range(p.shape.num_elements())]
        self._positions = dict[int, list[int]]()
        for position, owner in enumerate(self._owners):
            self._positions.setdefault(id(owner), []).append(position)
        self.z = np.hstack([[], *(np.ravel(values[id(p)]) for p in self._trained)])
        self.is_log = np.array(
            [type(p.prior) is not distributions.Normal for p in self._owners], bool
        )
        self.z[self.is_log] = np.log(self.z[self.is_log])
        self.modes, self.precisions = self.z.copy(), np.zeros(len(self.z))
        self._least, self._constant = np.full(len(self.z), -np.inf), 0.0
        for parameter in self._trained:
            self._read_prior(parameter)

    def _read_prior(self, parameter: Any) -> None:
        at, prior = self.positions(parameter), parameter.prior
        is_log = self.is_log[at]
        if is_log.any():
            self._least[at] = NUDGE + np.log(forward(parameter.transform, np.float64(-100)))
        if prior is not None:  # a log-normal's density is greatest below its median
            loc, sd = (np.resize(part, len(at)) for part in (prior.loc, prior.scale))
            self.modes[at], self.precisions[at] = loc - is_log * sd**2, sd**-2.0
            self._constant += np.sum(is_log * (sd**2 / 2 - loc) - np.log(sd * np.sqrt(2 * np.pi)))

    def following(self, module: _Module) -> _Module:
        """Copy a module, so that it reads the values that are assigned here."""
        return copy.deepcopy(module, dict(self._stand_ins))

    def positions(self, *parameters: Parameter) -> list[int]:
        return [i for parameter in parameters for i in self._positions.get(id(parameter), ())]

    def log_prior(self) -> float:
        return float(self._constant - self.precisions @ (self.z - self.modes) ** 2 / 2)

    def assign(self, z: Array) -> None:
        self.z = z.clip(min=self._least)
        for parameter in self._trained:
            self._stand_ins[id(parameter)].assign(self._values(parameter, self.z))

    def publish(self) -> None:
        for parameter in self._trained:
            parameter.assign(self._values(parameter, self.z))

    @contextmanager
    def nudged(self, position: int) -> Iterator[None]:
        """Raise one coordinate by a `NUDGE`, within this block."""
        parameter, nudge = self._owners[position], NUDGE * (np.arange(len(self.z)) == position)
        variable = self._stand_ins[id(parameter)]
        variable.assign(self._values(parameter, self.z + nudge))
        try:
            yield
        finally:
            variable.assign(self._values(parameter, self.z))

    def _values(self, parameter: Parameter, z: Array) -> Array:
        at = self.positions(parameter)
        return np.exp(z[at], out=z[at], where=self.is_log[at]).reshape(parameter.shape)
