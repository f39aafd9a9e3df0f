"""The models by name, and which suits some bags. `magg check` asks too, without TensorFlow."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..bags.data import BagData
from ..errors import InputError, listed
from ..kinds import KINDS
from ..tabular.rows import Array
from .model import Model

_MOST_REGIONS, _MOST_POINTS = 1000, 1500  # that "auto" fits exactly with a dense matrix
_MOST_SOLVED, _MOST_ENTRIES = 6000, 2**24  # bags or inducing values; and their product
MOST_EXACT = 5000  # bags in an exact model; or places, on the Kronecker path


BUILT_IN = ("auto", "variational", "exact", "local", "max-and-smooth")
REGISTERED: dict[str, type[Model]] = {}
_M = TypeVar("_M", bound=type[Model])


def register_model(name: str) -> Callable[[_M], _M]:
    """Add a model of your own, so that `default_model` and a config take it as a `method`.

    `magg.load` then knows the class too.

    Args:
        name: the method's.

    Returns:
        A decorator for a subclass of `magg.protocols.Model` that is built from bags alone.

    Examples:
        >>> import magg
        >>> @magg.register_model("overall-mean")
        ... class OverallMean(magg.protocols.Model):
        ...     def __init__(self, bags):
        ...         self.mean = bags.y.mean()
        >>> bags = magg.BagData.from_arrays([[1.0], [5.0]], [2.0, 4.0])
        >>> magg.default_model(bags, method="overall-mean").mean
        3.0
    """

    def register(model: _M) -> _M:
        if not (isinstance(model, type) and issubclass(model, Model)):
            raise InputError(f"{model!r} is no model. Give a subclass of magg.protocols.Model.")
        if name in BUILT_IN or REGISTERED.get(name, model).__module__ != model.__module__:
            raise InputError(f"There is a method called {name!r} already. Choose another name.")
        REGISTERED[name] = model
        return model

    if not isinstance(name, str):
        raise InputError('A model is registered by a name. Write @magg.register_model("name").')
    return register


def method_names() -> list[str]:
    return [*BUILT_IN, *REGISTERED]


def automatic_method(observed: BagData, *, gaussian: bool, kronecker: bool) -> str:
    """Choose the method for some bags.

    `kronecker` says if they and the kernel have that structure.
    """
    if not gaussian:
        return "variational"
    if kronecker and len(observed) <= MOST_EXACT * len(observed.by_target()):
        return "exact"
    if observed.is_point_data and all(KINDS[kind].pointwise for kind in observed.kinds.values()):
        return "exact" if len(observed) <= _MOST_POINTS else "local"
    return "exact" if len(observed) <= _MOST_REGIONS else "variational"


def can_be_solved(bags: int, inducing: int) -> bool:
    """Whether so many bags and inducing values are few enough to be fitted by exact solves."""
    return max(bags, inducing) <= _MOST_SOLVED and bags * inducing <= _MOST_ENTRIES


def common_places(bags: BagData) -> Array | None:
    """The bags as [targets, places], if they are means at points that each have every target."""
    if not (
        bags.targets
        and bags.one_pixel_each
        and all(KINDS[kind].pointwise for kind in bags.kinds.values())
    ):
        return None
    X = bags.means()[:, :-1]
    rows = [target[np.lexsort(X[target].T)] for target in bags.by_target().values()]
    return np.array(rows) if all(np.array_equal(X[target], X[rows[0]]) for target in rows) else None


def varying_columns(
    bags: BagData, varying: Sequence[str] | Mapping[str, Sequence[str]]
) -> dict[str, list[str]]:
    """The columns whose coefficients follow each place. A layer's name stands for its columns."""
    by_place = varying if isinstance(varying, Mapping) else {"space": varying}
    columns = {}
    for place, names in ((place, names) for place, names in by_place.items() if names):
        if place not in bags.places:
            known = f"Use one of: {listed(bags.places)}" if bags.places else "Mark x and y spatial"
            raise InputError(f"Coefficients cannot vary over {place!r}. {known}.")
        dims = bags.dims(*([names] if isinstance(names, str) else names))
        columns[place] = [bags.columns[d] for d in dict.fromkeys(dims)]
        if strays := [name for name in columns[place] if name not in bags.features]:
            raise InputError(
                f"{listed(strays)} has no slope to vary. Use one of: {listed(bags.features, 20)}."
            )
    return columns
