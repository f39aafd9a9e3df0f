"""One compiled step: a natural gradient for q(u), then Adam for everything else."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

from ..likelihoods.by_target import all_are
from ..models import VBAgg
from ..models.bound import Sites
from ..models.collapsed import covariance_root
from ..models.vbagg import Batch

_LONGEST_MOVE = 2.0  # of any bag's F in one step, unless the likelihood is Gaussian


class Stepper:
    """Both updates share one evaluation of the kernel, and Adam sees the q that follows it."""

    def __init__(self, model: VBAgg, batches: tf.data.Dataset, seed: int, jit: bool) -> None:
        self.model, self._batches, self._seed = model, iter(batches), seed
        self._hyper = model.hyperparameter_variables()
        limit = max(model.num_data or 0, 25) ** 0.5  # one wild sample must not stall Adam for long
        self.adam = tf_keras.optimizers.legacy.Adam(tf.Variable(0.0), beta_2=0.99, clipvalue=limit)
        if self._hyper:  # Adam makes its variables now, and the step is traced once, not twice
            self.adam.apply_gradients((tf.zeros_like(v), v) for v in self._hyper)
        self.gamma = tf.Variable(0.0, dtype=tf.float64)
        # q is kept here, with its precision, and is copied to the model by `publish`.
        q_mu, q_sqrt = (part.numpy() for part in model.whitened_q())
        self._q = tuple(map(tf.Variable, (q_mu, q_sqrt, np.linalg.inv(q_sqrt @ q_sqrt.T))))
        self._count = tf.Variable(0, dtype=tf.int64)
        self._update = (
            tf.function(self._update_on, autograph=False, jit_compile=True) if jit else None
        )
        self.step = tf.function(self._step, autograph=False)

    @property
    def state(self) -> list[tf.Variable]:
        return [*self._hyper, *self._q]

    def restore(self, values: list[np.ndarray]) -> None:
        for variable, value in zip(self.state, values, strict=True):
            variable.assign(value)
        for variable in self.adam.variables():
            variable.assign(tf.zeros_like(variable))

    def publish(self) -> None:
        self.model.q_mu.assign(self._q[0])
        self.model.q_sqrt.assign(self._q[1][None])

    def _step(self) -> tf.Tensor:
        return (self._update or self._update_on)(next(self._batches))

    def _update_on(self, batch: Batch) -> tf.Tensor:
        model = self.model
        seed = tf.stack([self._seed, self._count.assign_add(1)])
        q_mu, q_sqrt, precision = (variable.read_value() for variable in self._q)
        with tf.GradientTape() as tape:
            projection = model.project(batch)
            with tape.stop_recording():
                sites = projection.sites(q_mu, q_sqrt, seed)
                if model.q_mu.trainable and model.q_sqrt.trainable:
                    q_mu, q_sqrt, precision = self._natural(sites, q_mu, precision)
            fit = sites.expectation(q_mu, q_sqrt) + model.log_prior_density()
            loss = -fit
        if self._hyper:
            gradients = tape.gradient(loss, self._hyper, unconnected_gradients="zero")
            self.adam.apply_gradients(zip(gradients, self._hyper, strict=True))
        for variable, value in zip(self._q, (q_mu, q_sqrt, precision), strict=True):
            variable.assign(value)
        return fit - gpflow.kullback_leiblers.gauss_kl(q_mu, q_sqrt[None])

    def _natural(
        self, sites: Sites, q_mu: tf.Tensor, precision: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        J, slope, W, bend, _ = sites
        prior = tf.eye(tf.shape(J)[0], dtype=J.dtype)
        target = prior + tf.matmul(J * W, J, transpose_b=True)
        precision = (1 - self.gamma) * precision + self.gamma * target
        if (
            bend is not None
        ):  # P + G + G P^-1 G / 2 is positive definite whatever G (Lin et al. 2020)
            change = self.gamma * bend
            half = tf.linalg.triangular_solve(tf.linalg.cholesky(precision), change)
            precision += change + tf.matmul(half, half, transpose_a=True) / 2
        q_sqrt = covariance_root(precision)
        gradient = J @ slope[:, None] - q_mu
        move = self.gamma * q_sqrt @ tf.matmul(q_sqrt, gradient, transpose_a=True)
        if not all_are(self.model.likelihood, gpflow.likelihoods.Gaussian):
            longest = tf.reduce_max(tf.abs(tf.matmul(J, move, transpose_a=True)))
            move /= tf.maximum(longest / _LONGEST_MOVE, 1)
        return q_mu + move, q_sqrt, precision
