"""A hand-written training loop on tf.data, with a deep and a seasonal kernel, on simulated bags.

    python training_script.py runs/first        # run it again, and it goes on from its checkpoint
    tensorboard --logdir runs/first

It needs magg's tensorboard extra.
"""

import argparse
from pathlib import Path

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

import magg


class Deep(gpflow.kernels.Kernel):
    """A squared exponential between what a network makes of the inputs."""

    def __init__(self, active_dims: list[int]) -> None:
        super().__init__(active_dims, name="deep")
        hidden = tf_keras.layers.Dense(16, "tanh", dtype="float64")
        self.network = tf_keras.Sequential([hidden, tf_keras.layers.Dense(2, dtype="float64")])
        self.base = gpflow.kernels.RBF()

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.base(self.network(X), None if X2 is None else self.network(X2))

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return self.base.K_diag(X)


def demand(X: np.ndarray) -> np.ndarray:
    """The truth: a season, and a step where income outgrows the floor area."""
    month, income, area = np.moveaxis(X, -1, 0)
    return 300 + 40 * np.cos(2 * np.pi * month / 12) + 30 * np.tanh(income / 5000 - area / 15)


def households(rng: np.random.Generator, months: np.ndarray, size: int) -> np.ndarray:
    """Draw a bag of so many households from each first month: [bags, size, columns]."""
    wealth = rng.normal(size=(len(months), 1, 2)) + 0.5 * rng.normal(size=(len(months), size, 2))
    month = months[:, None] + rng.integers(3, size=(len(months), size))
    return np.dstack([month, [30_000, 90] + wealth * [8000, 20]])


parser = argparse.ArgumentParser(description="Train a deep and a seasonal kernel on bags.")
parser.add_argument("folder", type=Path, help="for the checkpoints, the logs and the model")
parser.add_argument("--steps", type=int, default=400)
options = parser.parse_args()

magg.grow_gpu_memory()
tf_keras.utils.set_random_seed(0)
rng = np.random.default_rng(0)
X = households(rng, rng.integers(60, size=400), 12)
y = demand(X).mean(axis=1) + rng.normal(0, 2, len(X))
bags = magg.BagData.from_arrays(X, y, columns=["month", "income", "area"])

season = gpflow.kernels.Periodic(gpflow.kernels.RBF(active_dims=bags.dims("month")), period=12.0)
gpflow.set_trainable(season.period, False)  # in months, as the column is
kernel = season + Deep(bags.dims("income", "area"))
model = magg.MVBAgg(kernel, gpflow.likelihoods.Gaussian(), scaling=magg.Scaling.of(bags))
model.place(magg.inducing_points(bags, kernel, count=64))
gpflow.set_trainable([model.q_mu, model.q_sqrt, model.inducing_variable], False)
natural, adam = gpflow.optimizers.NaturalGradient(0.2), tf_keras.optimizers.Adam(0.02)

done = tf.Variable(0, dtype=tf.int64)
checkpoint = tf.train.Checkpoint(model=model, adam=adam, done=done)
manager = tf.train.CheckpointManager(checkpoint, str(options.folder / "checkpoints"), max_to_keep=2)
manager.restore_or_initialize()
print(f"Starting at step {int(done)}.")


@tf.function(autograph=False)
def step(batch: tuple) -> tf.Tensor:
    natural.minimize(lambda: model.training_loss(batch), [(model.q_mu, model.q_sqrt)])
    adam.minimize(lambda: model.training_loss(batch), model.trainable_variables)
    done.assign_add(1)
    return model.elbo(batch)


batches = model.dataset(bags, batch_size=50).take(options.steps).skip(int(done))
with tf.summary.create_file_writer(str(options.folder / "logs")).as_default():
    for batch in batches.prefetch(tf.data.AUTOTUNE):
        tf.summary.scalar("elbo", step(batch), step=done)
        tf.summary.scalar("noise sd", tf.sqrt(model.likelihood.variance), step=done)
        if int(done) % 100 == 0 or int(done) == options.steps:
            manager.save()

magg.save(model, options.folder / "model.magg")
model = magg.load(options.folder / "model.magg", classes=[Deep])
print(magg.parameter_summary(model)[["value", "trainable"]])
ahead = households(rng, np.arange(62, 86), 100).reshape(-1, 3)
mean, variance = model.predictor()(ahead)
error = np.sqrt(np.mean((mean[:, 0] - demand(ahead)) ** 2))
print(f"RMSE of single households in the next two years: {error:.2f}")
