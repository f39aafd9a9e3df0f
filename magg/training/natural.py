"""One compiled step: a natural gradient for q(u), then Adam for everything else."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

from ..backend.networks import layers_in
from ..backend.tracing import releasable
from ..bags.batches import JointBatch
from ..likelihoods.targets import all_are
from ..models.variational.bound import Sites, covariance_root
from ..protocols.fitting import Variational
from .checkpoints import assign
from .feeds import Feed
from .strategies import Replicas

_LONGEST_MOVE = 2.0  # of any bag's F in one step, unless the likelihood is Gaussian
_NETWORK_STRIDE = 0.2
Q = tuple[tf.Tensor, tf.Tensor, tf.Tensor]  # q_mu, q_sqrt and the precision


class Stepper:
    """Takes a fit's steps.

    Both updates share one evaluation of the kernel, and Adam sees the q that follows it.
    """

    def __init__(
        self,
        model: Variational,
        feed: Feed,
        seed: int = 0,
        jit: bool = False,
        cluster: Replicas | None = None,
    ) -> None:
        self.model, self._feed, self._seed, self._cluster = model, feed, seed, cluster or Replicas()
        self._hyper = model.hyperparameter_variables()
        limit = max(model.num_data or 0, 25) ** 0.5  # one wild sample must not stall Adam for long
        self.adam = tf_keras.optimizers.legacy.Adam(tf.Variable(0.0), beta_2=0.99, clipvalue=limit)
        if self._hyper:  # Adam makes its variables now, and the step is traced once, not twice
            self.adam.apply_gradients((tf.zeros_like(v), v) for v in self._hyper)
        self.gamma = tf.Variable(0.0, dtype=tf.float64)
        # q is kept here, with its precision, and is copied to the model by `publish`.
        q_mu, q_sqrt = (part.numpy() for part in model.whitened_q())
        self._q = tuple(map(tf.Variable, (q_mu, q_sqrt, np.linalg.inv(q_sqrt @ q_sqrt.T))))
        with tf.device("CPU"):  # a GPU's random numbers read their seed from the host
            self.count = tf.Variable(0, dtype=tf.int64)
        # XLA reads variables only on its own device, so each replica then has a copy of the model.
        self._copies = self._cluster.copies(model) if jit and self._cluster.strategy else {}
        self._update = _xla(self._step_on) if jit and not self._copies else self._step_on
        self.compiled = tf.function(self._next_step, autograph=False)
        self._batches: tf.data.Iterator | None = None

    @property
    def state(self) -> list[tf.Variable]:
        return [*self._hyper, *self._q]

    @property
    def variables(self) -> list[tf.Variable]:
        """The variables that a checkpoint holds."""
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
        q, local = tuple(variable.read_value() for variable in self._q), self._cluster.local
        fit, gradients, q = self._cluster.run(
            lambda r: self._replica(shards[local.index(r)], r, q, seed)
        )
        return fit - gpflow.kullback_leiblers.gauss_kl(q[0], q[1][None]), gradients, q

    def _next_step(self, batches: tf.data.Iterator) -> tf.Tensor:
        with tf.device("CPU"):
            seed = tf.stack([self._seed, self.count.assign_add(1)])
        return self._update(next(batches), seed)

    def _step_on(self, shards: tuple[JointBatch, ...], seed: tf.Tensor) -> tf.Tensor:
        with releasable():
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
        # They are summed already, and Keras's own sum would keep the graph: see `tracing`.
        self.adam.apply_gradients(pairs, experimental_aggregate_gradients=False)
        for variable, before, stride in wide:
            variable.assign(before + stride * (variable - before))

    def _replica(
        self, batch: JointBatch, replica: int, q: Q, seed: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor], Q]:
        given = batch, q, seed
        if copy := self._copies.get(replica):
            # XLA cannot wait for other replicas, so it compiles what comes before their sums, and
            # what comes after. The second part evaluates the kernel again.
            assign(copy.hyperparameter_variables(), self._hyper)
            before = _xla(lambda *given: _sums(self._sites(copy, replica, *given)()))
            after = _xla(partial(self._gradients, copy, replica))
            moved = self._natural_gradient_step(before(*given), replica, q)
            fit, gradients, q = after(*given, moved)
        else:
            fit, gradients, q = self._gradients(self.model, replica, *given, None)
        fit, *gradients = self._cluster.sum([fit, *gradients])
        return fit, gradients, q

    def _sites(
        self, model: Variational, replica: int, batch: JointBatch, q: Q, seed: tf.Tensor
    ) -> Callable[[], Sites]:
        """Evaluate the kernel now, and return a function that gives the sites."""
        spans = self._feed.spans(replica, self._cluster.size)
        return partial(model.project(batch).as_shard(spans, self._feed.sizes).sites, *q[:2], seed)

    def _gradients(
        self,
        model: Variational,
        replica: int,
        batch: JointBatch,
        q: Q,
        seed: tf.Tensor,
        moved: Q | None,
    ) -> tuple[tf.Tensor, list[tf.Tensor], Q]:
        """A replica's part of the objective and of the loss's gradients, once q has `moved`."""
        with tf.GradientTape() as tape:
            later = self._sites(model, replica, batch, q, seed)
            with tape.stop_recording():
                sites = later()
                q = moved or self._natural_gradient_step(_sums(sites), replica, q)
            fit = sites.expectation(q[0], q[1]) + model.log_prior_density() / self._cluster.size
        by_each = tape.gradient(fit, model.hyperparameter_variables(), unconnected_gradients="zero")
        return fit, [-tf.convert_to_tensor(g) for g in by_each], q

    def _natural_gradient_step(self, sums: list[tf.Tensor], replica: int, q: Q) -> Q:
        if not (self.model.q_mu.trainable and self.model.q_sqrt.trainable):
            return q
        (J, *parts), (q_mu, _, precision) = sums, q
        curvature, pull, *link_curvatures = self._cluster.sum(parts)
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


def _sums(sites: Sites) -> list[tf.Tensor]:
    """Return J, and what adds up over replicas: the curvature, the gradient and any link's."""
    J, pull, W, link_curvature, _ = sites
    sums = [J, tf.matmul(J * W, J, transpose_b=True), pull]
    return sums if link_curvature is None else [*sums, link_curvature]


def _xla(function: Callable[..., Any]) -> Callable[..., Any]:
    return tf.function(lambda *given: function(*given), autograph=False, jit_compile=True)


def _strides(model: Variational) -> dict[int, tf.Tensor]:
    """Return the factors on the steps of some variables, by their ids.

    A Beta's `scale` runs to thousands, where a softplus is linear, and plain steps would never get
    there. Its stride moves its log by 1. A network's many weights all move at once, and so less.
    """
    weights = (weight for layer in layers_in(model) for weight in layer.weights)
    strides = {id(weight): tf.constant(_NETWORK_STRIDE, weight.dtype) for weight in weights}
    for part in (model.likelihood, *model.likelihood.submodules):
        if isinstance(part, gpflow.likelihoods.Beta) and isinstance(part.scale, gpflow.Parameter):
            free, transform = part.scale.unconstrained_variable, cast(Any, part.scale.transform)
            slope = tf.exp(transform.forward_log_det_jacobian(free.read_value(), 0))
            strides[id(free)] = part.scale / slope
    return strides
