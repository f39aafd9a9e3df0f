"""Batches whose shapes never change, since XLA compiles anew for each shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from ..bags.batches import PixelRows
from ..covariances.dense import Pixels
from ..covariances.labelled import Labelled
from ..covariances.points import Padded
from ..models.summaries import PieceBatch, SummaryBatch


def steady(whole: SummaryBatch | PieceBatch, size: int) -> Callable[[tf.Tensor], Any]:
    """`whole.take`, padded for `size` bags."""
    if isinstance(whole, SummaryBatch):
        return whole._replace(terms=tuple(map(_padded, whole.terms)), mean=_padded(whole.mean)).take
    lengths = np.diff(whole.pieces.rows.offsets)
    # A batch that spans two passes may hold a bag twice; one of all the bags never does.
    most = int(np.sort(np.tile(lengths, 1 if size == len(lengths) else 2))[-size:].sum())

    def take(bags: tf.Tensor) -> PieceBatch:
        batch = whole.take(bags)
        entries, shares, pixels, offsets = batch.pieces.rows
        more = [[0, most - tf.size(shares)]]  # the last bag owns them, with no share
        ends = tf.concat([offsets[:-1], [most]], 0)
        rows = PixelRows(
            tf.pad(entries, [*more, [0, 0]]), tf.pad(shares, more), tf.pad(pixels, more), ends
        )
        rows = rows._replace(shares=tf.ensure_shape(rows.shares, [most]))
        return batch._replace(pieces=batch.pieces._replace(rows=rows))

    return take


def _padded(summary: Any) -> Any:
    if isinstance(summary, Labelled):
        return summary._replace(inner=_padded(summary.inner))
    return Padded.of(summary.rows) if isinstance(summary, Pixels) else summary
