"""The bound when the link comes first, estimated from draws of f."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Likelihood

from ...bags.batches import PixelRows
from ...covariances.inducing import Block
from ...kinds import Log
from ..observations import Observations
from .bound import Sites

SAMPLES = 16  # of f in each evaluation of a link-first bound
_PIECES = tf.float32  # that pass is bound by memory, and its noise hides the rounding


@dataclass
class LinkProjection:
    """f at the entries of each codebook, from which F is sampled.

    The closed-form bound of Law et al. (2018) is not used: its gap grows with the count.
    """

    A: list[tf.Tensor]  # for each block, [1 or B, n, M_block]
    books: list[int]  # each block's codebook
    means: list[tf.Tensor]  # for each codebook, [1 or B, n, 1]
    residuals: dict[int, tf.Tensor]  # for each codebook that has any, [1 or B, n, 1]
    shared: list[bool]  # for each codebook, whether all bags share it
    rows: PixelRows
    observed: Observations
    likelihood: Likelihood
    per_bag: bool  # whether to give every bag a copy of a shared codebook, as `sites` needs
    shard: tuple[slice, int] | None = None  # its place in a batch of so many bags

    @classmethod
    def of(
        cls,
        codebooks: Sequence[tf.Tensor],
        books: Sequence[int],
        rows: PixelRows,
        blocks: Sequence[Block],
        mean_function: Any,
        observed: Observations,
        likelihood: Likelihood,
        per_bag: bool = True,
        anchors: Mapping[int, tf.Tensor] | None = None,
    ) -> LinkProjection:
        """`books` gives the codebook of each block, and lastly that of the mean function.

        The entries of a codebook that has `anchors` are no inputs, but mixtures of those.
        """

        def at(book: int, function: Any, exactly: bool = True) -> tf.Tensor:
            X = tf.cast(codebooks[book], tf.float64) if exactly else codebooks[book]
            values = function(tf.reshape(X, [-1, X.shape[-1]]))
            return tf.reshape(values, [-1, tf.shape(X)[-2], values.shape[-1]])

        means = [at(book, lambda X: 0 * X[:, :1]) for book in range(len(codebooks))]
        residuals, A = {b: zero for b, zero in enumerate(means) if b not in (anchors or ())}, []
        for block, book in zip(blocks, books, strict=False):
            if anchors and book in anchors:  # they span the term, and leave no residual
                A.append(at(book, partial(tf.matmul, b=block.whitened(anchors[book]))))
                continue
            A.append(at(book, block.whitened, exactly=False))
            prior = at(book, lambda X, k=block.kernel: k(X, full_cov=False)[:, None])
            residuals[book] += prior - tf.reduce_sum(A[-1] ** 2, axis=-1, keepdims=True)
        means[books[-1]] += at(books[-1], mean_function)
        shared = [book.shape.rank == 2 for book in codebooks]
        return cls(
            A, list(books[:-1]), means, residuals, shared, rows, observed, likelihood, per_bag
        )

    def latents(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """Samples of F [B, S], and their variance about each, which is 0."""
        F = self._aggregate([tf.cast(f, _PIECES) for f in self._draw(q_mu, q_sqrt, seed)])
        return F, tf.zeros_like(F)

    def expectation(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: Any) -> tf.Tensor:
        return self._expectation(self.latents(q_mu, q_sqrt, seed)[0])

    def sites(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: Any) -> Sites:
        """Each sample of each bag is one linearised observation."""
        values = self._draw(q_mu, q_sqrt, seed)
        count = tf.size(self.rows.offsets) - 1 if self.per_bag else 1
        rounded = [
            tf.broadcast_to(tf.cast(f, _PIECES), [count, tf.shape(f)[1], SAMPLES]) for f in values
        ]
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
        J = tf.concat([tf.matmul(by_value[book], A, transpose_a=True) for A, book in pairs], -1)
        J = tf.transpose(tf.reshape(J, [-1, tf.shape(q_mu)[0]]))  # [M, B * S]
        logged = isinstance(self.observed.link, Log)
        link_curvature = self._link_curvature(J, slope, by_value) if logged else None

        def nearby(q_mu: tf.Tensor, q_sqrt: tf.Tensor) -> tf.Tensor:
            """With F linear in the same draws, which spares a second pass over the pieces."""
            moved = zip(self._draw(q_mu, q_sqrt, seed), values, by_value, strict=True)
            return self._expectation(
                F + tf.add_n([tf.reduce_sum((a - b) * g, 1) for a, b, g in moved])
            )

        return Sites(J, tf.reshape(slope, [-1]), tf.reshape(W, [-1]), link_curvature, nearby)

    def _link_curvature(self, J: tf.Tensor, slope: tf.Tensor, shares: list[tf.Tensor]) -> tf.Tensor:
        """The Hessian of a log mean of exponentials is the features' covariance over the bag.

        It is what keeps a rare class from drawing huge rates. Covariances between codebooks would
        need another pass over the pieces, and are left out.
        """
        owner = np.repeat(self.books, [A.shape[-1] for A in self.A])
        link_curvature = tf.matmul(J * tf.reshape(slope, [-1]), J, transpose_b=True) * (
            owner[:, None] == owner
        )
        for book in dict.fromkeys(self.books):
            A = tf.concat([A for A, own in zip(self.A, self.books, strict=True) if own == book], -1)
            pull = tf.linalg.matvec(shares[book], slope)  # [B, n]
            pull = tf.reduce_sum(tf.reshape(pull, [-1, tf.size(A) // A.shape[-1]]), axis=0)
            A, place = tf.reshape(A, [-1, A.shape[-1]]), np.eye(len(owner))[owner == book]
            link_curvature -= tf.matmul(
                place.T, tf.matmul(A, pull[:, None] * A, transpose_a=True) @ place
            )
        return link_curvature

    def _draw(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: Any) -> list[tf.Tensor]:
        """f at each codebook's entries, [1 or B, n, S]. Samples come in antithetic pairs."""
        seeds = tf.unstack(tf.random.split(tf.cast(seed, tf.int64), 1 + len(self.means), "philox"))

        def normal(like: tf.Tensor, shared: bool, stream: int) -> tf.Tensor:
            own, shape = slice(None), [*tf.unstack(tf.shape(like))[:-1], SAMPLES // 2]
            if self.shard and not shared:
                own, shape[0] = self.shard  # the same draws as on one device
            half = tf.cast(_normal(shape, seeds[-1 - stream])[own], like.dtype)
            return tf.concat([half, -half], axis=-1)

        v = tf.split(q_mu + q_sqrt @ normal(q_mu, True, 0), [tf.shape(A)[-1] for A in self.A])
        values = list(self.means)
        for book, r in self.residuals.items():
            values[book] += tf.sqrt(tf.maximum(r, 1e-12)) * normal(r, self.shared[book], 1 + book)
        for A, book, part in zip(self.A, self.books, v, strict=True):
            flat = tf.reshape(A, [-1, tf.shape(A)[-1]]) @ part  # quicker than a batched product
            values[book] += tf.reshape(flat, [-1, tf.shape(A)[-2], SAMPLES])
        return values

    def _aggregate(self, values: list[tf.Tensor], copied: bool = False) -> tf.Tensor:
        """If `copied`, each bag has its own values of a shared codebook."""
        entries, shares, *_ = self.rows
        bag = tf.cast(self.rows.bag(), entries.dtype)
        parts = []
        for book, f in enumerate(values):
            owner = bag if copied or not self.shared[book] else 0
            rows = owner * tf.shape(f)[1] + entries[:, book]
            parts.append(tf.gather(tf.reshape(f, [-1, SAMPLES]), rows))
        average = partial(_bag_means, tf.cast(shares, _PIECES), bag, tf.size(self.observed.Y))
        F = self.observed.link.aggregate(tf.add_n(parts), average)
        return tf.cast(F, shares.dtype) + self.observed.offset

    def _expectation(self, F: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(self.likelihood.log_prob(*self.observed.repeated(F))) / SAMPLES


def _normal(shape: Any, seed: tf.Tensor) -> tf.Tensor:
    """From random integers, since XLA turns those into other floats than TensorFlow does."""
    bits = tf.random.stateless_uniform(shape, seed, None, None, tf.int64, alg="philox")
    uniform = tf.cast(tf.bitwise.right_shift(bits, 41), tf.float32) + 0.5  # within +-2^22
    return 2**0.5 * tf.math.erfinv(uniform / 2**22)


def _bag_means(shares: tf.Tensor, bag: tf.Tensor, count: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Each of `count` bags' mean [B, S] of the values [P, S] on its pieces."""
    # The sorted sum is the quicker on a CPU. It reads its size from the data, which XLA cannot
    # (its batches have static shapes), and for which a GPU would wait on the host.
    if bag.shape[0] is None and not tf.config.list_physical_devices("GPU"):
        return tf.math.segment_sum(values * shares[:, None], bag)
    return tf.math.unsorted_segment_sum(values * shares[:, None], bag, count)
