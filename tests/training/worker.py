"""A fit in a process of its own: `worker.py STRATEGY RESULT [CHECKPOINT [DEATH]]`."""

import os
import signal
import sys

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import magg
from magg.training import checkpoints, fitting
from magg.training.strategies import strategy_for
from tests import zoo


def fitted(strategy="single", steps=90, **options):
    """The objective at each step, every parameter, and Adam's running means of the gradients."""
    model, bags = zoo.build(magg.MVBAgg, "dual", "NegativeBinomial")
    model.kernel.kernels[1].variance.prior = tfp.distributions.LogNormal(np.float64(0), 1)
    steppers, usual = [], fitting.Stepper
    fitting.Stepper = lambda *given: steppers.append(usual(*given)) or steppers[-1]
    history = magg.fit(
        model, bags, steps=steps, batch_size=5, strategy=strategy, progress=False, **options
    )
    fitting.Stepper, found = usual, [*model.parameters, *steppers[0].adam.variables()]
    return np.hstack([history.objective, *map(np.ravel, found)])


def main(strategy, result, checkpoint=None, death=None):
    strategy, jit = strategy.removesuffix("+xla"), strategy.endswith("+xla")
    if strategy == "mirrored":
        cpu = tf.config.list_physical_devices("CPU")[0]
        tf.config.set_visible_devices([], "GPU")
        tf.config.set_logical_device_configuration(
            cpu, [tf.config.LogicalDeviceConfiguration()] * 2
        )
    strategy, checkpoints.SECONDS = strategy_for(strategy), 0
    assert strategy is None or strategy.num_replicas_in_sync == 2

    def die(*_, **__):
        os.kill(os.getpid(), signal.SIGKILL)

    def watch(step, **_):
        if death == "writing":  # the next checkpoint's first array is never written
            np.lib.format.write_array = die
        elif death == "stepping":
            die()

    if death == "unannounced":  # only the chief has callbacks
        checkpoints.Checkpoints.keep = die
    options = {"checkpoint": checkpoint, "callbacks": [watch], "jit": jit}
    np.save(result, fitted(strategy or "single", **options))


if __name__ == "__main__":
    main(*sys.argv[1:])
