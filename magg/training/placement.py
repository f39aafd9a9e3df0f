"""Where to put inducing points."""

import gpflow
import numpy as np
from sklearn.cluster import KMeans

from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.ragged import Array, distinct
from ..bags.resolution import centroids
from ..covariances import Term, terms_of
from ..covariances.histogram import knots_for
from ..errors import InputError

_FOR_ONE_COLUMN, _FOR_SEVERAL, _SAMPLE = 16, 256, 10_000


def inducing_points(
    bags: BagData,
    kernel: gpflow.kernels.Kernel | None = None,
    *,
    count: int | None = None,
    seed: int = 0,
) -> Array | list[Array]:
    """Inducing points in the bags' own units.

    With a kernel, a list with some for each of its terms: the classes of a category, 16 along one
    column, and `count` k-means centres (default: 256, fewer for few bags) over several.
    Without, one array for all terms: `count` k-means centres, or else one centre for each bag.
    """
    if count is not None and count < 1:
        raise InputError(f"count is {count}. Give 1 or more inducing points.")
    rng, categorical = np.random.default_rng(seed), bags.dims(*bags.categorical)
    if kernel is not None:
        count = count or int(np.clip(len(bags), _FOR_SEVERAL // 4, _FOR_SEVERAL))
        terms = terms_of(kernel, len(bags.columns))
        return [_for_term(term, bags, term.fixed(categorical), count, rng) for term in terms]
    centres = centroids(bags).matched("")
    if count is None:
        return centres.values
    fixed = np.isin(np.arange(len(bags.columns)), categorical)
    return _k_means(bags.overlay or centres, fixed, count, rng)


def _for_term(
    term: Term, bags: BagData, fixed: Array, count: int, rng: np.random.Generator
) -> Array:
    centre = bags.means().mean(axis=0)
    dims, planar = list(term.dims), term.planar()

    def whole(values: Array, dims: list[int]) -> Array:
        Z = np.tile(centre, (len(values), 1))
        Z[:, dims] = values
        return Z

    if not dims or type(term.kernel) is gpflow.kernels.White:
        return centre[None]
    if term.is_linear():  # any points that span the columns will do
        return whole(_far_out(bags, dims), dims)
    if planar and planar.slope:  # u is the slope's own field, times one value of its column
        Z = whole(
            _k_means(bags.marginal(planar.xy), np.zeros(2, bool), count, rng), list(planar.xy)
        )
        Z[:, list(planar.slope)] = _far_out(bags, list(planar.slope))
        return Z
    layer = bags.marginal(dims)
    if len(dims) > 1 or fixed.all():
        return whole(_k_means(layer, fixed, count, rng), dims)
    values = np.unique(layer.values)
    few = (
        values if len(values) <= _FOR_ONE_COLUMN else knots_for(layer.values[:, 0], _FOR_ONE_COLUMN)
    )
    return whole(few[:, None], dims)


def _far_out(bags: BagData, dims: list[int]) -> Array:
    """For each column, a point that is at the mean in the others and far from 0 and it in this."""
    mean = bags.means().mean(axis=0)[dims]
    spans = np.array([np.ptp(bags.marginal([d]).values) or 1.0 for d in dims])
    return mean + np.diag(np.where(mean < 0, -spans, spans))


def _k_means(layer: Layer, fixed: Array, count: int, rng: np.random.Generator) -> Array:
    """Centres of the pixels, with every bag weighing the same. Classes are never averaged."""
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
