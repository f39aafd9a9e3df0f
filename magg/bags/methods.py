"""Which method of inference suits some bags. `magg check` asks too, so TensorFlow is not needed."""

from typing import Literal

import numpy as np

from .checks import MOST_EXACT
from .data import BagData
from .ragged import Array

Method = Literal["auto", "variational", "exact", "local", "max-and-smooth"]
_MOST_REGIONS, _MOST_POINTS = 1000, 1500  # that "auto" fits exactly with a dense matrix


def automatic_method(observed: BagData, *, gaussian: bool, kronecker: bool) -> Method:
    """`kronecker` if the kernel and the bags have that structure."""
    if not gaussian:
        return "variational"
    if kronecker and len(observed) <= MOST_EXACT * len(observed.by_target()):
        return "exact"
    if observed.reader is not None and set(observed.kinds) == {"mean"}:
        return "exact" if len(observed) <= _MOST_POINTS else "local"
    return "exact" if len(observed) <= _MOST_REGIONS else "variational"


def common_places(bags: BagData) -> Array | None:
    """The bags as [targets, places], if they are means at points that each have every target."""
    if not (bags.targets and bags.are_points and set(bags.kinds) == {"mean"}):
        return None
    X = bags.means()[:, :-1]
    rows = [own[np.lexsort(X[own].T)] for own in bags.by_target().values()]
    return np.array(rows) if all(np.array_equal(X[own], X[rows[0]]) for own in rows) else None
