"""Enough knots and points for a user's own kernel, which may turn far faster than the default's.

A week's cycle over ten years would pass between 128 knots unseen.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.kernels import Kernel

from ..bags.compression import compress
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.sampling import thin
from ..kernels.marks import is_standard, reads_standard_inputs
from ..tabular.rows import Array
from .histogram import averaging
from .summaries import Detail, histogram_of
from .terms import Term, leaves

_MOST_KNOTS, _MOST_POINTS, _MOST_PAIRED = 2048, 128, 2**13  # the last: points in all, if exact
_BAGS, _PIXELS, _PROBES, _CANDIDATES = 8, 4096, 32, 1024  # that are tried
_ERRORS = {"knots": 0.001, "points": 0.01}  # of the variance. Knots are far the cheaper
_LEFT_OUT = 0.02  # of the variance, by inducing points


def enough_detail(terms: Sequence[Term], bags: BagData, detail: Detail, pairs: bool) -> Detail:
    """Double the knots or the points until each term's summary is near the sum over its pixels.

    The bags are in standard units. `pairs` says that it is for an exact model.
    """
    most = min(_MOST_POINTS, _MOST_PAIRED // len(bags)) if pairs else _MOST_POINTS
    for term in () if bags.one_pixel_each else terms:
        term = term.split(bags.dims(*bags.labels))[0]
        is_exact = not term.dims or term.is_linear() or term.is_noise() or (pairs and term.planar())
        if is_exact or all(map(is_standard, leaves(term.kernel))):
            continue
        layer, fixed = bags.marginal(term.dims), term.fixed(bags.class_dims)
        name, limit = ("knots", _MOST_KNOTS) if len(term.dims) == 1 else ("points", most)
        while (
            2 * getattr(detail, name) <= limit
            and _error(term, layer, fixed, detail) > _ERRORS[name]
        ):
            detail = replace(detail, **{name: 2 * getattr(detail, name)})
    return detail


def _error(term: Term, layer: Layer, fixed: Array, detail: Detail) -> float:
    """Measure a summary's error in the covariances between some bags and some of their pixels."""
    rows = np.unique(np.linspace(0, len(layer) - 1, _BAGS).astype(int))
    some = thin(layer.take(rows), _PIXELS)
    Z = tf.constant(term.widen(some.values[:: len(some.values) // _PROBES + 1]))

    def averages(points: Layer) -> Array:
        return averaging(points) @ term.kernel(term.widen(points.values), Z).numpy()

    if (histogram := histogram_of(term, layer, detail.knots, bool(fixed.any()))) is None:
        found, wanted = averages(compress(some, detail.points, fixed)[0]), averages(some)
    else:  # its knots are those of all the bags, and so it is held against all of their pixels
        found = histogram.take(tf.constant(rows)).Kuf(term.kernel, Z).numpy().T
        wanted = averages(layer.take(rows))
    return float(np.abs(found - wanted).max() / np.max(term.kernel(Z, full_cov=False)).clip(1e-300))


def enough_points(term: Term, Z: Array, candidates: Array, most: int) -> Array:
    """Add candidates to some inducing points until they explain a term, or are the `most`.

    All are whole inputs in the data's units, so a term in other units is left as it is.
    """
    if len(Z) >= most or not all(map(_is_in_data_units, leaves(term.kernel))):
        return Z
    X = np.vstack([Z, np.random.default_rng(0).permutation(candidates)[:_CANDIDATES]])
    K, chosen = term.kernel(X, X).numpy(), list[int]()
    whole = np.trace(K)
    while len(chosen) < len(Z) or (len(chosen) < most and np.trace(K) > _LEFT_OUT * whole):
        chosen.append(row := len(chosen) if len(chosen) < len(Z) else int(np.diag(K).argmax()))
        K -= np.outer(K[row], K[row]) / (K[row, row] + 1e-6 * whole / len(K) + 1e-300)
    return X[chosen]


def _is_in_data_units(leaf: Kernel) -> bool:
    """A length scale that is still GPflow's 1 has yet to be started from the data."""
    length = getattr(leaf, "lengthscales", None)
    is_default = isinstance(length, Parameter) and length.trainable and np.allclose(length, 1)
    return not (is_default or reads_standard_inputs(leaf))
