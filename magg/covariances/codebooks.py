"""Codebooks, for a link that comes first: each term's few distinct inputs, and who uses them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..bags.batches import PixelRows
from ..bags.compression import compress, padded
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.sampling import thin, weights_for_means
from ..compute.machine import in_threads
from ..tabular.rows import Array, distinct, group_means, has_more_distinct, offsets_of
from .context import Context, context_of
from .histogram import knots_for
from .summaries import Detail
from .terms import Term

_UNCROWDED = 128  # with more bags, each keeps fewer pieces, down to a quarter
_MANY_REGIONS = 1024  # with more, so it is with their points in space: a field hardly turns in one
_FINER = 4
Key = tuple[int, ...] | Context


class Codebooks(NamedTuple):
    """The distinct inputs of each term, and the pieces that use them.

    f on a piece is the sum, over the codebooks, of f at the piece's entry in each.
    """

    inputs: tuple[tf.Tensor, ...]  # [n, D] if all bags share it, else [B, n, D]
    rows: PixelRows  # their values are the entries, [P, codebooks]
    # The entries of two sparse matrices: from each bag's own copy of the books to the pieces, and
    # from those to the bags. They are large, so only a batch that was taken has them.
    incidence: tuple[tf.Tensor, ...] = ()

    def take(self, bags: tf.Tensor) -> Codebooks:
        books = tuple(b if b.shape.rank == 2 else tf.gather(b, bags) for b in self.inputs)
        rows, starts = self.rows.take(bags), offsets_of(np.array([b.shape[-2] for b in books]))
        bag = rows.bag()
        piece = tf.range(tf.size(bag, tf.int64))
        places = tf.transpose(rows.values) + starts[:-1, None] + bag * starts[-1]
        to_pieces = tf.stack([tf.tile(piece, [len(books)]), tf.reshape(places, [-1])])
        return Codebooks(books, rows, (tf.transpose(to_pieces), tf.stack([bag, piece], axis=1)))


def codebook_key(term: Term) -> Key:
    """Return what names a term's codebook.

    Terms that read the same columns share a codebook. A context has one of its features.
    """
    return context_of(term) or term.dims


def codebook_keys(terms: Sequence[Term]) -> list[Key]:
    return list(dict.fromkeys(map(codebook_key, terms)))


def with_columns(terms: Sequence[Term]) -> list[Term]:
    """Put another term in place of each that reads no column, and so can use any codebook."""
    plain = next((term for term in terms if term.dims and not context_of(term)), terms[-1])
    return [term if term.dims else plain for term in terms]


def encode(terms: Sequence[Term], bags: BagData, detail: Detail | None) -> Codebooks:
    """A codebook for each set of columns that the terms read, and the bags' pieces as entries."""
    reads = {k: k.reads if isinstance(k, Context) else k for k in codebook_keys(terms)}
    dims = sorted({d for part in reads.values() for d in part}) or [0]
    layer, categorical = bags.marginal(dims), bags.class_dims
    if not layer.weights.all():
        layer = layer.rows(np.flatnonzero(layer.weights), np.bincount(layer.bag[layer.weights > 0]))
    books, entries, ordered = list[tf.Tensor](), [], {}
    classes: list[int] = []
    users = {key: [term for term in terms if codebook_key(term) == key] for key in reads}
    unaveraged = {
        k: np.any([t.fixed(categorical) for t in part], axis=0) for k, part in users.items()
    }

    def coded_by(key: Key) -> tuple[Array, Array]:
        part = layer.with_values(layer.values[:, [dims.index(d) for d in reads[key]]])
        if isinstance(key, Context):
            return _context_codebook(key, part, bags, detail)
        return _codebook(part, unaveraged[key], _for_columns(detail, reads[key], bags))

    for key, (book, entry) in zip(reads, in_threads(coded_by, reads), strict=True):
        if not isinstance(key, Context):
            fixed = unaveraged[key]
            if book.ndim == 2 and (~fixed).sum() == 1:
                ordered[len(books)] = book[:, ~fixed][:, 0]
            classes += [len(books)] * (len(fixed) > 0 and bool(fixed.all()))
            book = users[key][0].widen(book)
        books.append(tf.constant(book))
        entries.append(entry)
    coded = layer.with_values(np.column_stack(entries).astype(np.int64)).merged()
    if detail is not None:
        coded = _thinned(coded, _fewer(detail.pieces, len(bags) / _UNCROWDED), ordered, classes)
    return Codebooks(tuple(books), PixelRows.from_layer(coded))


def _fewer(count: int, crowding: float) -> int:
    return int(np.ceil(count / np.clip(crowding, 1, 2) ** 2))


def _for_columns(detail: Detail | None, columns: Sequence[int], bags: BagData) -> Detail | None:
    if detail is None or not set(columns) <= {*bags.space_dims, *bags.dims(*bags.labels)}:
        return detail
    return replace(detail, points=_fewer(detail.points, len(set(bags.ids)) / _MANY_REGIONS))


def _thinned(coded: Layer, most: int, ordered: dict[int, Array], classes: list[int]) -> Layer:
    """A sample that keeps each bag's mean and variance of `ordered` codebooks, and class shares."""

    def moments(layer: Layer) -> Layer:
        X = np.column_stack([values[layer.values[:, book]] for book, values in ordered.items()])
        return replace(layer, values=np.hstack([X, X**2]))

    few = thin(coded, most)
    if few is coded:
        return few
    if ordered:
        few = replace(few, weights=weights_for_means(moments(few), moments(coded).means()))
    for book in classes:
        width = coded.values[:, book].max() + 1
        whole, sampled = (layer.bag * width + layer.values[:, book] for layer in (coded, few))
        wanted, held = np.bincount(whole, coded.weights), np.bincount(sampled, few.weights)
        few = replace(few, weights=few.weights * wanted[sampled] / held[sampled])
    return few


def _codebook(layer: Layer, fixed: Array, detail: Detail | None) -> tuple[Array, Array]:
    if detail is None or fixed.all() or not has_more_distinct(layer.values, detail.knots):
        value, first = distinct(np.zeros(len(layer.bag)), *layer.values.T)
        if detail is None or len(first) <= detail.knots or fixed.all():
            return layer.values[first], value
    free = ~fixed & (np.ptp(layer.values, axis=0) > 0)
    if free.sum() == 1:
        along = layer.values[:, free][:, 0]
        edges = knots_for(along, detail.knots + 1)[1:-1]
        value, first = distinct(np.searchsorted(edges, along), *layer.values[:, fixed].T)
        means = group_means(value, layer.values, layer.shares)
        return np.where(free, means, layer.values[first]), value
    merged, row = layer.merged_with_index()
    few, cluster = compress(merged, detail.points, fixed)
    return padded(few)[0], cluster[row] - few.offsets[layer.bag]


def _context_codebook(
    context: Context, layer: Layer, bags: BagData, detail: Detail | None
) -> tuple[Array, Array]:
    """Each bag's features at a few points. Those of classes have finer detail, and more points."""
    places, row = layer.merged_with_index()
    scale = np.sqrt(context.weights)
    few = replace(places, values=context.at(places.values, context.around(bags)) * scale)
    cluster = np.arange(len(few.values))
    if detail is not None:
        count = detail.points * (_FINER if context.categorical else 1)
        few, cluster = compress(few, count, np.zeros(len(scale), bool))
    return padded(few)[0] / scale, cluster[row] - few.offsets[layer.bag]
