"""Inducing points: those that belong each to one term, their blocks, and where to put them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.covariances import Kuf, Kuu
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from ..backend.copies import value_of
from ..backend.matmul import product
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.parts import is_composition
from ..bags.resolution import centroids
from ..bags.schema import TARGET
from ..errors import InputError
from ..kinds import KINDS
from ..tabular.rows import Array, distinct
from .context import context_of
from .histogram import knots_for
from .precision import kernel_in_precision
from .refining import enough_points
from .terms import Term, evaluated, leaves, terms_of

_FOR_ONE_COLUMN, _FOR_SEVERAL, _SAMPLE = 16, 256, 10_000
_IN_ALL, _FOR_ALL_PARTS = 768, 128  # over all the fields; and along one column
_TIMES, _MOST_TIMES = 6, 24  # at which a smooth term has points; and any term


class TermInducingPoints(InducingVariables):
    """Inducing points for each term of a sum: u = (f_1(Z_1), ..., f_T(Z_T)), under one q(u).

    Every Z_t has all D columns, and its term reads its own.
    """

    def __init__(self, Z: Sequence[TensorType], name: str | None = None) -> None:
        super().__init__(name=name)
        self.parts = [InducingPoints(points) for points in Z]

    @property
    def num_inducing(self) -> int:
        return sum(part.Z.shape[0] for part in self.parts)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.num_inducing, self.parts[0].Z.shape[1], 1


class Block(NamedTuple):
    """Inducing values of the sum of some terms. Different blocks are independent a priori."""

    Z: tf.Tensor  # [M, D]
    kernel: Kernel  # the sum
    terms: tuple[int, ...]  # their positions among all terms

    def Kuu(self, jitter: float) -> tf.Tensor:
        K = evaluated(self.kernel, self.Z)
        return tf.linalg.set_diag(K, tf.linalg.diag_part(K) + jitter)

    def cholesky(self) -> tf.Tensor:
        return tf.linalg.cholesky(self.Kuu(gpflow.default_jitter()))

    def whitened(self, X: tf.Tensor) -> tf.Tensor:
        """The covariance of f at X with the block's whitened values, [N, M]."""
        L = self.cholesky()
        inverse = tf.linalg.triangular_solve(L, tf.eye(tf.shape(L)[0], dtype=L.dtype))
        K = kernel_in_precision(self.kernel, X, self.Z)
        return tf.cast(product(K, tf.cast(tf.transpose(inverse), X.dtype)), L.dtype)


def terms_and_blocks(inducing: Any, kernel: Kernel) -> tuple[list[Term], list[Block]]:
    terms = terms_of(kernel, inducing.shape[1])
    if not isinstance(inducing, TermInducingPoints):
        return terms, [Block(value_of(inducing.Z), kernel, tuple(range(len(terms))))]
    if len(inducing.parts) != len(terms):
        raise InputError(
            f"There are {len(inducing.parts)} sets of inducing points and the kernel has "
            f"{len(terms)} terms. Give one set for each term."
        )
    return terms, [
        Block(value_of(part.Z), term.kernel, (t,))
        for t, (part, term) in enumerate(zip(inducing.parts, terms, strict=True))
    ]


