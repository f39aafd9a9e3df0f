"""The covariates in square blocks of a large landscape's pixels, from which surroundings come.

A sample of a region's pixels keeps its means, but not those of each neighbourhood in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..tabular.rows import Array, distinct, group_means

_HALVINGS = 2  # of a block's values at their mean, so that a function of them averages well too


class Mixture(NamedTuple):
    """A column's values in each block: its classes, or up to four means, with shares."""

    block: Array  # [M]
    value: Array  # [M]
    share: Array  # [M]


class Overview(NamedTuple):
    xy: Array  # [N, 2]: of each block, on the plane
    pixels: Array  # [N]
    columns: tuple[Mixture, ...]

    @classmethod
    def from_pixels(
        cls, block: Array, X: Array, pixels: Array, categorical: Sequence[bool]
    ) -> Overview:
        """Summarise pixels, from their blocks, numbered from 0, and their covariates, x and y."""
        total, columns = np.bincount(block, pixels), []
        for values, classes in zip(X.T, categorical, strict=False):
            values = np.ascontiguousarray(values)
            if classes:
                group, first = distinct(block, values)
                blocks, value, size = block[first], values[first], np.bincount(group, pixels)
            else:
                blocks, value, size = _halved(block, values, pixels)
            share = (size / total[blocks]).astype(np.float32)
            columns.append(Mixture(blocks.astype(np.int32), value, share))
        return cls(group_means(block, X[:, -2:], pixels), total, tuple(columns))

    @classmethod
    def joined(cls, parts: Sequence[Overview]) -> Overview:
        starts, columns = np.cumsum([0, *(len(part.xy) for part in parts)]), []
        for each in zip(*(part.columns for part in parts), strict=True):
            moved = (m._replace(block=m.block + int(s)) for m, s in zip(each, starts, strict=False))
            columns.append(Mixture(*map(np.concatenate, zip(*moved, strict=True))))
        xy, pixels = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        return cls(xy, pixels, tuple(columns))

    def mean(self, column: int, function: Callable[[Array], Array]) -> Array:
        """Average a function of one column over each block, [N]."""
        block, value, share = self.columns[column]
        return np.bincount(block, share * function(value), len(self.xy))

    def flat(self) -> list[Array]:
        """List its arrays, from which `from_flat` makes it again."""
        return [self.xy, self.pixels, *(array for column in self.columns for array in column)]

    @classmethod
    def from_flat(cls, arrays: Sequence[Array]) -> Overview:
        columns = (Mixture(*arrays[k : k + 3]) for k in range(2, len(arrays), 3))
        return cls(arrays[0], arrays[1], tuple(columns))


def _halved(block: Array, values: Array, pixels: Array) -> tuple[Array, Array, Array]:
    """The block, the mean and the size of each group."""
    group, amounts = block, values * pixels
    for halving in range(_HALVINGS + 1):
        size = np.bincount(group, pixels)
        mean = np.bincount(group, amounts) / size.clip(min=1e-300)
        if halving < _HALVINGS:
            group = 2 * group + (values > mean[group])
    held = np.flatnonzero(size)
    return held >> _HALVINGS, mean[held], size[held]
