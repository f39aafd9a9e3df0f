"""The bound when the link comes first, estimated from draws of f."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Likelihood

from ...bags.batches import PixelRows
from ...covariances.inducing import Block
from ...covariances.terms import evaluated
from ...kinds import Log
from ...tabular.rows import Array
from ..observations import LikelihoodInputs
from .bound import Sites

SAMPLES = 16  # of f in each evaluation of a link-first bound
_AT_ONCE = 2**22  # pieces times samples, in a prediction
_MOST_COPIED = 256  # entries of a shared codebook, unless `sites` needs the copies
_PIECES = tf.float32  # that pass is bound by memory, and its noise hides the rounding


@dataclass
class LinkProjection:
    """A batch's projection onto the entries of each codebook, from which F is sampled.

    The closed-form bound of Law et al. (2018) is not used: its gap grows with the count.
    """

    A: list[tf.Tensor]  # for each block, [1 or B, n, M_block]
    books: list[int]  # each block's codebook
    means: list[tf.Tensor]  # for each codebook, [1 or B, n, 1]
    residuals: dict[int, tf.Tensor]  # for each codebook that has any, [1 or B, n, 1]
    shared: list[bool]  # for each codebook, whether all bags share it
    rows: PixelRows
    observed: LikelihoodInputs
    likelihood: Likelihood
    per_bag: bool  # whether to give every bag a copy of a shared codebook, as `sites` needs
    incidence: tuple[tf.Tensor, ...] = ()  # as in `Codebooks`
    shard: tuple[slice, int] | None = None  # its place in a batch of so many bags

    @classmethod
    def from_codebooks(
        cls,
        codebooks: Sequence[tf.Tensor],
        books: Sequence[int],
        rows: PixelRows,
        blocks: Sequence[Block],
        mean_function: Callable[[tf.Tensor], tf.Tensor],
        observed: LikelihoodInputs,
        likelihood: Likelihood,
        per_bag: bool = True,
        anchors: Mapping[int, tf.Tensor] | None = None,
        incidence: tuple[tf.Tensor, ...] = (),
    ) -> LinkProjection:
        """Project a batch.

        `books` gives the codebook of each block, and lastly that of the mean function.

        The entries of a codebook that has `anchors` are no inputs, but mixtures of those.
        """

        def at(book: int, function: Callable[..., Any], exactly: bool = True) -> tf.Tensor:
            X = tf.cast(codebooks[book], tf.float64) if exactly else codebooks[book]
            values = function(tf.reshape(X, [-1, X.shape[-1]]))
            return tf.reshape(values, [-1, _entries(X), values.shape[-1]])

        means = [at(book, lambda X: 0 * X[:, :1]) for book in range(len(codebooks))]
        residuals, A = {b: zero for b, zero in enumerate(means) if b not in (anchors or ())}, []
        for block, book in zip(blocks, books, strict=False):
            if anchors and book in anchors:  # they span the term, and leave no residual
                A.append(at(book, partial(tf.matmul, b=block.whitened(anchors[book]))))
                continue
            A.append(at(book, block.whitened, exactly=False))
            prior = at(book, lambda X, k=block.kernel: evaluated(k, X, full_cov=False)[:, None])
            residuals[book] += prior - tf.reduce_sum(A[-1] ** 2, axis=-1, keepdims=True)
        means[books[-1]] += at(books[-1], mean_function)
        shared = [book.shape.rank == 2 for book in codebooks]
        others = rows, observed, likelihood, per_bag, incidence
        return cls(A, list(books[:-1]), means, residuals, shared, *others)

    def latents(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Samples of F [B, S], and their variance about each, which is 0.

        With no `seed` they are more, and always the same, as predictions need.
        """
        if seed is not None:
            F = self._sampled(q_mu, q_sqrt, self._normals(q_mu, seed))
        else:
            seeds = _seeds_of_predictions(1 + len(self.means))
            is_small = len(self.rows.shares) * SAMPLES * len(seeds) < _AT_ONCE
            runs = (self._normals_from(q_mu, run) for run in np.split(seeds, 1 if is_small else 4))
            F = tf.concat([self._sampled(q_mu, q_sqrt, normals) for normals in runs], 1)
        return F, tf.zeros_like(F)

    def _sampled(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, normals: list[tf.Tensor]) -> tf.Tensor:
        values = self._draw(q_mu, q_sqrt, normals)
        copied = bool(self.incidence) and all(f.shape[1] <= _MOST_COPIED for f in values)
        return self._aggregate(self._rounded(values, copied), copied)

    def expectation(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self._expectation(self.latents(q_mu, q_sqrt, seed)[0])

    def sites(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor) -> Sites:
        """Linearise each sample of each bag as one observation."""
        normals = self._normals(q_mu, seed)
        values = self._draw(q_mu, q_sqrt, normals)
        rounded = self._rounded(values, self.per_bag)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(rounded)
            F = self._aggregate(rounded, copied=self.per_bag)
        by_value = [tf.cast(g, F.dtype) for g in tape.gradient(F, rounded)]  # [B, n, S]
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(F)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch(F)
                expectation = self._expectation(F)
            slope = inner.gradient(expectation, F)
        W = tf.maximum(-outer.gradient(slope, F, unconnected_gradients="zero"), 0)
        pairs = zip(self.A, self.books, strict=True)
        parts = [
            tf.reshape(tf.matmul(by_value[book], A, transpose_a=True), [-1, A.shape[-1]])
            for A, book in pairs
        ]
        J = tf.transpose(tf.concat(parts, -1))  # [M, B * S]
        logged = isinstance(self.observed.link, Log)
        link_curvature = self._link_curvature(parts, slope, by_value) if logged else None

        def nearby(q_mu: tf.Tensor, q_sqrt: tf.Tensor) -> tf.Tensor:
            """Return the expectation at a q nearby, with F linear in the same draws.

            That spares a second pass over the pieces.
            """
            moved = zip(self._draw(q_mu, q_sqrt, normals), values, by_value, strict=True)
            return self._expectation(
                F + tf.add_n([tf.reduce_sum((a - b) * g, 1) for a, b, g in moved])
            )

        return Sites(J, J @ tf.reshape(slope, [-1, 1]), tf.reshape(W, [-1]), link_curvature, nearby)

    def _link_curvature(
        self, J: list[tf.Tensor], slope: tf.Tensor, shares: list[tf.Tensor]
    ) -> tf.Tensor:
        """Return the curvature of the log link.

        The Hessian of a log mean of exponentials is the features' covariance over the bag.

        It is what keeps a rare class from drawing huge rates. Covariances between codebooks would
        need another pass over the pieces, and are left out. `J` is [B * S, .] for each block.
        """
        owner, blocks = np.repeat(self.books, [A.shape[-1] for A in self.A]), []
        for book in np.unique(self.books):
            members = np.flatnonzero(np.equal(self.books, book))
            A, means = (tf.concat([each[block] for block in members], -1) for each in (self.A, J))
            pull = tf.linalg.matvec(shares[book], slope)  # [B, n]
            pull = tf.reduce_sum(tf.reshape(pull, [-1, tf.size(A) // A.shape[-1]]), axis=0)
            A = tf.reshape(A, [-1, A.shape[-1]])
            block = tf.matmul(means, tf.reshape(slope, [-1, 1]) * means, transpose_a=True)
            block -= tf.matmul(A, pull[:, None] * A, transpose_a=True)
            blocks.append(tf.pad(block, [[0, 0], [np.sum(owner < book), np.sum(owner > book)]]))
        place = np.argsort(np.argsort(owner, kind="stable"))
        return tf.gather(tf.gather(tf.concat(blocks, 0), place), place, axis=1)

    def _normals(self, q_mu: tf.Tensor, seed: tf.Tensor) -> list[tf.Tensor]:
        return self._normals_from(q_mu, [_streams(seed, 1 + len(self.means))])

    def _normals_from(self, q_mu: tf.Tensor, seeds: Any) -> list[tf.Tensor]:
        """Draw normals for q, and for each codebook's residual, in antithetic pairs.

        Each of the `seeds` gives `SAMPLES` of them, and has a stream for each.
        """

        def normal(like: tf.Tensor, shared: bool, stream: int) -> tf.Tensor:
            part, shape = slice(None), tf.unstack(tf.shape(like))[:-1]
            if self.shard and not shared:
                part, shape[0] = self.shard  # the same draws as on one device
            own = [streams[-1 - stream] for streams in seeds]
            half = tf.cast(standard_normals([*shape, SAMPLES // 2], *own)[part], like.dtype)
            return tf.ensure_shape(
                tf.concat([half, -half], axis=-1), [*like.shape[:-1], SAMPLES * len(seeds)]
            )

        part = (normal(r, self.shared[book], 1 + book) for book, r in self.residuals.items())
        return [normal(q_mu, True, 0), *part]

    def _draw(
        self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, normals: list[tf.Tensor]
    ) -> list[tf.Tensor]:
        """Draw f at each codebook's entries, [1 or B, n, S]."""
        v = tf.split(q_mu + q_sqrt @ normals[0], [A.shape[-1] for A in self.A])
        values, samples = list(self.means), normals[0].shape[-1]
        for (book, r), normal in zip(self.residuals.items(), normals[1:], strict=True):
            values[book] += tf.sqrt(tf.maximum(r, 1e-12)) * normal
        for A, book, part in zip(self.A, self.books, v, strict=True):
            flat = tf.reshape(A, [-1, A.shape[-1]]) @ part  # quicker than a batched product
            values[book] += tf.reshape(flat, [-1, _entries(A), samples])
        return values

    def _rounded(self, values: list[tf.Tensor], copied: bool) -> list[tf.Tensor]:
        """Round values to single precision.

        If `copied`, each bag has its own values of a shared codebook.
        """
        values, count = [tf.cast(f, _PIECES) for f in values], tf.size(self.observed.Y)
        return [
            tf.broadcast_to(f, [count, _entries(f), f.shape[-1]]) if copied and shared else f
            for f, shared in zip(values, self.shared, strict=True)
        ]

    def _aggregate(self, values: list[tf.Tensor], copied: bool) -> tf.Tensor:
        """Aggregate f to F [B, S].

        Sparse products are several times as quick as gathers, but XLA has none.
        """
        entries, shares, *_ = self.rows
        weights, count = tf.cast(shares, _PIECES), tf.size(self.observed.Y)
        samples = values[0].shape[-1]
        if copied and self.incidence:
            table, (to_pieces, to_bags) = tf.concat(values, 1), self.incidence
            ones = tf.ones(tf.shape(to_pieces)[:1], _PIECES)
            f = _sparse_product(to_pieces, ones, tf.size(shares), tf.reshape(table, [-1, samples]))
            average = partial(_sparse_product, to_bags, weights, count)
        else:
            bag, parts = self.rows.bag(), []
            for book, f in enumerate(values):
                first = (
                    bag * tf.cast(_entries(f), bag.dtype) if copied or not self.shared[book] else 0
                )
                parts.append(tf.gather(tf.reshape(f, [-1, samples]), first + entries[:, book]))
            f, average = tf.add_n(parts), partial(_bag_means, weights, bag, count)
        return (
            tf.cast(self.observed.link.aggregate(f, average), shares.dtype) + self.observed.offset
        )

    def _expectation(self, F: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self.likelihood.log_prob(*self.observed.repeated(F))) / SAMPLES


def standard_normals(shape: Sequence[int | tf.Tensor], *seeds: tf.Tensor) -> tf.Tensor:
    """Draw normals from random integers, which XLA and TensorFlow turn into floats alike.

    Those of several seeds follow each other along the last axis.
    """
    # Without XLA the two are the same, and the first sets itself up in one op.
    size, alg = tf.stack(shape), "auto_select" if tf.executing_eagerly() else "philox"
    each = [tf.random.stateless_uniform(size, s, None, None, tf.int64, alg=alg) for s in seeds]
    bits = tf.concat(each, -1)
    uniform = tf.cast(tf.bitwise.right_shift(bits, 41), tf.float32) + 0.5  # within +-2^22
    return 2**0.5 * tf.math.erfinv(uniform / 2**22)


def _streams(seed: Any, count: int) -> list[tf.Tensor]:
    return tf.unstack(tf.random.split(tf.cast(seed, tf.int64), count, "philox"))


@cache
def _seeds_of_predictions(streams: int) -> Array:
    """Return them, [16, streams, 2]. A saved model predicts the same only while they stay."""
    return np.array([_streams((0, run), streams) for run in range(16)])


def _entries(book: tf.Tensor) -> int | tf.Tensor:
    """Return n, of a tensor [..., n, .]: as a number where it is known beforehand."""
    return book.shape[-2] or tf.shape(book)[-2]


def _bag_means(shares: tf.Tensor, bag: tf.Tensor, count: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Each of `count` bags' mean [B, S] of the values [P, S] on its pieces."""
    return tf.math.unsorted_segment_sum(values * shares[:, None], bag, count)


def _sparse_product(
    at: tf.Tensor, entries: tf.Tensor, rows: int | tf.Tensor, dense: tf.Tensor
) -> tf.Tensor:
    shape = tf.cast([rows, tf.shape(dense)[0]], tf.int64)
    result = tf.raw_ops.SparseTensorDenseMatMul(
        a_indices=at, a_values=entries, a_shape=shape, b=dense
    )
    return tf.ensure_shape(result, [None, dense.shape[1]])
