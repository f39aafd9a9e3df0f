"""Random fields of one length each, whose values at any place need no memory of the others.

A field is a sum of bumps on a square lattice. Each bump's normal draws are a row of a small pool,
which is chosen, with a sign, by a hash of the bump's place.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..covariances.lattice import Lattice
from ..tabular.rows import Array, hashed

# A quadratic B-spline's squared weights add up to this, on average over a step.
_SQUARES = 0.55
# So a field of length h averages out as independent patches of the area PATCH * h^2 do.
PATCH = _SQUARES**-2


def pooled(keys: Array, size: int) -> tuple[Array, Array]:
    """The row in a pool of this size, and the sign, for each of some hashes."""
    return keys // 2 % size, 1 - 2 * (keys % 2)


def splines(lattice: Lattice, length: float) -> tuple[sparse.csr_array, Array]:
    """The bumps of a field with a variance of 1: their values at the nodes [G, n], and hashes [n].

    They are placed from the origin, so that every lattice has the same field.
    """
    axes, numbers = [], []
    for origin, count in zip(lattice.origin, lattice.shape, strict=True):
        place = (origin + lattice.step * np.arange(count)) / length
        nearest = np.round(place).astype(np.int64)
        t, index = place - nearest, nearest[:, None] - nearest[0] + np.arange(3)
        weights = np.column_stack([(0.5 - t) ** 2 / 2, 0.75 - t**2, (0.5 + t) ** 2 / 2])
        entries = weights.ravel() / _SQUARES**0.5, index.ravel(), 3 * np.arange(count + 1)
        axes.append(sparse.csr_array(entries))
        numbers.append(np.arange(nearest[0] - 1, nearest[-1] + 2))
    keys = hashed(numbers[0][:, None], numbers[1]).ravel()
    return sparse.csr_array(sparse.kron(axes[0], axes[1], format="csr"), dtype=np.float32), keys


def patches(xy: Array, length: float, number: int) -> Array:
    """The hash of the square patch that holds each place. Each field's are turned another way."""
    cos, sin = np.array([np.cos(number + 1), np.sin(number + 1)]) / (PATCH**0.5 * length)
    x, y = xy.T
    return hashed(*np.floor([cos * x + sin * y, cos * y - sin * x]).astype(np.int64))
