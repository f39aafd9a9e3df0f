"""Choosing, for each term of a kernel, the summary of the bags that serves it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.kernels import Kernel
from scipy import sparse

from ..bags.batches import PixelRows
from ..bags.compression import compress, padded
from ..bags.data import BagData
from ..bags.layer import Layer
from ..errors import InputError
from ..tabular.rows import Array, distinct, has_more_distinct
from ..units.kernels import InDataUnits, original, unviewed
from .context import context_of
from .distances import DistanceTable
from .histogram import Histogram, averaging, cubic_weights, knots_for
from .points import Pixels, Points, Projected
from .terms import Term, leaves


@dataclass(frozen=True)
class Detail:
    """How finely a model summarises each bag's pixels. Higher numbers are slower, and more exact.

    A model that is given none doubles these knots and points as far as your own kernel needs.

    Args:
        knots: of the histogram of one column. A column with no more values than this is exact.
        points: that stand for each bag where no other summary fits. Smaller bags are exact.
        lattice: the nodes along a side of the lattice on which the exact model measures distances.
        pieces: that each bag keeps for counts and proportions; a quarter with 256 bags or more.

    Examples:
        >>> import gpflow, magg
        >>> kernel, noise = gpflow.kernels.Matern32(), gpflow.likelihoods.Gaussian()
        >>> magg.MVBAgg(kernel, noise, detail=magg.Detail(points=64)).detail
        Detail(knots=128, points=64, lattice=200, pieces=1024)
    """

    knots: int = 128
    points: int = 16
    lattice: int = 200
    pieces: int = 1024

    def __post_init__(self) -> None:
        if self.knots < 4 or min(self.points, self.lattice, self.pieces) < 1:
            raise InputError(f"{self} is too coarse. Give 4 or more knots, and 1 of the others.")

    def __deepcopy__(self, memo: object) -> Detail:
        return self  # so that a copy of a model knows the usual one


USUAL_DETAIL = Detail()


class Summary(Protocol):
    """A term's covariances, averaged over bags.

    For minibatches it must also be a NamedTuple of tensors with `take(bags) -> Summary`.
    """

    def Kuf(self, kernel: gpk.Kernel, Z: tf.Tensor) -> tf.Tensor: ...  # [M, B]
    def Kdiag(self, kernel: gpk.Kernel) -> tf.Tensor: ...  # [B]
    def Kff(self, kernel: gpk.Kernel) -> tf.Tensor: ...  # [B, B]


Summariser = Callable[[Term, Layer, Detail], Summary]
_REGISTERED: dict[type, Summariser] = {}


def register_path(kernel_type: type) -> Callable[[Summariser], Summariser]:
    """Give a kernel of your own a faster way to be averaged over bags. None is needed.

    Args:
        kernel_type: the class that it serves. Subclasses are not served, since they may change
            the formula.

    Returns:
        A decorator for a function `path(term, layer, detail)`. The layer holds the term's columns,
        and `term.widen` makes whole inputs of them. The function returns a summary: a NamedTuple of
        tensors with `Kuf(kernel, Z)`, `Kdiag(kernel)`, `Kff(kernel)` and `take(bags)`.

    Examples:
        A linear kernel's average over a bag is its value at the bag's mean:

        >>> import gpflow, magg, tensorflow as tf
        >>> from typing import NamedTuple
        >>> class Slope(gpflow.kernels.Linear): ...
        >>> class AtMeans(NamedTuple):
        ...     X: tf.Tensor
        ...     def Kuf(self, kernel, Z): return kernel(Z, self.X)
        ...     def Kdiag(self, kernel): return kernel(self.X, full_cov=False)
        ...     def Kff(self, kernel): return kernel(self.X)
        ...     def take(self, bags): return AtMeans(tf.gather(self.X, bags))
        >>> @magg.register_path(Slope)
        ... def at_means(term, layer, detail):
        ...     return AtMeans(tf.constant(term.widen(layer.means())))
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> magg.AggregatedGPR(bags, Slope()).predict_bags(bags)["mean"].round(1).tolist()
        [2.0, 4.0, 6.0]
    """

    def register(path: Summariser) -> Summariser:
        _REGISTERED[kernel_type] = path
        return path

    return register


def summarise(term: Term, bags: BagData, detail: Detail | None, *, pairs: bool = False) -> Summary:
    """The summary for one term; `pairs` if it must give Kff quickly. No detail: the dense sum."""
    inner, outer = term.split(bags.dims(*bags.labels))
    if outer is not None and (context_of(inner) or not bags.one_pixel_each):
        merge = pairs and not context_of(inner)  # the same places may have other surroundings
        return Separable.from_factors(
            inner, outer, bags, partial(summarise, detail=detail, pairs=pairs), merge
        )
    if context := context_of(term):
        return context.summary(bags)
    if term.is_linear() or bags.one_pixel_each:  # a linear function's average is its value there
        return at_means(term.widen(bags.means()[:, list(term.dims)]))
    layer = bags.marginal(term.dims)
    if detail is None:
        return dense(term, layer)
    if path := _REGISTERED.get(type(unviewed(term.kernel))):
        viewed = isinstance(term.kernel, InDataUnits)
        return Viewed.from_path(path, term, layer, detail) if viewed else path(term, layer, detail)
    fixed = term.fixed(bags.class_dims)
    if not has_nugget(term, term.widen(layer.values[:: len(layer.values) // 8 + 1])):
        if (histogram := histogram_of(term, layer, detail.knots, bool(fixed.any()))) is not None:
            return histogram
        planar = term.planar()
        many = len(layer.values) > max(1000, detail.points / 2 * len(layer))
        if pairs and planar and (layer.lengths.max() > detail.points or many):
            # A lattice much finer than the pixels would cost more and add nothing.
            side = min(detail.lattice, int(detail.lattice / 200 * np.sqrt(len(layer.values))) + 16)
            return DistanceTable.from_layer(term, planar, layer, side)
        layer, _ = compress(layer, detail.points, fixed)
        count = max(getattr(leaf, "landmarks", 0) for leaf in leaves(term.kernel))
        if pairs and 0 < count < len(layer.values) / 4:
            rows = np.random.default_rng(0).choice(len(layer.values), count, replace=False)
            return Projected(as_points(term, layer), tf.constant(term.widen(layer.values[rows])))
        if _takes_batches(term, layer):
            return as_points(term, layer)
    return dense(term, layer)


def at_means(means: np.ndarray) -> Points:
    return Points(tf.constant(means[:, None, :]), tf.ones([len(means), 1], tf.float64))


def as_points(term: Term, layer: Layer) -> Points:
    values, shares = padded(layer)
    return Points(tf.constant(term.widen(values)), tf.constant(shares))


def dense(term: Term, layer: Layer) -> Pixels:
    return Pixels(PixelRows.from_layer(replace(layer, values=term.widen(layer.values))))


class Viewed(NamedTuple):
    """The summary from a user's own path, which works in the data's units, as their kernel does."""

    inner: Any

    @classmethod
    def from_path(cls, path: Summariser, term: Term, layer: Layer, detail: Detail) -> Viewed:
        view: Any = term.kernel
        values = original(layer.values, view.scaling.of_columns(term.dims)).numpy()
        return cls(path(term._replace(kernel=view.kernel), layer.with_values(values), detail))

    def take(self, bags: tf.Tensor) -> Viewed:
        return Viewed(self.inner.take(bags))

    def Kuf(self, view: Any, Z: tf.Tensor) -> tf.Tensor:
        return self.inner.Kuf(view.kernel, original(Z, view.scaling)) / view.unit

    def Kdiag(self, view: Any) -> tf.Tensor:
        return self.inner.Kdiag(view.kernel) / view.unit

    def Kff(self, view: Any) -> tf.Tensor:
        return self.inner.Kff(view.kernel) / view.unit


class Nugget(NamedTuple):
    """Noise that is independent between pixels, and so averages away in a large bag."""

    concentration: tf.Tensor  # [B]

    def take(self, bags: tf.Tensor) -> Nugget:
        return Nugget(tf.gather(self.concentration, bags))

    def Kuf(self, kernel: gpk.Kernel, Z: tf.Tensor) -> tf.Tensor:
        return tf.zeros_like(Z[:, :1]) * self.concentration

    def Kdiag(self, kernel: gpk.Kernel) -> tf.Tensor:
        return kernel.variance * self.concentration

    def Kff(self, kernel: gpk.Kernel) -> tf.Tensor:
        return tf.linalg.diag(self.Kdiag(kernel))


@register_path(gpk.White)
def _white(term: Term, layer: Layer, detail: Detail) -> Summary:
    return Nugget(tf.constant(layer.concentration()))


def histogram_of(term: Term, layer: Layer, count: int, categorical: bool) -> Histogram | None:
    classes = categorical and len(term.dims) == 1
    many = not classes and has_more_distinct(layer.values, count)
    value, first = (np.empty(0),) * 2 if many else distinct(*layer.values.T)
    if classes or not (many or len(first) > count):
        knots, rows = layer.values[first], np.arange(len(value) + 1)
        weights = sparse.csr_array((np.ones(len(value)), value, rows))
    elif len(term.dims) == 1:
        knots = knots_for(layer.values[:, 0], count)[:, None]
        weights = cubic_weights(layer.values[:, 0], knots[:, 0])
    else:
        return None
    shares = (averaging(layer) @ weights).toarray()
    return Histogram(tf.constant(term.widen(knots)), tf.constant(shares))


def has_nugget(term: Term, X: Array) -> bool:
    """Whether the kernel adds to its own diagonal, as one with a White inside does."""
    X = X[:: len(X) // 16 + 1]
    return not np.allclose(term.kernel(X), term.kernel(X, X), rtol=1e-6, atol=0)


def _takes_batches(term: Term, layer: Layer) -> bool:
    """Whether kernel(X [B, n, D]) gives each bag's matrix. Users' kernels often do not."""
    X = term.widen(layer.values[np.linspace(0, len(layer.values) - 1, 6).astype(int)])
    X = tf.constant(X.reshape(2, 3, -1))
    try:
        batched = term.kernel(X)
    except Exception:  # whatever a kernel written for matrices raises
        return False
    return batched.shape == (2, 3, 3) and np.allclose(batched, [term.kernel(x) for x in X])


class Separable(NamedTuple):
    """A term that is a kernel on pixels times one on the bag's target or time.

    The second factor is constant over a bag, so it comes out of the average, and the first keeps
    whatever fast path it has alone.
    """

    inner: Any  # the first factor's summary
    index: tf.Tensor  # [B]: each bag's place in it. Targets and times often share their regions
    labels: tf.Tensor  # [B, D]
    dims: dict[str, tuple[()]]  # the labels' columns, as keys so that tf.data keeps them static

    @classmethod
    def from_factors(
        cls, inner: Term, outer: Term, bags: BagData, summarise: Callable[..., Any], merge: bool
    ) -> Separable:
        index, first = _alike(inner, bags) if merge else (np.arange(len(bags)),) * 2
        summary = summarise(inner, bags[first] if len(first) < len(bags) else bags)
        dims = {str(d): () for d in outer.dims}
        return cls(summary, tf.constant(index), tf.constant(bags.means()), dims)

    def take(self, bags: tf.Tensor) -> Separable:
        inner, index = self.inner.take(tf.gather(self.index, bags)), tf.range(tf.size(bags))
        return Separable(inner, index, tf.gather(self.labels, bags), self.dims)

    def Kuf(self, kernel: Kernel, Z: tf.Tensor) -> tf.Tensor:
        inner, outer = self._split(kernel)
        return tf.gather(self.inner.Kuf(inner, Z), self.index, axis=1) * outer(Z, self.labels)

    def Kdiag(self, kernel: Kernel) -> tf.Tensor:
        inner, outer = self._split(kernel)
        return tf.gather(self.inner.Kdiag(inner), self.index) * outer(self.labels, full_cov=False)

    def Kff(self, kernel: Kernel) -> tf.Tensor:
        inner, outer = self._split(kernel)
        rows = tf.gather(self.inner.Kff(inner), self.index)
        return tf.gather(tf.transpose(rows), self.index) * outer(self.labels)

    def _split(self, kernel: Kernel) -> tuple[Kernel, Kernel]:
        inner, outer = Term.from_kernel(kernel, self.labels.shape[1]).split(
            [int(d) for d in self.dims]
        )
        assert outer is not None
        return inner.kernel, outer.kernel


def _alike(term: Term, bags: BagData) -> tuple[Array, Array]:
    """Group the bags that have the same pixels. Noise on pixels is never shared between bags."""
    X = tf.constant(bags.means()[:2])
    if term.is_linear() or not np.allclose(term.kernel(X), term.kernel(X, X), rtol=1e-6, atol=0):
        return np.arange(len(bags)), np.arange(len(bags))
    layer = bags.marginal(term.dims)
    rows = np.split(np.column_stack([layer.values, layer.shares]), layer.offsets[1:-1])
    return distinct(np.array([part.tobytes() for part in rows], object))
