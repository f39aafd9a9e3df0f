"""magg beside the multiresolution paper's recipe, at the paper's sizes, on simulated pixels.

The baseline is that recipe written plainly on GPflow: bags as dense tensors, each bag's whole
kernel matrix at every step, and Adam and NaturalGradient under one tf.function. Its bags all have
the full size, so it pays nothing for padding.
"""

from time import perf_counter

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.keras import tf_keras

import magg
from magg.training.feeds import Feed
from magg.training.natural import Stepper

from .measuring import isolated, milliseconds, peak_megabytes, show

BAGS, BATCH = 307, 50
SIZES = {"space": (500, 2), "evi": (100, 1), "pr": (100, 1), "tmmx": (100, 1)}


def simulate() -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each layer as [384, pixels, columns], with the paper's quadratic response."""
    rng, layers = np.random.default_rng(0), {}
    for name, (pixels, width) in SIZES.items():
        spread = 0.12 if name == "space" else rng.uniform(0.2, 1, (384, 1, 1))
        layers[name] = rng.uniform(-1.6, 1.6, (384, 1, width)) + spread * rng.uniform(
            -1, 1, (384, pixels, width)
        )
    parts = zip((0.5, 1, 1.5, 2), layers.values(), strict=True)
    y = sum(size * (X**2).sum(axis=2).mean(axis=1) for size, X in parts) + rng.normal(0, 0.5, 384)
    return layers, (y - y.mean()) / y.std()


def as_bags() -> magg.BagData:
    return magg.BagData.from_arrays(*simulate(), spatial=["space0", "space1"])


class Baseline(gpflow.models.SVGP):
    def moments(self, layers: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, tf.Tensor]:
        Z, Kuf, Kff = self.inducing_variable.Z, 0.0, 0.0
        for kernel, X in zip(self.kernel.kernels, layers, strict=True):
            Kuf += tf.reduce_mean(kernel.K(X, kernel.slice(Z)[0]), axis=1)  # [B, M]
            Kff += tf.reduce_mean(kernel.K(X), axis=[1, 2])
        Kuu = gpflow.covariances.Kuu(self.inducing_variable, self.kernel, jitter=1e-6)
        return gpflow.conditionals.base_conditional(
            tf.transpose(Kuf), Kuu, Kff, self.q_mu, q_sqrt=self.q_sqrt, white=True
        )

    def loss(self, layers: tuple[tf.Tensor, ...], y: tf.Tensor) -> tf.Tensor:
        fit = self.likelihood.variational_expectations(y, *self.moments(layers), y)
        return self.prior_kl() - BAGS * tf.reduce_mean(fit)


def _kernel(bags: magg.BagData) -> gpflow.kernels.Sum:
    *others, space = magg.layer_kernel(bags).kernels
    return gpflow.kernels.Sum([space, *others])


def baseline_step() -> dict[str, float]:
    (layers, y), bags = simulate(), as_bags()[:BAGS]
    model = Baseline(_kernel(bags), gpflow.likelihoods.Gaussian(), magg.inducing_points(bags))
    gpflow.set_trainable([model.inducing_variable, model.q_mu, model.q_sqrt], False)
    before, tensors = peak_megabytes(), (tuple(X[:BAGS] for X in layers.values()), y[:BAGS, None])
    batches = iter(
        tf.data.Dataset.from_tensor_slices(tensors)
        .shuffle(BAGS)
        .repeat()
        .batch(BATCH, True)
        .prefetch(2)
    )
    adam, natural = tf_keras.optimizers.Adam(0.001), gpflow.optimizers.NaturalGradient(0.1)

    @tf.function
    def step() -> None:
        batch = next(batches)
        natural.minimize(lambda: model.loss(*batch), [(model.q_mu, model.q_sqrt)])
        adam.minimize(lambda: model.loss(*batch), model.trainable_variables)

    return {"ms a step": milliseconds(step, 15), "MB": peak_megabytes() - before}


def magg_step(shared: bool, jit: bool) -> dict[str, float]:
    bags = as_bags()[:BAGS]
    kernel = _kernel(bags)
    Z = (
        magg.inducing_points(bags)
        if shared
        else magg.inducing_points(bags, kernel, count=BAGS - 48)
    )
    model = magg.MVBAgg(kernel, gpflow.likelihoods.Gaussian(), Z)
    gpflow.set_trainable(model.inducing_variable, False)
    before, stepper = (
        peak_megabytes(),
        Stepper(model, Feed.from_bags(model, bags, BATCH, 0, jit=jit), 0, jit),
    )
    stepper.gamma.assign(0.1)
    stepper.adam.learning_rate.assign(0.001)
    return {"ms a step": milliseconds(stepper.step, 200), "MB": peak_megabytes() - before}


def magg_fit(method: str, batch_size: int | None) -> dict[str, float]:
    bags, before, started = as_bags(), peak_megabytes(), perf_counter()
    model = magg.default_model(bags[:BAGS], method=method, kernel=_kernel(bags))
    magg.fit(model, bags[:BAGS], batch_size=batch_size, progress=False)
    cost = {"seconds a fit": perf_counter() - started, "MB": peak_megabytes() - before}
    errors = model.predict_bags(bags[BAGS:])["mean"] - bags.y[BAGS:]
    return cost | {"held-out rmse": float(np.sqrt(np.mean(errors**2)))}


def main() -> None:
    base = isolated(baseline_step)
    rows = {
        "step, the recipe": base,
        "step, 307 shared points": isolated(magg_step, True, False),
        "step, 307 points by term": isolated(magg_step, False, False),
        "step, 307 points by term, XLA": isolated(magg_step, False, True),
        "fit, auto (exact)": isolated(magg_fit, "auto", None),
        "fit, collapsed": isolated(magg_fit, "variational", None),
        "fit, minibatches of 50": isolated(magg_fit, "variational", BATCH),
    }
    for row in rows.values():
        row["times faster"] = base["ms a step"] / row.get("ms a step", np.nan)
        row["memory ratio"] = row["MB"] / base["MB"]
    show(rows)
