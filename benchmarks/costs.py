"""A step's time beside the formula in docs/large-jobs.md; on a GPU too, if there is one."""

import gpflow
import numpy as np
import tensorflow as tf

import magg
from magg.training.feeds import Feed
from magg.training.natural import Stepper

from .measuring import milliseconds, show

SIZES = ((64, 128), (256, 128), (256, 256), (256, 512), (1024, 512))  # bags in a batch, and M


def step_time(size: int, count: int, precision: str) -> float:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1024, 1, 2)) + 0.1 * rng.normal(size=(1024, 16, 2))
    bags = magg.BagData.from_arrays(X, np.sin(X).mean(axis=(1, 2)))
    model = magg.MVBAgg(gpflow.kernels.Matern32(), gpflow.likelihoods.Gaussian(), X[:count, 0])
    gpflow.set_trainable(model.inducing_variable, False)
    model.precision = precision
    stepper = Stepper(model, Feed.from_bags(model, bags, size, 0))
    return milliseconds(lambda: float(stepper.step()), 10)


def main() -> None:
    rows = {}
    for device in ["CPU", *["GPU"] * bool(tf.config.get_visible_devices("GPU"))]:
        with tf.device(device):
            times = np.array([step_time(b, M, "float64") for b, M in SIZES])
            single = step_time(*SIZES[-1], "float32")
        work = np.array([(1, 16 * b * M, M * M * (b + M)) for b, M in SIZES], float)
        rates = np.linalg.lstsq(work / times[:, None], np.ones(len(times)), rcond=None)[0]
        print(
            f"{device}: {rates[0]:.1f} ms + {1e6 * rates[1]:.1f} ns bnM + {1e6 * rates[2]:.2f} "
            "ns M²(b + M)"
        )
        for size, time, formula in zip(SIZES, times, work @ rates, strict=True):
            rows[(device, *size)] = {"ms": time, "formula": formula}
        rows[(device, *SIZES[-1])]["ms in float32"] = single
    show(rows)
