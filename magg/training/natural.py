"""One compiled step: a natural gradient for q(u), then Adam for everything else."""

from typing import Any, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

from ..bags.batches import JointBatch
from ..likelihoods import all_are
from ..models.variational.bound import Sites, covariance_root
from ..protocols import Variational
from ..tracing import traceable
from .checkpoints import assign
from .feeds import Feed
from .strategies import Cluster

_LONGEST_MOVE = 2.0  # of any bag's F in one step, unless the likelihood is Gaussian
Q = tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # q_mu, q_sqrt and the precision


class Stepper:
    """Both updates share one evaluation of the kernel, and Adam sees the q that follows it."""

    def __init__(
        self,
        model: Variational,
        feed: Feed,
        seed: int = 0,
        jit: bool = False,
        cluster: Cluster | None = None,
    ) -> None:
        self.model, self._feed, self._seed, self._cluster = model, feed, seed, cluster or Cluster()
        self._hyper = model.hyperparameter_variables()
        limit = max(model.num_data or 0, 25) ** 0.5  # one wild sample must not stall Adam for long
        self.adam = tf_keras.optimizers.legacy.Adam(tf.Variable(0.0), beta_2=0.99, clipvalue=limit)
        if self._hyper:  # Adam makes its variables now, and the step is traced once, not twice
            self.adam.apply_gradients((tf.zeros_like(v), v) for v in self._hyper)
        self.gamma = tf.Variable(0.0, dtype=tf.float64)
        # q is kept here, with its precision, and is copied to the model by `publish`.
        q_mu, q_sqrt = (part.numpy() for part in model.whitened_q())
        self._q = tuple(map(tf.Variable, (q_mu, q_sqrt, np.linalg.inv(q_sqrt @ q_sqrt.T))))
        self.count = tf.Variable(0, dtype=tf.int64)
        self._update = tf.function(self._on, autograph=False, jit_compile=True) if jit else self._on
        self.compiled = tf.function(lambda batches: self._update(next(batches)), autograph=False)
        self._batches: Any = None

    @property
    def state(self) -> list[tf.Variable]:
        return [*self._hyper, *self._q]

    @property
    def variables(self) -> list[tf.Variable]:
        """All that a checkpoint holds."""
        places = self.model.inducing_variable.variables
        return [*self.state, *places, *self.adam.variables(), self.count]

    def step(self) -> tf.Tensor:
        """The objective. The batches start from `count`, as it stands at the first step."""
        if self._batches is None:
            self._batches = iter(self._feed.dataset(self._cluster, int(self.count)))
        return self.compiled(self._batches)

    def restore(self, values: list[np.ndarray]) -> None:
        assign(self.state, values)
        for variable in self.adam.variables():
            variable.assign(tf.zeros_like(variable))

    def publish(self) -> None:
        self.model.q_mu.assign(self._q[0])
        self.model.q_sqrt.assign(self._q[1][None])

    def evaluate(
        self, shards: tuple[JointBatch, ...], seed: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], Q]:
        """The objective, the loss's gradients and the next q, from all replicas' shards."""
        q, own = tuple(variable.read_value() for variable in self._q), self._cluster.own
        fit, gradients, q = self._cluster.run(
            lambda r: self._replica(shards[own.index(r)], r, q, seed)
        )
        return fit - gpflow.kullback_leiblers.gauss_kl(q[0], q[1][None]), gradients, q

    def _on(self, shards: tuple[JointBatch, ...]) -> tf.Tensor:
        seed = tf.stack([self._seed, self.count.assign_add(1)])
        with traceable(self.model):
            objective, gradients, q = self.evaluate(shards, seed)
            strides = _strides(self.model)
        if self._hyper:
            self._adam_step(gradients, strides)
        assign(self._q, q)
        return objective

    def _adam_step(self, gradients: list[tf.Tensor], strides: dict[int, tf.Tensor]) -> None:
        wide = [(v, v.read_value(), strides[id(v)]) for v in self._hyper if id(v) in strides]
        pairs = [
            (g * strides.get(id(v), 1), v) for g, v in zip(gradients, self._hyper, strict=True)
        ]
        # They are summed already, and Keras's own sum would keep the graph: see `magg.tracing`.
        self.adam.apply_gradients(pairs, experimental_aggregate_gradients=False)
        for variable, before, stride in wide:
            variable.assign(before + stride * (variable - before))

    def _replica(self, batch: JointBatch, replica: int, q: Any, seed: tf.Tensor) -> Any:
        model, replicas = self.model, self._cluster.size
        with tf.GradientTape() as tape:
            spans = self._feed.spans(replica, replicas)
            projection = model.project(batch).as_shard(spans, self._feed.sizes)
            with tape.stop_recording():
                sites = projection.sites(q[0], q[1], seed)
                if model.q_mu.trainable and model.q_sqrt.trainable:
                    q = self._natural(sites, replica, q[0], q[2])
            fit = sites.expectation(q[0], q[1]) + model.log_prior_density() / replicas
        by_each = tape.gradient(fit, self._hyper, unconnected_gradients="zero")
        fit, *gradients = self._cluster.sum([fit, *(-tf.convert_to_tensor(g) for g in by_each)])
        return fit, gradients, q

    def _natural(self, sites: Sites, replica: int, q_mu: tf.Tensor, precision: tf.Tensor) -> Q:
        J, slope, W, link_curvature, _ = sites
        own = [tf.matmul(J * W, J, transpose_b=True), J @ slope[:, None]]
        curvature, pull, *link_curvatures = self._cluster.sum(
            own if link_curvature is None else [*own, link_curvature]
        )
        optimum = tf.eye(tf.shape(J)[0], dtype=J.dtype) + curvature
        precision = (1 - self.gamma) * precision + self.gamma * optimum
        for G in link_curvatures:
            # P + G + G P^-1 G / 2 is positive definite whatever G (Lin et al. 2020).
            change = self.gamma * G
            half = tf.linalg.triangular_solve(tf.linalg.cholesky(precision), change)
            precision += change + tf.matmul(half, half, transpose_a=True) / 2
        q_sqrt = covariance_root(precision)
        move = self.gamma * q_sqrt @ tf.matmul(q_sqrt, pull - q_mu, transpose_a=True)
        if not all_are(self.model.likelihood, gpflow.likelihoods.Gaussian):
            longest = tf.reduce_max(tf.abs(tf.matmul(J, move, transpose_a=True)))
            (each,) = self._cluster.sum([longest * np.eye(self._cluster.size)[replica]])
            move /= tf.maximum(tf.reduce_max(each) / _LONGEST_MOVE, 1)
        return q_mu + move, q_sqrt, precision


def _strides(model: Variational) -> dict[int, tf.Tensor]:
    """For a Beta's `scale`, by its variable's id: the change that moves its logarithm by 1.

    Its values run to thousands, where a softplus is linear, and plain steps would never get there.
    """
    found = {}
    for part in (model.likelihood, *model.likelihood.submodules):
        if isinstance(part, gpflow.likelihoods.Beta) and isinstance(part.scale, gpflow.Parameter):
            free, transform = part.scale.unconstrained_variable, cast(Any, part.scale.transform)
            slope = tf.exp(transform.forward_log_det_jacobian(free.read_value(), 0))
            found[id(free)] = part.scale / slope
    return found
