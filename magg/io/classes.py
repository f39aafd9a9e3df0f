"""Whether values that the user has not marked are classes or numbers."""

import warnings
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Caution, InputError, InputWarning
from ..tabular.rows import Array

UNDECIDED: Mapping[str, bool] = MappingProxyType({})
_FEW, _SEVERAL = 12, 50  # whole values. CORINE has 44 classes
_REPEATS = 4  # of each on average, or they may be few only because the pixels are
# The share of the changes between neighbours that are by 1. Land cover has about 0.15, counts of
# trees or nests 0.4 or more, and the height of flat land nearly 1.
_ORDERED, _SMOOTH = 1 / 3, 0.8
_REMEDY = "Say which it is, with categorical = true or categorical = false."


def decided_by(like: Any) -> dict[str, bool]:
    """Whether each column holds classes in a model, a store or some bags, if any are given."""
    known = getattr(like, "layout", like)
    classes = getattr(known, "classes", None) or getattr(known, "categorical", ())
    return {name: name in classes for name in getattr(known, "columns", ())}


def legends_of(like: Any) -> Mapping[str, Mapping[float, str]]:
    """The names of each column's classes there."""
    return getattr(getattr(getattr(like, "layout", like), "knowledge", None), "legends", {})


def whole_values(values: Array) -> Array:
    """The distinct values, or else enough of them to show that they are not a few whole ones."""
    first = pd.unique(values.ravel()[:: values.size // 4096 + 1])
    if len(first) <= _SEVERAL + 1:
        first = pd.unique(values.ravel())
    return first[np.isfinite(first)]


def steps_in(band: Array) -> Array:
    """How often a pixel differs from the next by 1, at all, and by the least that any does."""
    across = np.abs(np.diff(band[:: len(band) // 512 + 1]))
    down = np.abs(np.diff(band[:, :: band.shape[1] // 512 + 1], axis=0))
    steps = np.append(across[across > 0], down[down > 0])
    return np.array([(steps == 1).sum(), len(steps), (steps == steps.min(initial=np.inf)).sum()])


def are_classes(
    name: str, codes: Array, count: int, steps: Array | None = None, legend: str = ""
) -> bool:
    """Whether `count` values are classes, by their `whole_values` and any `steps_in` them.

    `legend` names what its file has that maps of classes have. Two values are the same to the
    model either way. A guess is a caution, and where there is no safe one the user is asked.
    """
    holds = f"{name!r} holds only {len(codes)} whole values"
    whole = not (codes % 1).any() and 2 < len(codes) <= min(_SEVERAL, count / _REPEATS)
    if whole and (legend or len(codes) <= _FEW):
        message = Caution(f"{holds}, which are taken for classes.", _REMEDY)
        warnings.warn(message, InputWarning, stacklevel=1)
        return True
    if legend and len(codes) > 2:
        raise InputError(f"{name!r} has {legend}, as maps of classes do. {_REMEDY}")
    if whole and steps is not None and steps[0] < _SMOOTH * steps[1] and steps[2] < steps[1]:
        if steps[0] < _ORDERED * steps[1]:
            raise InputError(f"{holds}, which may be classes or numbers. {_REMEDY}")
        message = Caution(f"{holds}, which are taken for numbers.", _REMEDY)
        warnings.warn(message, InputWarning, stacklevel=1)
    return False
