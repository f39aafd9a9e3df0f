"""A term that is a kernel on pixels times one on the bag's target or time.

The second factor is constant over a bag, so it comes out of the average, and the first keeps
whatever fast path it has alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.kernels import Kernel

from ..bags.data import BagData
from ..bags.ragged import Array, distinct
from ..errors import InputError, listed
from ..kernels.indexed import Indexed
from .terms import Term, leaves


class Labelled(NamedTuple):
    inner: Any  # the first factor's summary
    index: tf.Tensor  # [B]: each bag's place in it. Targets and times often share their regions
    labels: tf.Tensor  # [B, D]
    dims: dict[str, tuple[()]]  # the labels' columns, as keys so that tf.data keeps them static

    @classmethod
    def of(
        cls, inner: Term, outer: Term, bags: BagData, summarise: Callable[..., Any], merge: bool
    ) -> Labelled:
        index, first = _alike(inner, bags) if merge else (np.arange(len(bags)),) * 2
        summary = summarise(inner, bags[first] if len(first) < len(bags) else bags)
        dims = {str(d): () for d in outer.dims}
        return cls(summary, tf.constant(index), tf.constant(bags.means()), dims)

    def take(self, bags: tf.Tensor) -> Labelled:
        inner, index = self.inner.take(tf.gather(self.index, bags)), tf.range(tf.size(bags))
        return Labelled(inner, index, tf.gather(self.labels, bags), self.dims)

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
        inner, outer = Term.of(kernel, self.labels.shape[1]).split([int(d) for d in self.dims])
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


def check_labels(terms: Sequence[Term], bags: BagData) -> None:
    """Refuse a code that a kernel on named things does not know, and would give no variance."""
    named = {id(k): k for term in terms for k in leaves(term.kernel) if isinstance(k, Indexed)}
    for kernel in named.values():
        dim = Term.of(kernel, len(bags.columns)).dims[-1]
        values = pd.unique(bags.marginal([dim]).values[:, 0])
        if not np.isin(values.round(6), kernel.codes).all():
            raise InputError(
                f"Column {bags.columns[dim]!r} holds values that are not among the names of the "
                f"kernel {kernel.name!r}: {listed(kernel.labels)}. Name them all, check its "
                "active_dims, and mark a column of tasks as categorical."
            )
