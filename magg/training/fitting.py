"""`fit`: everything between a new model and a trained one."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from ..backend.devices import deterministic, warn_of_missing_gpu
from ..bags.data import BagData
from ..bags.layout import Layout
from ..bags.parts import is_composition, part_rows
from ..bags.support import check_informative
from ..bags.wholes import whole_of
from ..compute.progress import progress_bar
from ..compute.runner import showing_progress
from ..io.paths import FilePath
from ..protocols import History, Model, Optimisable, Sampler, SelfFitting, require, supports
from ..protocols.fitting import Variational
from ..protocols.mapping import Composed, GaussianProcess
from ..residual.inference import fit_residual
from ..storage.store import BagStore
from .callbacks import Callback, Callbacks, tensorboard_monitor
from .checkpoints import Checkpoints
from .feeds import Feed
from .lbfgs import maximise
from .natural import Stepper
from .options import Options
from .schedule import USUAL_RATE, Schedule, run_steps
from .solves import run_solves, suits_solves
from .strategies import Replicas, strategy_for

_MOST_BAGS_AT_ONCE = 256
_USUAL_STEPS = {"natural": 200, "solves": 10, "lbfgs": 40}  # a first guess, for the time left


@deterministic()
def fit(
    model: Model,
    bags: BagData | BagStore | None = None,
    *,
    optimizer: Literal["auto", "natural", "lbfgs"] = "auto",
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    gamma: float | None = None,
    decay: bool = True,
    scale: bool = True,
    seed: int = 0,
    jit: bool = False,
    precision: Literal["float64", "float32"] = "float64",
    strategy: str | tf.distribute.Strategy = "single",
    checkpoint: FilePath | None = None,
    tensorboard: FilePath | None = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> History:
    """Fit a model to the bags that have a response. The model is changed in place.

    Args:
        model: one of magg's, or your own. If it has no inducing points they are placed, and fixed.
        bags: or a `BagStore`. Default: the model's own, if it is exact, local or max-and-smooth.
        optimizer: "natural" takes natural-gradient steps for q(u) and Adam steps for the rest, on
            minibatches. "lbfgs" maximises the exact or the collapsed objective of a Gaussian
            likelihood. "auto" takes "lbfgs" where it can, up to 5,000 bags. For the default model
            of counts or proportions it takes a few exact solves, up to 6,000 bags,
            unless classes set the rates or you give any option of the steps.
        steps: their number; for max-and-smooth, each chain's draws after burn-in. Default: until
            the fit has converged.
        batch_size: in bags. Default: all of them, up to 256.
        learning_rate: Adam's, at the start. Default: 0.05, or 0.2 if it is to `decay` and a batch
            has half of the bags or more, unless there are classes under a link.
        gamma: the natural gradient's, likewise. Default: 0.5, and less on small batches.
        decay: whether both rates fall as the objective levels off.
        scale: whether an untrained model with no scaling takes `Scaling.of(bags)`. It then
            computes in standard units, and starts from the data's spread any length scale or
            variance that you left at 1. The numbers that you state stay in the data's units.
        seed: of the random numbers. The same seed gives the same result.
        jit: whether XLA compiles the step.
        precision: with "float32" a variational model evaluates its kernels and maps in single
            precision. Parameters and factorisations stay double.
        strategy: "single", "mirrored", "multi-worker" or a `tf.distribute` strategy, over whose
            replicas each batch is shared out.
        checkpoint: a folder. The same call goes on from the state that is kept there.
            Default: none is kept.
        tensorboard: a folder for its logs. Default: none are written.
        callbacks: each is called as `callback(step, objective=value)` after every 25 to 400
            steps, or every solve or iteration of L-BFGS. A `gpflow.monitor.Monitor` is one.
        progress: whether it names its device, and shows its time left.

    Returns:
        How the fit went.

    Examples:
        >>> import gpflow, magg
        >>> bags = magg.simulate.example_bags()
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.RBF(active_dims=bags.dims("elevation")))
        >>> magg.fit(model, progress=False).converged
        True
    """
    started, store = time.perf_counter(), bags if isinstance(bags, BagStore) else None
    options = Options(optimizer, steps, batch_size, learning_rate, gamma, decay, jit, precision)
    if not supports(model, Optimisable):
        require(model, SelfFitting)
    if (checkpoint and not supports(model, Sampler)) or tensorboard or callbacks:
        require(model, Optimisable, "Give no checkpoint, tensorboard or callbacks.")
    # The scaling, the inducing points and a checkpoint's identity come from `basis`.
    basis, cluster = _bags_for(model, bags), Replicas(strategy_for(strategy))
    bags = store.pooled() if store else basis
    warn_of_missing_gpu()
    seen = bags.observed()
    count, composed = len(seen), supports(model, Composed)
    if is_composition(seen):
        composed, count = require(model, Composed, "Use magg.default_model."), len(part_rows(seen))
    chosen = options.optimizer_for(model, count, store is not None, cluster.strategy is not None)
    layout = store.layout if store and store.layout else Layout.from_bags(seen)
    model.layout = layout.fitted_to(seen)
    model.plane = bags.plane
    if not (optimisable := supports(model, Optimisable)):
        with showing_progress(progress):
            history = _fit_by_itself(model, bags, steps, seed, checkpoint, cluster)
        return replace(history, seconds=time.perf_counter() - started)

    def within(name: str) -> Path | None:
        return Path(checkpoint, name) if checkpoint else None

    alike: dict[str, Any] = {"steps": steps, "batch_size": batch_size, "seed": seed, "jit": jit}
    alike |= {"strategy": cluster.strategy or "single", "progress": progress}
    if composed and composed.whole is not None:
        fit(composed.whole, whole_of(bags), checkpoint=within("whole"), **alike)
    if variational := supports(model, Variational):
        variational.num_data, variational.precision = count, precision
    checkpoints = Checkpoints(checkpoint, cluster)
    checkpoints.restore_earlier_model(model, basis, scale)
    for some in dict.fromkeys([basis, bags]):
        optimisable.prepare_training(some, scale=scale, seed=seed)
    if variational and chosen == "natural" and not composed:
        begun = checkpoints.holds("bounds")  # a fit goes on as it began
        may_solve = options.leave_the_choice and not (store or cluster.strategy)
        if may_solve and (suits_solves(variational, seen) if begun is None else begun):
            chosen = "solves"
    size = min(batch_size or _MOST_BAGS_AT_ONCE, count)
    given = sum(store.observed().values()) if store else count  # a store's may not all be fitted
    settings = chosen, given, size, learning_rate or USUAL_RATE, gamma, decay, seed, precision
    checkpoints.identify(optimisable, basis, settings)
    if tensorboard and cluster.chief:
        callbacks = [*callbacks, tensorboard_monitor(model, tensorboard)]
    if progress := progress and cluster.chief:
        device = "the CPU" if chosen == "solves" else cluster
        print(f"Fitting {count:,} bags on {device}, in {precision}.", flush=True)

    bar = progress_bar("Fitting", steps or _USUAL_STEPS[chosen], "steps", shown=progress)
    with bar, cluster.naming_lost_workers():
        listeners = Callbacks(bar, callbacks if cluster.chief else (), open_ended=not steps)
        if variational and chosen == "solves":
            method = "exact solves of the linearised link"
            values, done = run_solves(variational, seen, seed, checkpoints, listeners)
        elif variational and chosen == "natural":
            feed = Feed.from_bags(variational, bags, size, seed, cluster.size, jit)
            stepper = Stepper(variational, feed, seed, jit, cluster)
            schedule = Schedule.plan(steps, size, count, learning_rate, gamma, decay, bags)
            method = f"natural gradients and Adam, {size} bags at a time"
            values, done = run_steps(stepper, schedule, checkpoints, listeners)
        else:
            method, values, done = _fit_by_lbfgs(optimisable, bags, steps, checkpoints, listeners)
        bar.total = bar.n
    # Steps go on where solves have not settled. And a kernel may have come to turn too fast for
    # the summaries that it was fitted on.
    unsettled, gp = chosen == "solves" and not done, supports(model, GaussianProcess)
    if unsettled or (steps is None and gp and gp.refine(bags)):
        rest: dict[str, Any] = {"optimizer": "natural" if chosen == "solves" else chosen}
        rest |= {"learning_rate": learning_rate, "gamma": gamma, "decay": decay}
        rest |= {"precision": precision, "callbacks": callbacks}
        later = fit(model, store or bags, checkpoint=within("finer"), **alike, **rest)
        objective, seconds = np.append(values, later.objective), time.perf_counter() - started
        return replace(later, objective=objective, seconds=seconds)
    if composed:
        composed.finish_training(seen)
    with showing_progress(progress):
        fit_residual(model, composed.weighed(bags) if composed else bags, seed)
    if steps is None and not done:
        message = f"The fit stopped unconverged after {len(values)} steps. Call fit again to go on."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return History(np.array(values), done, method, time.perf_counter() - started)


def _fit_by_itself(
    model: Model,
    bags: BagData,
    steps: int | None,
    seed: int,
    folder: FilePath | None,
    cluster: Replicas,
) -> History:
    if not folder:
        return require(model, SelfFitting).train(bags.observed(), steps=steps, seed=seed)
    sampler = require(model, Sampler)
    checkpoints = Checkpoints(folder, cluster)
    checkpoints.identify(sampler, bags, seed)
    return sampler.resume(checkpoints.start({}), checkpoints.keep, steps=steps, seed=seed)


def _fit_by_lbfgs(
    model: Optimisable, bags: BagData, steps: int | None, kept: Checkpoints, listeners: Callbacks
) -> tuple[str, list[float], bool]:
    tolerance = 0.01 + 1e-4 * min(len(bags), 5000)  # far inside the parameters' own uncertainty
    method, function, variables, finish = model.training_objective(bags)
    try:
        values, done = maximise(function, variables, steps, tolerance, kept, listeners)
    finally:
        finish()
    return f"{method}, L-BFGS", values, done


def _bags_for(model: Model, given: BagData | BagStore | None) -> BagData:
    if not isinstance(given, BagStore):
        return model.training_bags(given)
    remedy = 'A store is for a variational model. Use method="variational".'
    require(model, Variational, remedy)
    sample = given.sample()
    check_informative(sample)
    return sample
