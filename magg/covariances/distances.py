"""The pair-distance table: all that an isotropic kernel needs to know of two bags."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel
from scipy import sparse

from ..backend.tracing import with_gradient
from ..bags.batches import PixelRows
from ..bags.layer import Layer
from ..tabular.rows import Array
from .histogram import averaging, cubic_weights
from .lattice import Lattice
from .points import Pixels
from .terms import Planar, Term

_SPACING = 0.2  # between the logarithms of the bins' widths
_FEWEST_READ, _BLURRED_AT_ONCE = 1000, 128  # points; bags


@dataclass(frozen=True, eq=False)
class DistanceTable:
    """A histogram of the distances between the pixels of each pair of bags.

    Its bins are Gaussians about 0. The kernel is written as a sum of the same Gaussians, by a
    fixed linear map of its values, so any range costs one pass over the table and has a gradient.
    """

    lattice: Lattice
    layer: Layer
    term: Term
    table: tf.Tensor  # [J, B, B]
    probes: tf.Tensor  # [R, D]: inputs at rising distances from the first
    fit: tuple[tf.Tensor, tf.Tensor]  # [J, J] and [J, R]: their product is the linear map

    @classmethod
    def from_layer(cls, term: Term, planar: Planar, layer: Layer, side: int) -> DistanceTable:
        xy, _ = planar.split(term, layer.values)
        lattice = Lattice.over(xy, side)
        widths, distances, values = lattice.gaussians(_SPACING)
        table = lattice.pair_sums(binned(term, layer, lattice), widths)
        probes = planar.inputs(np.outer(distances * lattice.step, [1, 0]), term.width)
        left, sizes, right = np.linalg.svd(values, full_matrices=False)
        fit = tf.constant(right.T * sizes / (sizes**2 + 1e-16 * sizes[0] ** 2)), tf.constant(left.T)
        return cls(lattice, layer, term, tf.constant(table), tf.constant(probes), fit)

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        """Return Kuf.

        For many points, each bag is blurred by the kernel on the lattice, and read there.
        """
        few = max(_FEWEST_READ, 4 * len(self.layer))
        if not tf.executing_eagerly() or len(Z) < few or min(self.lattice.shape) < 4:
            return self._summed(kernel, Z)
        Z = tf.convert_to_tensor(Z)

        def gradient(upstream: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                tape.watch(Z)
                value = self._summed(kernel, Z)
            return tape.gradient(value, sources, upstream, unconnected_gradients="zero")

        sources = [Z, *kernel.trainable_variables]
        return with_gradient(tf.constant(self._read(kernel, Z.numpy())), sources, gradient)

    def _read(self, kernel: Kernel, Z: Array) -> Array:
        term, lattice = self.term._replace(kernel=kernel), self.lattice
        H, planar = binned(term, self.layer, lattice), term.planar()
        assert planar is not None
        xy, slope = planar.split(term, Z[:, list(term.dims)])
        place, ends = (xy - lattice.origin) / lattice.step, np.subtract(lattice.shape, 1)
        down, across = map(cubic_weights, place.T, map(np.arange, lattice.shape))
        index = down.indices.reshape(-1, 4, 1) * lattice.shape[1] + across.indices.reshape(-1, 1, 4)
        weights = down.data.reshape(-1, 4, 1) * across.data.reshape(-1, 1, 4) * slope[:, None, None]
        rows = weights.ravel(), index.ravel(), 16 * np.arange(len(Z) + 1)
        reading = sparse.csr_array(rows, (len(Z), lattice.size))
        K = np.empty((len(Z), H.shape[0]))
        for start in range(0, H.shape[0], _BLURRED_AT_ONCE):
            bags = slice(start, start + _BLURRED_AT_ONCE)
            blurred = lattice.convolve(partial(profile_of, term, lattice), H[bags].T)
            K[:, bags] = reading @ blurred
        off = ((place < -0.5) | (place > ends + 0.5)).any(axis=1)
        if off.any():
            K[off] = self._summed(kernel, Z[off])
        return K

    def _summed(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        H, planar = binned(self.term, self.layer, self.lattice), self.term.planar()
        assert planar is not None
        X = planar.inputs(self.lattice.nodes()[H.indices], self.term.width)
        rows = X, H.data, np.ones(len(X)), H.indptr.astype(np.int64)
        return Pixels(PixelRows(*map(tf.constant, rows))).Kuf(kernel, Z)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        return tf.linalg.diag_part(self.Kff(kernel))

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        bins = self.fit[0] @ (self.fit[1] @ kernel(self.probes, self.probes[:1]))  # [J, 1]
        count = self.table.shape[1]
        flat = tf.matmul(bins, tf.reshape(self.table, [-1, count * count]), transpose_a=True)
        return tf.reshape(flat, [count, count])


def binned(term: Term, layer: Layer, lattice: Lattice) -> sparse.csr_array:
    """Each bag's share of each node, [B, G], times the term's slope column if it has one."""
    planar = term.planar()
    assert planar is not None
    return averaging(layer) @ lattice.weights(*planar.split(term, layer.values))


def profile_of(term: Term, lattice: Lattice, distances: Array) -> Array:
    """A planar term's covariance at distances counted in lattice steps."""
    planar = term.planar()
    assert planar is not None
    X = planar.inputs(np.outer(distances * lattice.step, [1, 0]), term.width)
    return term.kernel(X, planar.inputs(np.zeros((1, 2)), term.width)).numpy()[:, 0]