@Kuu.register(TermInducingPoints, Kernel)
def _Kuu(inducing: TermInducingPoints, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    parts = [block.Kuu(jitter) for block in terms_and_blocks(inducing, kernel)[1]]
    operators = [tf.linalg.LinearOperatorFullMatrix(part) for part in parts]
    return tf.linalg.LinearOperatorBlockDiag(operators).to_dense()


@Kuf.register(TermInducingPoints, Kernel, object)
def _Kuf(inducing: TermInducingPoints, kernel: Kernel, X: TensorType) -> tf.Tensor:
    return tf.concat(
        [block.kernel(block.Z, X) for block in terms_and_blocks(inducing, kernel)[1]], 0
    )


def inducing_points(
    bags: BagData,
    kernel: gpflow.kernels.Kernel | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
) -> Array | list[Array]:
    """Place the inducing points of a variational model. `magg.fit` does so if you give none.

    Args:
        bags: those that will be fitted.
        kernel: with one, each of its terms gets its own points: the classes of a category, 16 along
            one column (fewer with over 8 parts), and k-means centres over several. A term that
            reads the target or the time has them for each, up to 6 times. A kernel of your own
            that turns faster gets more. Default: all terms share one set.
        count: the number of k-means centres. Default: with a kernel 256, or fewer for few bags or
            many such terms; without, one point at each bag's mean.
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        An array [M, D] in the bags' own units; or with a kernel, a list of one for each term.

    Examples:
        >>> import magg
        >>> bags = magg.simulate.example_bags()
        >>> magg.inducing_points(bags).shape
        (30, 3)
        >>> [len(Z) for Z in magg.inducing_points(bags, magg.layer_kernel(bags), count=40)]
        [16, 40]
    """
    if count is not None and count < 1:
        raise InputError(f"count is {count}. Give 1 or more inducing points.")
    rng, categorical = np.random.default_rng(seed), bags.class_dims
    if kernel is not None:
        terms, labels = terms_of(kernel, len(bags.columns)), bags.dims(*bags.labels)
        parts = [(inner, _labels(outer, bags)) for inner, outer in (t.split(labels) for t in terms)]
        fields = sum(len(rows) for inner, rows in parts if _is_field(inner))
        sharing = KINDS.priors_for(bags.kinds.values()).regions_per_inducing_point
        regions = len(bags) // (1 if bags.one_pixel_each else sharing)
        regions //= len(bags.targets) if is_composition(bags) else 1
        usual = np.clip(regions, _FOR_SEVERAL // 4, _FOR_SEVERAL)
        most = count or int(np.clip(_IN_ALL // max(fields, 1), _FOR_ONE_COLUMN, _FOR_SEVERAL))
        counts = count or min(most, int(usual)), most
        return [_at_each(_for_term(term, bags, *counts, rng), rows, labels) for term, rows in parts]
    centres = centroids(bags).matched("")
    if count is None:
        return centres.values
    fixed = np.isin(np.arange(len(bags.columns)), categorical)
    return _k_means(bags.overlay or centres, fixed, count, rng)


def _is_field(term: Term) -> bool:
    plain = term.is_noise() or term.is_linear() or context_of(term)
    return len(term.dims) - len(term.slopes()) > 1 and not plain


def _labels(outer: Term | None, bags: BagData) -> Array:
    """The times and targets at which a term has inducing points, [R, labels]."""
    means, options = bags.means(), []
    factors = leaves(outer.kernel) if outer else []
    most = max((getattr(k, "inducing_times", _TIMES) for k in factors), default=_TIMES)
    for name, d in zip(bags.labels, bags.dims(*bags.labels), strict=True):
        values = np.unique(means[:, d])[: None if outer and d in outer.dims else 1]
        if outer and name != TARGET and len(values) > most:
            few, every = (np.tile(means[0], (count, 1)) for count in (most, len(values)))
            few[:, d], every[:, d] = np.linspace(values[0], values[-1], most), values
            values = enough_points(outer, few, every, _MOST_TIMES)[:, d]
        options.append(values)
    return np.array(list(itertools.product(*options)))


def _at_each(Z: Array, rows: Array, dims: list[int]) -> Array:
    repeated = np.tile(Z, (len(rows), 1))
    repeated[:, dims] = np.repeat(rows, len(Z), axis=0)
    return repeated


def _for_term(term: Term, bags: BagData, count: int, most: int, rng: np.random.Generator) -> Array:
    """Place `count` points over several columns; or up to `most`, if a user's kernel needs them."""
    if context := context_of(term):
        return context.inducing_points
    centre, slopes = bags.means().mean(axis=0), term.slopes()

    def whole(values: Array, dims: list[int]) -> Array:
        Z = np.tile(centre, (len(values), 1))
        Z[:, dims] = values
        return Z

    if not term.dims or term.is_noise():
        return centre[None]
    dims = [d for d in term.dims if d not in slopes]
    if term.is_linear() or not dims:  # any points that span the columns will do
        return whole(_spanning_points(bags, list(term.dims)), list(term.dims))
    for d in slopes:  # u is the slope's own field, times one value of its column
        centre[d] = _spanning_points(bags, [d])[0, 0]
    layer, fixed = bags.marginal(dims), term.fixed(bags.class_dims)[np.isin(term.dims, dims)]
    if len(dims) > 1 or fixed.all():
        some = whole(layer.values[:: len(layer.values) // _SAMPLE + 1], dims)
        return enough_points(term, whole(_k_means(layer, fixed, count, rng), dims), some, most)
    values = np.unique(layer.values)
    parts = len(bags.targets) if is_composition(bags) else 1
    count = int(np.clip(_FOR_ALL_PARTS // parts, 5, _FOR_ONE_COLUMN))
    few = values if len(values) <= count else knots_for(layer.values[:, 0], count)
    Z, some = whole(few[:, None], dims), values[:: len(values) // _SAMPLE + 1, None]
    return enough_points(term, Z, whole(some, dims), _FOR_ALL_PARTS // parts)


def _spanning_points(bags: BagData, dims: list[int]) -> Array:
    """Return a point for each column: at the mean in the others, and far out in that one."""
    mean = bags.means().mean(axis=0)[dims]
    spans = np.array([np.ptp(bags.marginal([d]).values) or 1.0 for d in dims])
    return mean + np.diag(np.where(mean < 0, -spans, spans))


def _k_means(layer: Layer, fixed: Array, count: int, rng: np.random.Generator) -> Array:
    """Centres of the pixels, with every bag weighing the same. Classes are never averaged."""
    from sklearn.cluster import KMeans

    group, first = distinct(*layer.values.T)
    order = np.lexsort(layer.values[first].T)  # so that the order of the pixels changes nothing
    X, weights = layer.values[first][order], np.bincount(group, layer.shares + 1e-12)[order]
    if len(X) <= count or (fixed.all() and len(fixed) == 1):
        return X
    if len(X) > max(_SAMPLE, 4 * count):
        X = X[rng.choice(len(X), max(_SAMPLE, 4 * count), replace=False, p=weights / weights.sum())]
        weights = np.ones(len(X))
    centre, spread = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
    means = KMeans(count, n_init=1, max_iter=20, random_state=rng.integers(2**31))
    distances = means.fit_transform((X - centre) / spread, sample_weight=weights)
    return np.where(fixed, X[distances.argmin(axis=0)], centre + spread * means.cluster_centers_)
