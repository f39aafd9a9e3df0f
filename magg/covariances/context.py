"""`Context`: the effect of a covariate's surroundings, beside that of its own pixel.

Regions show what is true of neighbourhoods. With this term to give it to, a fit need not put it
all down to each pixel, as the group mean spares the slope in a within-between regression.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from numpy.typing import ArrayLike

from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.sampling import thin
from ..bags.scaling import Scaling
from ..bags.variation import class_shares
from ..geometry.landscape import Landscape
from ..kernels.terms import named
from ..tabular.rows import Array
from .histogram import Histogram, averaging
from .surroundings import Surroundings
from .terms import Term, leaves

_MOST_DIRECTIONS, _MOST_CLASSES = 8, 24  # whose surroundings count: the largest
_OWN = 1e-5  # the weight of a pixel's own values, where that of full surroundings is 1
_FAR = 1e3  # standard units: off any table
_ROWS = 2**16


class Context(gpflow.kernels.Kernel):
    """A linear kernel on a covariate's surroundings.

    k(x, x') = variance c(x) . c(x'), where c is the average of some features around x.

    The features are a layer's main directions, or the shares of its classes. They are no columns
    of the bags: the kernel holds a table of them, and reads x, y and time. Off that table a pixel
    is taken to have surroundings like itself.
    """

    is_scaled = True  # by its `variance`

    def __init__(self, bags: BagData, units: Scaling, dims: Sequence[int], name: str) -> None:
        """Build the kernel on some columns of bags that are in these standard `units`.

        See `blur`.
        """
        place = bags.column_dims([*bags.spatial, *(bags.time[:1] if bags.time else ())])
        super().__init__(place)
        self.place = np.array(place)  # the columns of x, y and any time
        self.columns, self.units = np.array(dims), units
        named(self, name)
        self.variance = gpflow.Parameter(1.0, transform=gpflow.utilities.positive())
        self.categorical, layer = dims[0] in bags.class_dims, bags.marginal(dims)
        # Row j holds the values of the columns at which feature j is 1, and the others are 0.
        self.patterns = _commonest(layer) if self.categorical else _directions(layer)
        self.weights = np.ones(len(self.patterns))  # of each feature's variance
        self.anchors = np.tile(bags.means()[0], (len(self.patterns), 1))
        self.anchors[:, self.columns], self.anchors[:, self.place[0]] = self.patterns, _FAR
        self.inducing_points = units.original(self.anchors)
        self.fitted: Surroundings | None = None  # around the bags that it was built on
        self.uniform = False  # see `uniform_surroundings`
        self.fingerprints = np.empty(0)  # of those bags, so that they need no new table

    def blur(self, bags: BagData, sd: float, reach: float) -> None:
        """Take the surroundings from these bags, by a Gaussian. `reach` is a region's width."""
        places = self._places(bags.marginal([*self.place]).values)
        large = [(one.unit_area, one.overview) for one in bags.geography.landscapes]
        blocks = [np.sqrt(area * overview.pixels.max()) for area, overview in large if overview]
        finest = min(blocks) / self.units.spread[self.place[0]] if blocks else 0.0
        self.fitted = Surroundings.blank(places, sd, reach, len(self.patterns), finest)
        self.adopt(bags)

    def adopt(self, bags: BagData) -> None:
        """Add some bags, in standard units, to those from which the surroundings are known."""
        fingerprints = self._fingerprints(bags)
        self.fitted, self.fingerprints = self._around(bags, fingerprints), np.sort(fingerprints)

    def forget(self) -> None:
        """Drop the table, so that every pixel has surroundings like itself."""
        self.fitted = None

    def is_off_table(self, Z: ArrayLike) -> bool:
        return bool(np.all(np.asarray(Z)[..., self.place[0]] > _FAR / 2))

    def around(self, bags: BagData) -> Surroundings | None:
        """The table for some bags. Their own pixels count, and the fitted ones elsewhere."""
        return self.fitted and self._around(bags, self._fingerprints(bags))

    def _around(self, bags: BagData, fingerprints: Array) -> Surroundings | None:
        ends = np.searchsorted(self.fingerprints, [fingerprints - 1e-9, fingerprints + 1e-9])
        if self.fitted is None or (ends[1] > ends[0]).all():
            return self.fitted
        table, large = self.fitted, [g for g in bags.geography.landscapes if g.overview]
        if len(large) < max(len(bags.geography.landscapes), 1):
            layer = bags.matched("A covariate's context")
            features = np.vstack(
                [*map(self._direct_on_host, _chunks(layer.values))], dtype=np.float32
            )
            places = self._places(layer.values[:, self.place])
            table = table.with_pixels(places, layer.pixels, features)
        for landscape in large:
            table = table.with_pixels(*self._blocks(landscape))
        return table

    def _blocks(self, landscape: Landscape) -> tuple[Array, Array, Array]:
        """The places, sizes and features of an overview's blocks, which hold every pixel."""
        overview, units, columns = landscape.overview, self.units, list(self.columns)
        assert overview is not None
        times = np.tile(landscape.labels[: len(self.place) - 2], (len(overview.xy), 1))
        places = self._places(units.inputs(np.column_stack([overview.xy, times]), self.place))
        if self.categorical:
            each = [overview.mean(columns[0], partial(np.equal, c)) for c in self.patterns[:, 0]]
            return places, overview.pixels, np.column_stack(each)
        each = [overview.mean(d, partial(units.inputs, dims=[d])) for d in columns]
        return places, overview.pixels, np.column_stack(each) @ self.patterns.T

    def features(self, X: TensorType, table: Surroundings | None) -> tf.Tensor:
        """Return the features c [..., J] at whole inputs [..., D]."""
        if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype == float:  # it needs no gradient
            return tf.constant(self.on_host(X, table))
        whole = tf.cast(X, tf.float64)
        if table is None or (tf.executing_eagerly() and self.is_off_table(whole)):
            return tf.cast(self._direct(whole), X.dtype)
        place = tf.gather(whole, self.place, axis=-1)
        sums = table.at(place[..., :2], tf.reduce_sum(place[..., 2:], axis=-1))
        return tf.cast(
            (sums[..., 1:] + _OWN * self._direct(whole)) / (sums[..., :1] + _OWN), X.dtype
        )

    def on_host(self, X: Array, table: Surroundings | None) -> Array:
        """Compute the `features` of pixels [N, D] in NumPy, which is quicker for very many."""
        direct = self._direct_on_host(X)
        if table is None:
            return direct
        sums = table.on_host(self._places(X[:, self.place]))
        return (sums[:, 1:] + _OWN * direct) / (sums[:, :1] + _OWN)

    def over(self, bags: BagData, table: Surroundings | None) -> Layer:
        """The bags' pixels as their features."""
        layer = bags.marginal(self.reads)
        return replace(layer, values=self.at(layer.values, table))

    def at(self, values: Array, table: Surroundings | None) -> Array:
        """The features, from values [N, .] of the columns that it `reads`."""
        term = Term(self, tuple(self.reads), self.anchors.shape[1])
        return np.vstack([self.on_host(term.widen(some), table) for some in _chunks(values)])

    @property
    def reads(self) -> list[int]:
        """The columns that tell the features of the pixels of some bags."""
        return list(self.columns if self.fitted is None else self.place)

    def summary(self, bags: BagData) -> Histogram:
        """Each bag as a mixture of the anchors."""
        layer = self.over(bags, self.around(bags))
        return Histogram(tf.constant(self.anchors), tf.constant(averaging(layer) @ layer.values))

    def slice(
        self, X: TensorType, X2: TensorType | None = None
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        table = None if self.uniform else self.fitted
        return self.features(X, table), None if X2 is None else self.features(X2, table)

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        if X2 is None:
            return tf.matmul(self.variance * (X * self.weights), X, transpose_b=True)
        return tf.tensordot(self.variance * (X * self.weights), X2, [[-1], [-1]])

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self.variance * tf.reduce_sum(X * X * self.weights, axis=-1)

    def _direct(self, X: TensorType) -> tf.Tensor:
        values = tf.gather(X, self.columns, axis=-1)
        if self.categorical:
            return tf.cast(tf.abs(values - self.patterns[:, 0]) < 0.5, values.dtype)
        return tf.tensordot(values, self.patterns.T, 1)

    def _direct_on_host(self, X: Array) -> Array:
        if self.categorical:
            return 1.0 * (np.abs(X[:, self.columns] - self.patterns[:, 0]) < 0.5)
        return X[:, self.columns] @ self.patterns.T

    def _places(self, values: Array) -> Array:
        """Pad places to x, y and time, which is 0 if the bags have none."""
        return np.pad(values, [(0, 0), (0, 3 - values.shape[1])])

    def _fingerprints(self, bags: BagData) -> Array:
        """A number for each bag, which changes with its values and with where they lie."""
        layer, dims = bags.matched("A covariate's context"), [*self.place, *self.columns]
        mixing = np.bincount(dims, np.cos(np.arange(1, 1 + len(dims))), layer.values.shape[1])
        return np.bincount(layer.bag, layer.shares * np.cos(layer.values @ mixing), len(layer))


def context_of(term: Term) -> Context | None:
    """The term's one factor, if that is a context."""
    kernels = [factor.kernel for factor in term.factors()]
    return kernels[0] if len(kernels) == 1 and isinstance(kernels[0], Context) else None


def contexts_in(kernel: gpflow.kernels.Kernel) -> list[Context]:
    return [leaf for leaf in dict.fromkeys(leaves(kernel)) if isinstance(leaf, Context)]


@contextmanager
def uniform_surroundings(kernel: gpflow.kernels.Kernel) -> Iterator[None]:
    """Give each pixel surroundings like itself in this block, so that an effect counts in full."""
    before = {context: context.uniform for context in contexts_in(kernel)}
    try:
        for context in before:
            context.uniform = True
        yield
    finally:
        for context, uniform in before.items():
            context.uniform = uniform


def _chunks(values: Array) -> list[Array]:
    return [values[start : start + _ROWS] for start in range(0, len(values), _ROWS)]


def _commonest(layer: Layer) -> Array:
    codes, shares = class_shares(layer)
    return np.sort(codes[np.argsort(-shares.sum(axis=0), kind="stable")[:_MOST_CLASSES]])[:, None]


def _directions(layer: Layer) -> Array:
    """The columns themselves; or of many, their principal components."""
    if layer.values.shape[1] <= _MOST_DIRECTIONS:
        return np.eye(layer.values.shape[1])
    some = thin(layer, 256)
    axes = np.linalg.eigh(np.cov(some.values.T, aweights=some.shares))[1].T[-_MOST_DIRECTIONS:]
    return axes * np.sign(axes.sum(axis=1, keepdims=True))
