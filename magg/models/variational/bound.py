"""The data's part of the variational bound, for whitened inducing values v ~ N(q_mu, q_sqrt^2).

A projection holds all that depends on the kernel. It is formed once in a step, and serves both
the natural gradient and the gradient of the hyperparameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.likelihoods import Gaussian, Likelihood

from ...covariances import Term
from ...covariances.batches import SummaryBatch
from ...covariances.inducing import Block
from ...errors import InputError
from ..observations import LikelihoodInputs


class Sites(NamedTuple):
    """The linearised observations of a batch.

    The expected log likelihood has the gradient `pull` in q_mu.

    Its curvature is J W J', which is never negative, plus the `link_curvature`: that of F itself
    in q_mu, where the link comes first.
    """

    J: tf.Tensor  # [M, R]
    pull: tf.Tensor  # [M, 1]
    W: tf.Tensor  # [R]
    link_curvature: tf.Tensor | None  # [M, M]
    expectation: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]  # at a q nearby, at little cost


@dataclass
class LinearProjection:
    """A batch's projection where F is linear in v: N(mean + A'v, residual) for each bag."""

    A: tf.Tensor  # [M, B]
    mean: tf.Tensor  # [B, 1]
    residual: tf.Tensor  # [B, 1]
    observed: LikelihoodInputs
    likelihood: Likelihood

    @classmethod
    def from_batch(
        cls,
        batch: SummaryBatch,
        terms: Sequence[Term],
        blocks: Sequence[Block],
        mean_function: Callable[[tf.Tensor], tf.Tensor],
        observed: LikelihoodInputs,
        likelihood: Likelihood,
    ) -> LinearProjection:
        parts = []
        for block in blocks:
            Kuf = tf.add_n([batch.terms[t].Kuf(terms[t].kernel, block.Z) for t in block.terms])
            parts.append(tf.linalg.triangular_solve(block.cholesky(), Kuf))
        A = tf.concat(parts, axis=0)
        residual = batch.total(terms, lambda s, k: s.Kdiag(k)) - tf.reduce_sum(A**2, axis=0)
        gain = observed.gain
        mean = gain * batch.mean.average(mean_function)[:, None] + observed.offset
        residual = gain**2 * tf.maximum(residual, 0)[:, None]
        return cls(A * gain[:, 0], mean, residual, observed, likelihood)

    def latents(
        self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor | None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance of F, each [B, 1]."""
        spread = tf.reduce_sum(tf.matmul(self.A, q_sqrt, transpose_a=True) ** 2, 1, keepdims=True)
        return self.mean + tf.matmul(self.A, q_mu, transpose_a=True), self.residual + spread

    def expectation(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor | None) -> tf.Tensor:
        return self._expectation(*self.latents(q_mu, q_sqrt, seed))

    def sites(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor | None) -> Sites:
        moments = self.latents(q_mu, q_sqrt, seed)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(moments)
            expectation = self._expectation(*moments)
        slope, by_variance = tape.gradient(expectation, moments)
        W = tf.maximum(-2 * by_variance[:, 0], 0)
        return Sites(
            self.A, self.A @ slope, W, None, lambda mu, root: self.expectation(mu, root, seed)
        )

    def _expectation(self, mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        X, Y = self.observed.X, self.observed.Y
        return tf.reduce_sum(self.likelihood.variational_expectations(X, mean, variance, Y))


@dataclass
class Projection:
    """Each target's projection, and for how many bags each of its bags stands."""

    targets: list[Any]  # each a LinearProjection, a LinkProjection or a SoftmaxProjection
    weights: list[tf.Tensor]

    def expectation(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor | None) -> tf.Tensor:
        return self._sum([part.expectation(q_mu, q_sqrt, seed) for part in self.targets])

    def sites(self, q_mu: tf.Tensor, q_sqrt: tf.Tensor, seed: tf.Tensor | None) -> Sites:
        sites = [part.sites(q_mu, q_sqrt, seed) for part in self.targets]
        pairs = list(zip(sites, self.weights, strict=True))
        link_curvatures = [
            weight * target.link_curvature
            for target, weight in pairs
            if target.link_curvature is not None
        ]
        return Sites(
            tf.concat([target.J for target in sites], axis=1),
            tf.add_n([weight * target.pull for target, weight in pairs]),
            tf.concat([weight * target.W for target, weight in pairs], axis=0),
            tf.add_n(link_curvatures) if link_curvatures else None,
            lambda mu, root: self._sum([target.expectation(mu, root) for target in sites]),
        )

    def as_shard(self, spans: Sequence[slice], sizes: Sequence[int]) -> Projection:
        """Reweight it as one replica's part of a batch with `sizes` bags of each target."""
        for t, (part, span, size) in enumerate(zip(self.targets, spans, sizes, strict=True)):
            self.weights[t] *= (span.stop - span.start) / size
            if not isinstance(part, LinearProjection):
                part.shard = span, size
        return self

    def _sum(self, values: list[tf.Tensor]) -> tf.Tensor:
        return tf.add_n([w * value for w, value in zip(self.weights, values, strict=True)])


def covariance_root(precision: tf.Tensor) -> tf.Tensor:
    """The lower Cholesky factor of a matrix's inverse, without forming the inverse."""
    flipped = tf.linalg.cholesky(precision[::-1, ::-1])
    inverse = tf.linalg.triangular_solve(flipped, tf.eye(tf.shape(flipped)[0], dtype=flipped.dtype))
    return tf.transpose(inverse)[::-1, ::-1]


class Collapsed(NamedTuple):
    """The bound with q(u) maximised out, which a Gaussian likelihood allows."""

    precision: tf.Tensor  # [M, M], of the best q
    pull: tf.Tensor  # [M, 1]: its precision times its mean
    at_zero: tf.Tensor  # [], the expected log likelihood given v = 0

    @classmethod
    def from_projection(cls, projection: Projection) -> Collapsed:
        precision, pull, at_zero = map(
            tf.add_n, zip(*map(cls._of_target, projection.targets), strict=True)
        )
        return cls(tf.eye(tf.shape(pull)[0], dtype=pull.dtype) + precision, pull, at_zero)

    @classmethod
    def _of_target(cls, projection: Any) -> Collapsed:
        likelihood = projection.likelihood
        if not (isinstance(projection, LinearProjection) and isinstance(likelihood, Gaussian)):
            name = type(likelihood).__name__
            raise InputError(
                f"The collapsed bound needs a Gaussian likelihood, not {name}. Use elbo."
            )
        A, noise = projection.A, likelihood.variance_at(projection.observed.X)
        error = projection.observed.Y - projection.mean
        misfit = (error**2 + projection.residual) / noise + tf.math.log(2 * np.pi * noise)
        return cls(A @ (tf.transpose(A) / noise), A @ (error / noise), -0.5 * tf.reduce_sum(misfit))

    def bound(self) -> tf.Tensor:
        L = tf.linalg.cholesky(self.precision)
        gain = 0.5 * tf.reduce_sum(tf.linalg.triangular_solve(L, self.pull) ** 2)
        return self.at_zero + gain - tf.reduce_sum(tf.math.log(tf.linalg.diag_part(L)))

    def q(self) -> tuple[tf.Tensor, tf.Tensor]:
        q_sqrt = covariance_root(self.precision)
        return q_sqrt @ tf.matmul(q_sqrt, self.pull, transpose_a=True), q_sqrt
