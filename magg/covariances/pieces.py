"""For a link that comes first: each term's few distinct inputs, and the pieces that use them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..bags.batches import PixelRows
from ..bags.compression import compress, padded, thin
from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.ragged import Array, distinct, group_means
from .histogram import knots_for
from .paths import Detail
from .terms import Term


class Pieces(NamedTuple):
    """f on a piece is the sum, over the codebooks, of f at the piece's entry in each."""

    codebooks: tuple[tf.Tensor, ...]  # [n, D] if all bags share it, else [B, n, D]
    rows: PixelRows  # their values are the entries, [P, codebooks]

    def take(self, bags: tf.Tensor) -> Pieces:
        books = tuple(b if b.shape.rank == 2 else tf.gather(b, bags) for b in self.codebooks)
        return Pieces(books, self.rows.take(bags))


def codebook_dims(terms: Sequence[Term]) -> list[tuple[int, ...]]:
    """The columns of each codebook. Terms that read the same columns share one."""
    return list(dict.fromkeys(term.dims for term in terms))


def cut_pieces(terms: Sequence[Term], bags: BagData, detail: Detail | None) -> Pieces:
    dims = sorted({d for term in terms for d in term.dims}) or [0]
    layer, categorical = bags.marginal(dims), bags.dims(*bags.categorical)
    layer = layer.rows(np.flatnonzero(layer.weights), np.bincount(layer.bag[layer.weights > 0]))
    books, entries = [], []
    for own in codebook_dims(terms):
        users = [term for term in terms if term.dims == own]
        fixed = np.any([term.fixed(categorical) for term in users], axis=0)
        values = layer.values[:, [dims.index(d) for d in own]]
        book, entry = _codebook(replace(layer, values=values), fixed, detail)
        books.append(tf.constant(users[0].widen(book)))
        entries.append(entry)
    coded = replace(layer, values=np.column_stack(entries).astype(np.int32)).merged()
    return Pieces(
        tuple(books), PixelRows.of(coded if detail is None else thin(coded, detail.pieces))
    )


def _codebook(layer: Layer, fixed: Array, detail: Detail | None) -> tuple[Array, Array]:
    value, first = distinct(np.zeros(len(layer.bag)), *layer.values.T)
    if detail is None or len(first) <= detail.knots or fixed.all():
        return layer.values[first], value
    if len(fixed) == 1:
        edges = knots_for(layer.values[:, 0], detail.knots + 1)[1:-1]
        value, _ = distinct(np.searchsorted(edges, layer.values[:, 0]))
        return group_means(value, layer.values, layer.shares), value
    row, _ = distinct(layer.bag, *layer.values.T)
    few, cluster = compress(layer.merged(), detail.points, fixed)
    return padded(few)[0], cluster[row] - few.offsets[layer.bag]
