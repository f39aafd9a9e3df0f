"""The pairs of covariates that act together on a map, where its regions show that clearly.

A term for every pair would cost each map time, and let it follow its regions' noise. So the pairs
are first tried in a regression of the regions, beside each covariate's own parabola and a field.
A covariate may pair with itself: a curve levels off beyond the data, and a parabola does not.
"""

from itertools import combinations_with_replacement, product

import numpy as np
from gpflow import kernels as gpk
from scipy import linalg
from scipy.spatial.distance import cdist

from .. import priors
from ..bags.data import BagData
from ..bags.knowledge import CONTEXT
from ..bags.sampling import thin
from ..bags.scaling import Scaling
from ..bags.variation import association, class_shares
from ..kernels.terms import named, term
from ..kernels.varying import Column
from ..kinds import KINDS
from ..priors import MOST_CURVES
from ..tabular.rows import Array, group_means
from .covariates import with_strength

_FEWEST_REGIONS, _MOST_REGIONS, _PIXELS, _MOST_PAIRS = 30, 400, 256, 2
_RANGES, _FIELD_SHARES, _EFFECTS = (0.1, 0.4, 1.6), (0.0, 0.6, 0.9, 0.99), (0.1, 10, 1000)


def interaction_terms(bags: BagData, units: Scaling | None, columns: list[str]) -> list[gpk.Kernel]:
    """Build a surface over each pair of these columns whose product some target follows."""
    direct = (c for c in bags.features if bags.knowledge.effects.get(c) != CONTEXT)
    dims = bags.column_dims([name for name in direct if name in columns])
    if len(dims) < 2 or not bags.spatial or bags.overlay is None or units is None:
        return []
    promise, found = association(bags), dict[tuple[int, int], float]()
    dims = sorted(sorted(dims, key=lambda d: -promise[d])[:MOST_CURVES])
    for rows in bags.by_target().values() if not KINDS[bags.kind].composed else ():
        rows = rows[bags.is_observed[rows]]
        if len(set(bags.ids[rows])) >= _FEWEST_REGIONS:
            some = bags[rows[:: -(-len(rows) // _MOST_REGIONS)]]
            for pair, size in _clear_pairs(some, units, dims).items():
                found[pair] = max(size, found.get(pair, 0))
    pairs = [(a, b) for a, b in sorted(found, key=found.__getitem__) if a != b][-_MOST_PAIRS:]
    names, lengths = bags.columns, priors.INTERACTION_LENGTHSCALE
    terms = [
        term(gpk.RBF, f"{names[a]} x {names[b]}", [a, b], lengthscale=lengths) for a, b in pairs
    ]
    # Under a link, a parabola's exponential would explode.
    if not any(KINDS[kind].linked for kind in bags.kinds.values()):
        terms += [named(Column(a) * Column(a), f"{names[a]}_parabola") for a, b in found if a == b]
    return [one for kernel in terms for one in with_strength(priors.INTERACTION_STRENGTH, [kernel])]


def _clear_pairs(bags: BagData, units: Scaling, dims: list[int]) -> dict[tuple[int, int], float]:
    """Find the pairs whose product has a clear slope, with its t statistic."""
    layer = thin(bags.matched("An interaction"), _PIXELS)
    X, y = units.inputs(layer.values), KINDS[bags.kind].to_baseline(bags)
    if not np.ptp(y):
        return {}

    def means(values: Array) -> Array:
        return group_means(layer.bag, values, layer.shares)

    products = {
        (a, b): means(X[:, [a]] * X[:, [b]]) for a, b in combinations_with_replacement(dims, 2)
    }
    alone = [means(X[:, dims]), *(products[d, d] for d in dims)]
    for d in bags.column_dims(bags.categorical):
        alone.append(class_shares(layer.with_values(X[:, [d]]))[1])
    y, known, places = (y - y.mean()) / y.std(), np.hstack(alone), means(X[:, bags.space_dims])
    covariance, size = _best_covariance(y, known @ known.T / len(dims), cdist(places, places))
    pairs = [(a, b) for a, b in products if a != b]
    found = dict(
        zip(pairs, _sure_t(y, np.hstack([products[p] for p in pairs]), covariance), strict=True)
    )
    for d in dims:
        square = products[d, d]
        (found[d, d],) = _sure_t(y, square, covariance - size / len(dims) * square * square.T)
    odds = priors.INTERACTION_EXPLAINS / (1 - priors.INTERACTION_EXPLAINS)
    least = max(priors.CLEAR_INTERACTION, np.sqrt(odds * (len(y) - 2)))
    return {pair: t for pair, t in found.items() if t > least}


def _sure_t(y: Array, X: Array, covariance: Array) -> Array:
    """A few odd regions can make any slope, so each half of the regions must show it too."""
    halves = [np.arange(len(y)), np.arange(0, len(y), 2), np.arange(1, len(y), 2)]
    whole, *each = (_t(y[h], X[h], covariance[np.ix_(h, h)]) for h in halves)
    return np.minimum(np.abs(whole), 2 * np.min(each * np.sign(whole), axis=0))


def _best_covariance(y: Array, effects: Array, distances: Array) -> tuple[Array, float]:
    """Choose the likeliest mixture of the covariates, a field and noise, up to a factor.

    Returns it, and the weight of the `effects` in it.
    """

    def covariance(reach: float, share: float, size: float) -> Array:
        rest = share * np.exp(-distances / reach) + (1 - share) * np.eye(len(y))
        return size * (1 + effects) + rest

    def misfit(setting: tuple[float, float, float]) -> float:
        L = np.linalg.cholesky(covariance(*setting))
        error = linalg.solve_triangular(L, y, lower=True)
        return len(y) * np.log(error @ error) / 2 + np.log(np.diag(L)).sum()

    best = min(product(_RANGES, _FIELD_SHARES, _EFFECTS), key=misfit)
    return covariance(*best), best[-1]


def _t(y: Array, X: Array, covariance: Array) -> Array:
    """Return the t statistic of each column's slope, by generalised least squares."""
    L = np.linalg.cholesky(covariance)
    y, X = (linalg.solve_triangular(L, part, lower=True) for part in (y, X))
    r = y @ X / (np.linalg.norm(y) * np.linalg.norm(X, axis=0)).clip(min=1e-300)
    unexplained = (1 - r**2).clip(min=1e-12)
    return r * np.sqrt((len(y) - 2) / unexplained)
