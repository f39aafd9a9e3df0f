"""L-BFGS, for the objectives that have no noise."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import optimize

from ..backend.tracing import releasable
from ..protocols.fitting import State
from ..tabular.rows import Array
from .callbacks import Callbacks
from .checkpoints import Checkpoints, values_of


def maximise(
    objective: Callable[[], tf.Tensor],
    variables: Sequence[tf.Variable],
    steps: int | None,
    tolerance: float,
    checkpoints: Checkpoints,
    callbacks: Callbacks,
) -> tuple[list[float], bool]:
    """The objective after each iteration, and whether it converged.

    Unless `steps` is given, it has once five iterations together gain less than `tolerance`.
    Where a matrix does not factorise the line search is sent back, and the best point is kept.
    A checkpoint holds every evaluation. Replaying them rebuilds the optimiser's memory exactly.
    """
    if not variables:
        return [float(objective())], True
    sizes = [variable.shape.num_elements() for variable in variables]

    def assign(x: Array) -> None:
        for variable, part in zip(variables, tf.split(x, sizes), strict=True):
            variable.assign(tf.cast(tf.reshape(part, variable.shape), variable.dtype))

    @tf.function(autograph=False)
    def evaluate(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        assign(x)
        with releasable():
            with tf.GradientTape() as tape:
                value = objective()
            gradients = tape.gradient(value, variables, unconnected_gradients="zero")
        return value, tf.concat([tf.cast(tf.reshape(g, [-1]), x.dtype) for g in gradients], axis=0)

    known = checkpoints.start(
        {"start": np.hstack([v.ravel() for v in values_of(variables)], dtype=float), "seen": []}
    )
    start, seen = known["start"], {x.tobytes(): (x, *result) for x, *result in known["seen"]}
    best, best_x, values = -np.inf, start, []

    def state() -> State:
        return {"start": start, "seen": list(seen.values())}

    def tried(x: Array) -> list[Any]:
        try:
            return [part.numpy() for part in evaluate(tf.constant(x))]
        except (tf.errors.InvalidArgumentError, tf.errors.InternalError):
            if best == -np.inf:  # or else the graph has run before, and these values are at fault
                raise
            return [np.float64(np.nan), np.full(len(x), np.nan)]

    def loss(x: Array) -> tuple[float, Array]:
        nonlocal best, best_x
        if x.tobytes() not in seen:
            seen[x.tobytes()] = x.copy(), *tried(x)
        _, value, gradient = seen[x.tobytes()]
        if np.isfinite(value) and np.isfinite(gradient).all():
            best, best_x = max((best, best_x), (value, x.copy()), key=lambda pair: pair[0])
            return -value, -gradient
        if best == -np.inf:
            raise FloatingPointError(
                "The objective is not finite where the fit starts. Look for a kernel that is not "
                "positive definite, or inputs and responses far from 1 that were not scaled."
            )
        return abs(best) + 1 - best, x - best_x

    def record(_: Array) -> None:
        values.append(float(best))
        checkpoints.keep(state)
        if callbacks.functions:
            assign(best_x)
        callbacks.notify(len(values), values[-1])
        if levelled():
            raise StopIteration

    def levelled() -> bool:
        return steps is None and len(values) > 5 and values[-1] - values[-6] < tolerance

    options = {"maxiter": steps or 1000, "ftol": 1e-7, "maxcor": 30}
    try:
        result = optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", callback=record, options=options
        )
    finally:
        assign(best_x)
        checkpoints.keep(state, now=True)
    # A line search also gives up at the optimum, once rounding hides any further gain.
    return values or [float(best)], bool(
        levelled() or result.success or np.abs(result.jac).max() < 0.1
    )
