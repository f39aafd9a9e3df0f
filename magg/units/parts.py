"""The three parts of a model that a user may write, taken together."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import tensorflow as tf
from gpflow import Parameter
from gpflow.functions import Function
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ..bags.scaling import Scaling
from ..kernels.marks import MARKS, in_standard_units, is_standard, parts_in, reads_standard_inputs
from ..likelihoods import ByTarget
from .functions import function_quantities, noise_quantities, standard_function, standard_likelihood
from .kernels import quantities, standard_leaf, with_leaves
from .parameters import Quantity, frame_of, held_by, set_frame, with_attributes


class Parts(NamedTuple):
    kernel: Kernel
    mean_function: Function
    likelihood: Likelihood

    @classmethod
    def of(cls, model: Any) -> Parts:
        return cls(model.kernel, model.mean_function, model.likelihood)

    def standard(self, scaling: Scaling | None) -> Parts:
        """Return views of the parts in a scaling's standard units.

        A parameter that meets its first scaling is adopted: see `Quantity.adopt`.
        """
        if scaling is None:
            return self
        leaf = partial(standard_leaf, scaling=scaling)
        kernel = with_leaves(self.kernel, scaling, leaf, scaling.scale**2)
        views = [standard_likelihood(*pair) for pair in self._likelihoods(scaling)]
        by_target = isinstance(self.likelihood, ByTarget)
        likelihood = with_attributes(self.likelihood, likelihoods=views) if by_target else views[0]
        return Parts(kernel, standard_function(self.mean_function, scaling), likelihood)

    def _likelihoods(self, scaling: Scaling) -> Iterator[tuple[Likelihood, Scaling]]:
        if not isinstance(self.likelihood, ByTarget):
            yield self.likelihood, scaling
            return
        for name in self.likelihood.targets:
            yield (
                self.likelihood[name],
                scaling.for_target(name) if name in scaling.targets else scaling,
            )

    def standard_quantities(self, scaling: Scaling) -> list[Quantity]:
        """List the parameters that are in standard units, and whose units are known."""
        found = function_quantities(self.mean_function, scaling) * is_standard(self.mean_function)
        for likelihood, own in self._likelihoods(scaling):
            found += [*noise_quantities(likelihood, own).values()] * is_standard(likelihood)

        def note(leaf: Kernel, unit: float) -> Kernel:
            if reads_standard_inputs(leaf):
                columns = scaling.of_columns(leaf.active_dims)
                found.extend(quantities(leaf, columns, unit if is_standard(leaf) else 1))
            return leaf

        with_leaves(self.kernel, scaling, note, scaling.scale**2)
        return found

    def structure(self) -> list[object]:
        """List all that a view or a summary is made from. It holds while each of those stays."""
        return [item for part in self for item in _structure(part)]

    def units_state(self) -> dict[str, list[Any]]:
        """Return what the variables stand for, which a checkpoint of them must keep."""
        marks = [[getattr(one, mark, False) for mark in MARKS] for one in self._each()]
        return {"marks": marks, "frames": [*map(frame_of, self._parameters())]}

    def restore_units(self, state: dict[str, list[Any]] | None) -> None:
        """Take up a `units_state`. With none, every variable stands for a standard value."""
        frames = state["frames"] if state else [None] * len(self._parameters())
        for parameter, frame in zip(self._parameters(), frames, strict=True):
            set_frame(parameter, frame)
        for one, marks in zip(self._each(), state["marks"], strict=True) if state else ():
            vars(one).update(zip(MARKS, marks, strict=True))
        for part in () if state else self:
            in_standard_units(part)

    def _each(self) -> list[tf.Module]:
        return [one for part in self for one in parts_in(part)]

    def _parameters(self) -> list[Parameter]:
        return [parameter for part in self for parameter in part.parameters]


def _structure(part: object) -> Iterator[object]:
    yield from (part, getattr(part, "active_dims", None), is_standard(part))
    for item in held_by(part):
        if isinstance(item, Parameter):
            yield from (item, item.transform)
        elif isinstance(item, Kernel | Function | Likelihood):
            yield from _structure(item)
