"""Batches of bags, summarised for every term of a kernel: the form in which models compute."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction

from ..bags.batches import PixelBatch, PixelRows, Responses
from ..bags.compression import compress
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..mean_functions import ElasticNet
from ..units.functions import family_of
from . import Detail, Term, summarise
from .codebooks import Codebooks
from .context import context_of
from .points import PaddedPixels, Pixels, Points
from .summaries import Separable, as_points, at_means, dense
from .terms import check_labels

_CONSTANT = (gpflow.functions.Zero, gpflow.functions.Constant)
_AFFINE = (*_CONSTANT, gpflow.functions.Linear, gpflow.functions.Identity, ElasticNet)


class SummaryBatch(NamedTuple):
    """A batch for observations that depend on a bag's average of f."""

    terms: tuple[Any, ...]  # a Summary for each term of the kernel
    mean: Points | Pixels  # where to evaluate the mean function
    responses: Responses

    @classmethod
    def from_bags(
        cls,
        bags: BagData,
        terms: Sequence[Term],
        mean_function: MeanFunction,
        scaling: Scaling,
        detail: Detail | None,
        pairs: bool = False,
    ) -> SummaryBatch:
        scaled, width = scaling.pixels(bags), len(bags.columns)
        check_labels(terms, scaled)
        summaries, tables = [], {}
        for term in terms:
            inner, outer = term.split(bags.dims(*bags.labels))
            key = inner.planar(), outer and outer.dims  # several ranges on one plane share a table
            if not (pairs and key[0] and key in tables):
                tables[key] = summarise(term, scaled, detail, pairs=pairs)
            summaries.append(tables[key])
        mean: Points | Pixels = at_means(scaled.means())
        if family_of(mean_function) not in _AFFINE:
            term = mean_term(mean_function, terms[0].kernel, width)
            layer, fixed = scaled.matched("This mean function"), bags.class_dims
            if detail is None:
                mean = dense(term, layer)
            else:
                mean = as_points(term, compress(layer, detail.points, term.fixed(fixed))[0])
        return cls(tuple(summaries), mean, Responses.from_bags(bags))

    @classmethod
    def from_pixels(
        cls, batch: PixelBatch, terms: Sequence[Term], mean_function: MeanFunction, scaling: Scaling
    ) -> SummaryBatch:
        def pixels(dims: Sequence[int]) -> Pixels:
            rows = batch.rows_for(dims)
            return Pixels(rows._replace(values=scaling.inputs(rows.values, asinh=tf.asinh)))

        means = scaling.inputs(batch.responses.means, asinh=tf.asinh)[:, None, :]
        at_mean = Points(means, tf.ones_like(means[..., 0]))
        summaries = tuple(at_mean if term.is_linear() else pixels(term.dims) for term in terms)
        mean = at_mean if family_of(mean_function) in _AFFINE else pixels(range(terms[0].width))
        return cls(summaries, mean, batch.responses)

    def with_contexts(
        self, terms: Sequence[Term], first: SummaryBatch, others: BagData
    ) -> SummaryBatch:
        """Give two sets of bags that were summarised together each their own surroundings.

        They may cover the same ground with other values. `others` are in standard units.
        """
        summaries, labels = list(self.terms), others.dims(*others.labels)
        for t, term in enumerate(terms):
            inner, outer = term.split(labels)
            if context := context_of(inner):
                known = first.terms[t].inner if outer else first.terms[t]
                new = context.summary(others)
                both = new._replace(shares=tf.concat([known.shares, new.shares], 0))
                summaries[t] = summaries[t]._replace(inner=both) if outer else both
        return self._replace(terms=tuple(summaries))

    def rounded(self) -> SummaryBatch:
        """Round the weighted points, on which a kernel is costly, to single precision."""

        def lower(summary: Any) -> Any:
            if isinstance(summary, Separable):
                return summary._replace(inner=lower(summary.inner))
            return (
                summary._replace(X=tf.cast(summary.X, tf.float32))
                if isinstance(summary, Points)
                else summary
            )

        return self._replace(terms=tuple(map(lower, self.terms)))

    def take(self, bags: tf.Tensor) -> SummaryBatch:
        terms = tuple(summary.take(bags) for summary in self.terms)
        return SummaryBatch(terms, self.mean.take(bags), self.responses.take(bags))

    def padded_take(self, size: int) -> Callable[[tf.Tensor], SummaryBatch]:
        """Return a `take` whose batches all have one shape, since XLA compiles anew for each."""
        return self._replace(terms=tuple(map(_padded, self.terms)), mean=_padded(self.mean)).take

    def total(self, terms: Sequence[Term], part: Callable[[Any, Any], tf.Tensor]) -> tf.Tensor:
        """The sum over the terms of `part(summary, kernel)`."""
        return tf.add_n([part(s, term.kernel) for s, term in zip(self.terms, terms, strict=True)])


class CodebookBatch(NamedTuple):
    """A batch for observations that depend on a bag's average of g(f)."""

    codebooks: Codebooks
    responses: Responses

    def rounded(self) -> CodebookBatch:
        books = tuple(
            tf.cast(b, tf.float32) if b.shape.rank == 3 else b for b in self.codebooks.inputs
        )
        return self._replace(codebooks=self.codebooks._replace(inputs=books))

    def take(self, bags: tf.Tensor) -> CodebookBatch:
        return CodebookBatch(self.codebooks.take(bags), self.responses.take(bags))

    def padded_take(self, size: int) -> Callable[[tf.Tensor], CodebookBatch]:
        """Return a `take` that pads to the most pieces that `size` bags can have."""
        lengths = np.diff(self.codebooks.rows.offsets)
        # A batch that spans two passes may hold a bag twice; one of all the bags never does.
        most = int(np.sort(np.tile(lengths, 1 if size == len(lengths) else 2))[-size:].sum())

        def take(bags: tf.Tensor) -> CodebookBatch:
            batch = self.take(bags)
            entries, shares, pixels, offsets = batch.codebooks.rows
            more = [[0, most - tf.size(shares)]]  # the last bag owns them, with no share
            ends = tf.concat([offsets[:-1], [most]], 0)
            rows = PixelRows(
                tf.pad(entries, [*more, [0, 0]]), tf.pad(shares, more), tf.pad(pixels, more), ends
            )
            rows = rows._replace(shares=tf.ensure_shape(rows.shares, [most]))
            return batch._replace(codebooks=batch.codebooks._replace(rows=rows, incidence=()))

        return take


def mean_term(mean_function: MeanFunction, kernel: gpflow.kernels.Kernel, width: int) -> Term:
    """The columns that a mean function may read, with the kernel that says which are classes."""
    return Term(kernel, () if family_of(mean_function) in _CONSTANT else tuple(range(width)), width)


def _padded(summary: Any) -> Any:
    if isinstance(summary, Separable):
        return summary._replace(inner=_padded(summary.inner))
    return PaddedPixels.from_rows(summary.rows) if isinstance(summary, Pixels) else summary
