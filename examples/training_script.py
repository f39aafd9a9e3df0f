"""A hand-written training loop with a kernel of one's own, on simulated bags."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

import magg


class Cauchy(gpflow.kernels.IsotropicStationary):
    def K_r2(self, r2: tf.Tensor) -> tf.Tensor:
        return self.variance / (1 + r2)


magg.grow_gpu_memory()
rng = np.random.default_rng(0)
pixels = [rng.normal(rng.uniform(-2, 2), 0.7, rng.integers(20, 200)) for _ in range(300)]
bags = magg.BagData.from_arrays(
    pixels, [np.sin(2 * x).mean() + rng.normal(0, 0.05) for x in pixels]
)

kernel = Cauchy()
Z = magg.inducing_points(bags, kernel)
model = magg.MVBAgg(kernel, gpflow.likelihoods.Gaussian(), Z, scaling=magg.Scaling.of(bags))
gpflow.set_trainable([model.q_mu, model.q_sqrt, model.inducing_variable], False)
natural, adam = gpflow.optimizers.NaturalGradient(0.2), tf_keras.optimizers.Adam(0.05)


@tf.function(autograph=False)
def step(batch: tuple) -> None:
    natural.minimize(lambda: model.training_loss(batch), [(model.q_mu, model.q_sqrt)])
    adam.minimize(lambda: model.training_loss(batch), model.trainable_variables)


for batch in model.dataset(bags, batch_size=50).take(200):
    step(batch)

grid = np.linspace(-2, 2, 10_000)[:, None]
mean, variance = model.predictor()(grid)
print(f"Pixel RMSE: {np.sqrt(np.mean((mean - np.sin(2 * grid)) ** 2)):.3f}")
