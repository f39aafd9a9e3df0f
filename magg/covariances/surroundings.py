"""What lies around each place: some features of the pixels, blurred by a Gaussian on a lattice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import tensorflow as tf
from scipy import linalg, sparse

from ..tabular.rows import Array
from .lattice import Lattice

_MOST_VALUES = 2**23  # in one table. Beyond that its lattice is coarser
_FILL = 0.02  # the weight of each wider blur, which fills the gaps between far-apart places


@dataclass(frozen=True, eq=False)
class Surroundings:
    """A table of blurred features by place and time.

    Pixels are rows of x, y and time. What is kept is their sums at the nodes, unblurred, so that
    other pixels can later take the place of some.
    """

    blur: float  # the Gaussian's sd
    reach: float  # gaps up to about this wide are filled
    lattice: Lattice
    times: Array  # [T], rising
    sums: Array  # [T, rows, columns, 1 + J]: the area, which is about 1, and area times feature

    def __deepcopy__(self, memo: dict[int, object]) -> Surroundings:
        """Return the table itself.

        It never changes, so a kernel's copies share it, and what is worked out from it.
        """
        return self

    @classmethod
    def blank(
        cls, places: Array, blur: float, reach: float, features: int, finest: float = 0.0
    ) -> Surroundings:
        """Make a table with no pixels yet, on a lattice that suits these places [N, 3].

        Its step is never below the `finest`, which is that of the pixels that it will be given.
        """
        span = np.array([np.ptp(axis) for axis in places.T[:2]]) + 2 * reach
        times = len(pd.unique(places[:, 2]))
        coarsest = np.sqrt(span.prod() * times * (1 + features) / _MOST_VALUES)
        step = float(max(min(blur / 2, reach / 8), coarsest, finest))
        lattice = Lattice((places[0, 0], places[0, 1]), step, (2, 2))
        sums = np.zeros((0, 2, 2, 1 + features), np.float32)
        return cls(max(blur, step), reach, lattice, np.empty(0), sums)

    def with_pixels(self, places: Array, areas: Array, features: Array) -> Surroundings:
        """Return the table with some more pixels.

        They replace whatever lay at the same places and times. `features` is [N, J].
        """
        xy, margin = places[:, :2], self.reach + 2 * self.blur
        lattice = self.lattice.covering(np.array([xy.min(0) - margin, xy.max(0) + margin]))
        times = np.union1d(self.times, places[:, 2].round(9))
        sums = np.zeros((len(times), *lattice.shape, self.sums.shape[-1]), np.float32)
        corner = np.round(np.subtract(self.lattice.origin, lattice.origin) / lattice.step)
        old = (slice(int(c), int(c) + n) for c, n in zip(corner, self.lattice.shape, strict=True))
        sums[(np.searchsorted(times, self.times), *old)] = self.sums
        sheet = np.searchsorted(times, places[:, 2].round(9))
        for t in np.unique(sheet):
            pixels = slice(None) if len(times) == 1 else sheet == t
            binning = lattice.weights(xy[pixels], areas[pixels]).T
            area = binning @ np.ones(binning.shape[1])
            new = np.column_stack([area, binning @ features[pixels]]) / np.median(area[area > 0])
            sums[t].reshape(lattice.size, -1)[area > 0] = new[area > 0]
        return replace(self, lattice=lattice, times=times, sums=sums)

    @cached_property
    def _blurred(self) -> Array:
        """The blurred sums [T * nodes, 1 + J], with 0 along the lattice's rim."""
        total, blur, weight = np.zeros_like(self.sums), self.blur, 1.0
        while weight == 1 or blur <= self.reach:
            sd = blur / self.lattice.step
            down, across = (_blurring(count, sd) for count in self.lattice.shape)
            total += weight * np.einsum("ar,trcj,bc->tabj", down, self.sums, across, optimize=True)
            blur, weight = 3 * blur, _FILL * weight
        total[:, [0, -1]] = total[:, :, [0, -1]] = 0
        return total.reshape(-1, total.shape[-1])

    @cached_property
    def _tensor(self) -> tf.Tensor:
        """A graph shares one tensor, where it would hold a copy of an array for each use."""
        with tf.init_scope():
            return tf.constant(self._blurred)

    def on_host(self, places: Array) -> Array:
        """Read the blurred sums at places [N, 3], in NumPy."""
        weights = self.lattice.weights(places[:, :2], np.ones(len(places)))
        sheet = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, places[:, 2])
        index = weights.indices + np.repeat(sheet * self.lattice.size, 4)
        entries = weights.data, np.arange(len(index), dtype=np.int32), weights.indptr
        return sparse.csr_array(entries, (len(places), len(index))) @ self._blurred.take(index, 0)

    def at(self, xy: tf.Tensor, time: tf.Tensor) -> tf.Tensor:
        """The blurred sums [..., 1 + J] at places [..., 2] and the nearest times [...]."""
        (rows, columns), middles = self.lattice.shape, (self.times[1:] + self.times[:-1]) / 2
        place = (xy - np.array(self.lattice.origin)) / self.lattice.step
        place = tf.clip_by_value(place, 0, np.array([rows, columns]) - (1 + 1e-9))
        (u, v), corner = tf.unstack(place - tf.floor(place), 2, -1), tf.cast(place, tf.int64)
        sheet = tf.reduce_sum(tf.cast(time[..., None] > middles, tf.int64), axis=-1)
        first = (sheet * rows + corner[..., 0]) * columns + corner[..., 1]
        near = tf.gather(self._tensor, first[..., None] + [0, 1, columns, columns + 1])
        weights = tf.stack([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v], axis=-1)
        return tf.reduce_sum(weights[..., None] * tf.cast(near, weights.dtype), axis=-2)


def _blurring(count: int, sd: float) -> Array:
    """A Gaussian filter along one axis as a matrix, whose product is quicker than the filter."""
    reach = int(4 * sd + 0.5)
    weights = np.exp(-((np.arange(reach + 1) / sd) ** 2) / 2)
    weights /= 2 * weights.sum() - 1
    return linalg.toeplitz(np.pad(weights, (0, count))[:count].astype(np.float32))
