"""Random fields of one length each, whose values at any place need no memory of the others.

A field is a sum of bumps on a square lattice. Each bump's normal draws are a row of a small pool,
which is chosen, with a sign, by a hash of the bump's place.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ..compute.machine import in_threads
from ..covariances.lattice import Lattice
from ..tabular.rows import Array, hashed

# A quadratic B-spline's squared weights add up to this, on average over a step.
_SQUARES = 0.55
# So a field of length h averages out as independent patches of the area PATCH * h^2 do.
PATCH = _SQUARES**-2


def pooled(keys: Array, size: int) -> tuple[Array, Array]:
    """The row in a pool whose size is a power of two, and the sign, for each of some hashes."""
    return (keys >> 1) & (size - 1), 1 - 2 * (keys & 1)


class Bumps:
    """The n bumps of a field with a variance of 1, at the G nodes of a lattice.

    They are placed from the origin, so that every lattice has the same field.
    """

    def __init__(self, lattice: Lattice, length: float) -> None:
        self.axes, numbers = list[sparse.csr_array](), []  # a bump is a product along these two
        for origin, count in zip(lattice.origin, lattice.shape, strict=True):
            place = (origin + lattice.step * np.arange(count)) / length
            nearest = np.round(place).astype(np.int64)
            t, index = place - nearest, nearest[:, None] - nearest[0] + np.arange(3)
            weights = np.column_stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2])
            entries = weights.ravel() / _SQUARES**0.5, index.ravel(), 3 * np.arange(count + 1)
            self.axes.append(sparse.csr_array(entries, dtype=np.float32))
            numbers.append(np.arange(nearest[0] - 1, nearest[-1] + 2))
        self.keys = hashed(numbers[0][:, None], numbers[1]).ravel()  # [n]

    @cached_property
    def values(self) -> sparse.csr_array:
        """Return their values [G, n]."""
        return sparse.csr_array(sparse.kron(*self.axes, format="csr"))


def add_fields(
    nodes: Array, fields: Sequence[tuple[Bumps, Array]], amplitude: Array | None = None
) -> None:
    """Add some fields, given as bumps and their heights [n, S], to values [G, S] at the nodes.

    They are summed along one axis and then the other, which takes a third of the products.
    """
    if not fields:
        return
    down = sparse.hstack([bumps.axes[0] for bumps, _ in fields], format="csr")
    table = nodes.reshape(down.shape[0], -1, nodes.shape[1])

    def add(columns: slice) -> None:
        rows = []
        for bumps, heights in fields:
            part = heights[:, columns].reshape(*(axis.shape[1] for axis in bumps.axes), -1)
            across = bumps.axes[1] @ part.swapaxes(0, 1).reshape(part.shape[1], -1)
            rows.append(across.reshape(len(across), len(part), -1).swapaxes(0, 1))
        values = down @ np.concatenate(rows).reshape(down.shape[1], -1)
        values = values.reshape(*table.shape[:2], -1)
        if amplitude is not None:
            values *= amplitude.reshape(*table.shape[:2], 1).astype(np.float32)
        table[..., columns] += values

    list(in_threads(add, (columns for _, columns in column_runs(nodes.shape[1]))))


def column_runs(count: int) -> list[tuple[slice, slice]]:
    """Index a table's columns a few at a time, so that no step copies all of a large one."""
    return [np.s_[:, start : start + 32] for start in range(0, count, 32)]


def patches(xy: Array, length: float, number: int) -> Array:
    """The hash of the square patch that holds each place. Each field's are turned another way."""
    cos, sin = np.array([np.cos(number + 1), np.sin(number + 1)]) / (PATCH**0.5 * length)
    x, y = xy.T
    return hashed(*np.floor([cos * x + sin * y, cos * y - sin * x]).astype(np.int64))
