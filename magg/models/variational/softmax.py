"""The bound of a composition, whose parts share a softmax on each pixel before the sum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import tensorflow as tf

from ...bags.batches import Responses
from ...covariances import Term
from ...covariances.inducing import Block
from ...likelihoods import DirichletMultinomial
from .bound import Sites
from .link_first import SAMPLES, standard_normals


class PartsBatch(NamedTuple):
    """A batch of regions with all their parts, each padded to n pixels."""

    X: tf.Tensor  # [B, n, D], in standard units
    shares: tf.Tensor  # [B, n], of the whole
    responses: Responses  # whose y is [B, K]

    def take(self, bags: tf.Tensor) -> PartsBatch:
        X, shares = (tf.gather(field, bags) for field in self[:2])
        return PartsBatch(X, shares, self.responses.take(bags))

    def padded_take(self, size: int) -> Callable[[tf.Tensor], PartsBatch]:
        """Return `take`, whose shapes depend on the number of bags alone."""
        return self.take


@dataclass
class SoftmaxProjection:
    """A batch's projection: f[b, n, k] = level[k] + features[b, n] . (weights v)[:, k].

    Each term is a kernel on the pixels times one between the parts, and its inducing points are
    the same for each part. So the pixels' kernel is evaluated once, however many parts there are.
    What the inducing values leave of f is left to the residual process.
    """

    features: list[tf.Tensor]  # for each term, [B, n, m]
    weights: list[tf.Tensor]  # for each term, [K, m, K m]
    levels: tf.Tensor  # [K]
    batch: PartsBatch
    likelihood: DirichletMultinomial
    shard: tuple[slice, int] | None = None  # every bag has the same draws, so it is not read

    @classmethod
    def from_batch(
        cls,
        batch: PartsBatch,
        terms: Sequence[Term],
        blocks: Sequence[Block],
        levels: tf.Tensor,
        likelihood: DirichletMultinomial,
    ) -> SoftmaxProjection:
        parts, width, features, weights = levels.shape[0], batch.X.shape[-1], [], []
        X, shape = tf.reshape(batch.X, [-1, width]), tf.shape(batch.shares)
        for term, block in zip(terms, blocks, strict=True):
            (pixels, between), m = term.split([width - 1]), block.Z.shape[0] // parts
            assert between is not None
            K = pixels.kernel(X, block.Z[:m])
            features.append(tf.reshape(K, [shape[0], shape[1], m]))
            unit = tf.eye(parts * m, dtype=X.dtype)
            alpha = tf.linalg.triangular_solve(block.cholesky(), unit, adjoint=True)
            mixed = between.kernel(block.Z[::m]) @ tf.reshape(alpha, [parts, -1])
            weights.append(tf.reshape(mixed, [parts, m, parts * m]))
        return cls(features, weights, levels, batch, likelihood)

    def shares(self, v: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the pixels' shares [B, n, S, K] and the bags' [B, S, K], for draws v [M, S]."""
        each = zip(self.weights, tf.split(v, [w.shape[-1] for w in self.weights]), strict=True)
        slopes = tf.concat([tf.einsum("kmj,js->msk", w, part) for w, part in each], 0)
        f = tf.tensordot(tf.concat(self.features, -1), slopes, 1) + self.levels
        pixels = tf.nn.softmax(f)
        return pixels, tf.reduce_sum(self.batch.shares[..., None, None] * pixels, 1) + 1e-30

    def expectation(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        return self._expectation(self.shares(draws_of(q_mu, q_sqrt, seed))[1])

    def sites(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor) -> Sites:
        """Linearise the log of each part's share of each bag, on average over the draws."""
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(q_mu)
            pixels, bags = self.shares(draws_of(q_mu, q_sqrt, seed))
            expectation = self._expectation(bags)
        usual = tf.reduce_mean(bags, 1)  # [B, K]
        slopes = tf.linalg.diag(tf.reduce_mean(pixels, 2))  # of the softmax, [B, n, K, K]
        slopes -= tf.matmul(pixels, pixels, transpose_a=True) / SAMPLES
        slopes *= self.batch.shares[..., None, None] / usual[:, None, :, None]
        sizes = [features.shape[-1] for features in self.features]
        summed = tf.einsum("bnkl,bnm->bklm", slopes, tf.concat(self.features, -1))
        J = [
            tf.einsum("bklm,lmj->jbk", part, weights)
            for part, weights in zip(tf.split(summed, sizes, -1), self.weights, strict=True)
        ]
        W = self.likelihood.effective_trials(self.batch.responses.known["trials"]) * usual
        return Sites(
            tf.reshape(tf.concat(J, 0), [q_mu.shape[0], -1]),
            tape.gradient(expectation, q_mu),
            tf.reshape(W, [-1]),
            None,
            lambda mu, root: self.expectation(mu, root, seed),
        )

    def _expectation(self, shares: tf.Tensor) -> tf.Tensor:
        responses = self.batch.responses
        counts = responses.keyed[responses.name][responses.kind][:, None]
        return tf.reduce_sum(self.likelihood.joint_log_prob(shares, counts)) / SAMPLES


def draws_of(q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Draw the whitened inducing values [M, S], in mirrored pairs."""
    normals = standard_normals([q_mu.shape[0], SAMPLES // 2], tf.cast(seed, tf.int64))
    errors = q_sqrt @ tf.cast(normals, q_mu.dtype)
    return q_mu + tf.concat([errors, -errors], 1)
