"""`fit`: everything between a new model and a trained one."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import gpflow
import numpy as np
from scipy.special import gammaln
from tqdm.auto import tqdm

from ..arrays import Array
from ..bags.data import BagData
from ..bags.layout import Layout, on_plane
from ..bags.scaling import Scaling
from ..covariances.inducing import inducing_points
from ..errors import InputError
from ..likelihoods import all_are
from ..methods import check_something_to_map
from ..models import AggregatedGPR, ElasticNet, LocalGPR, MaxAndSmooth, MVBAgg, VBAgg
from ..models.observations import check_outcomes, on_own_links
from ..storage.store import BagStore
from .callbacks import Callback, Callbacks, tensorboard_monitor
from .checkpoints import Checkpoints, identity_of
from .feeds import Feed
from .history import History
from .lbfgs import maximise
from .natural import Stepper
from .schedule import Schedule, run_steps
from .strategies import Cluster, strategy_for

_MOST_BAGS_COLLAPSED, _MOST_BAGS_AT_ONCE = 5000, 256


def fit(
    model: VBAgg | AggregatedGPR | MaxAndSmooth,
    bags: BagData | BagStore | None = None,
    *,
    optimizer: Literal["auto", "natural", "lbfgs"] = "auto",
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.05,
    gamma: float | None = None,
    decay: bool = True,
    scale: bool = True,
    seed: int = 0,
    jit: bool = False,
    precision: Literal["float64", "float32"] = "float64",
    strategy: Any = "single",
    checkpoint: Any = None,
    tensorboard: Any = None,
    callbacks: Sequence[Callback] = (),
    progress: bool = True,
) -> History:
    """Fit a model to the bags that have a response, in place.

    Args:
        model: if it has no inducing points they are placed, and kept fixed.
        bags: or a `BagStore`. The exact model and max-and-smooth hold their own.
        optimizer: "natural" takes natural-gradient steps for q(u) and Adam steps for the rest, on
            minibatches. "lbfgs" maximises the exact or the collapsed objective of a Gaussian
            likelihood. "auto" takes "lbfgs" where it can, up to 5,000 bags.
        steps: default: until converged. For max-and-smooth, each chain's draws after burn-in.
        batch_size: in bags. Default: all of them, up to 256.
        learning_rate: Adam's, at the start.
        gamma: the natural gradient's, likewise. Default: 0.5, and less on small batches.
        decay: whether both rates fall as the objective levels off.
        scale: whether an untrained model with no scaling takes `Scaling.of(bags)`. Its
            parameters are then in standard units, and its predictions in the user's.
        jit: whether XLA compiles the step.
        precision: with "float32" a variational model evaluates its kernels and maps in single
            precision. Parameters and factorisations stay double.
        strategy: "mirrored", "multi-worker" or a `tf.distribute` strategy, over whose replicas
            each batch is shared out.
        checkpoint: a folder. The same call goes on from the state that is kept there.
        tensorboard: a folder for its logs.
        callbacks: each is called as `callback(step, objective=value)` after every 25 to 400
            steps, or every iteration of L-BFGS. A `gpflow.monitor.Monitor` is one.
    """
    started, store = time.perf_counter(), bags if isinstance(bags, BagStore) else None
    _check_options(optimizer, steps, batch_size, learning_rate, gamma, precision)
    bags, cluster = _bags_for(model, bags), Cluster(strategy_for(strategy))
    count = sum(store.observed().values()) if store else len(bags.observed())
    stepped = {"a store": store, "jit": jit, "a strategy": cluster.strategy}
    stepped |= {"float32": precision == "float32", "batch_size": (batch_size or count) < count}
    optimizer = _choose(model, optimizer, [k for k, v in stepped.items() if v], batch_size, count)
    model.layout = store.layout if store else Layout.of(bags.observed())
    model.plane = bags.plane
    if isinstance(model, MaxAndSmooth):
        if checkpoint or tensorboard or callbacks:
            raise InputError("Max-and-smooth is sampled at once. Give no checkpoint or callbacks.")
        return History(
            *_sample(model, steps, seed), "Gibbs sampling", time.perf_counter() - started
        )

    _prepare(model, bags, scale, seed)
    if isinstance(model, VBAgg):
        model.num_data, model.precision = count, precision
    if isinstance(model.mean_function, ElasticNet) and not len(model.mean_function.intercepts):
        model.mean_function.fit_bags(bags.observed(), model.units, seed)
    size, shared = min(batch_size or _MOST_BAGS_AT_ONCE, count), checkpoint or cluster.size > 1
    settings = optimizer, count, size, learning_rate, gamma, decay, seed, precision
    kept = Checkpoints(checkpoint, identity_of(model, bags, settings) if shared else {}, cluster)
    if tensorboard and cluster.chief:
        callbacks = [*callbacks, tensorboard_monitor(model, tensorboard)]
    if progress := progress and cluster.chief:
        print(f"Fitting {count:,} bags on {cluster}, in {precision}.", flush=True)

    bar = tqdm(total=steps, desc="Fitting", unit=" steps", disable=None if progress else True)
    with bar, cluster.naming_lost_workers():
        listeners = Callbacks(bar, callbacks if cluster.chief else ())
        if optimizer == "lbfgs":
            method, values, done = _maximised(model, bags, steps, kept, listeners)
        else:
            feed = (
                Feed.of_store(model, store, bags, size, seed, cluster.size)
                if store
                else Feed.of_bags(model, bags, size, seed, cluster.size, jit)
            )
            window = int(np.clip(np.ceil(25 * size / count) * count / size, 25, 400))
            gamma = gamma or float(np.clip(size / count, 0.05, 0.5))
            schedule = Schedule(steps, window, 0.1 + 2e-4 * count, learning_rate, gamma, decay)
            method = f"natural gradients and Adam, {size} bags at a time"
            values, done = run_steps(
                Stepper(model, feed, seed, jit, cluster), schedule, kept, listeners
            )
    if steps is None and not done:
        message = f"The fit stopped unconverged after {len(values)} steps. Call fit again to go on."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return History(np.array(values), done, method, time.perf_counter() - started)


def _choose(
    model: Any, optimizer: str, stepped: list[str], batch_size: int | None, count: int
) -> Any:
    """`stepped` names the options that only natural-gradient steps have."""
    if "jit" in stepped and {"a store", "a strategy"} & set(stepped):
        raise InputError("XLA compiles the step of one device, on bags in memory. Leave out jit.")
    if not isinstance(model, VBAgg) and optimizer == "natural":
        raise InputError(f'{type(model).__name__} has no q(u) to step. Use optimizer="auto".')
    if optimizer == "auto" and isinstance(model, VBAgg):
        gaussian = all_are(model.likelihood, gpflow.likelihoods.Gaussian)
        whole = gaussian and not stepped and batch_size is None and count <= _MOST_BAGS_COLLAPSED
        return "lbfgs" if whole else "natural"
    if optimizer != "natural" and stepped:
        raise InputError(
            f"{'Max-and-smooth' if isinstance(model, MaxAndSmooth) else 'L-BFGS'} needs all "
            f"{count} "
            f"bags at once, on one device and in float64. Leave out {stepped[0]}, or train a "
            "variational model with natural gradients."
        )
    return "lbfgs" if optimizer == "auto" else optimizer


def _maximised(
    model: Any, bags: BagData, steps: int | None, kept: Checkpoints, listeners: Callbacks
) -> tuple[str, list[float], bool]:
    tolerance = 0.01 + 1e-4 * min(len(bags), 5000)  # far inside the parameters' own uncertainty
    if isinstance(model, AggregatedGPR):
        form = "local" if isinstance(model, LocalGPR) else "exact" + ", Kronecker" * model.kronecker
        objective, variables = model.log_posterior_density, model.trainable_variables
        return f"{form}, L-BFGS", *maximise(
            model, objective, variables, steps, tolerance, kept, listeners
        )
    batch = model.summarise(bags.observed())

    def bound() -> Any:
        return model.collapsed_elbo(batch) + model.log_prior_density()

    try:
        return "collapsed bound, L-BFGS", *maximise(
            model, bound, model.hyperparameter_variables(), steps, tolerance, kept, listeners
        )
    finally:
        if np.isfinite(bound()):  # after Ctrl-C too
            model.assign_optimal_q(batch)


def _check_options(
    optimizer: str,
    steps: int | None,
    batch_size: int | None,
    rate: float,
    gamma: float | None,
    precision: str,
) -> None:
    if precision not in ("float64", "float32"):
        raise InputError(f'precision is {precision!r}. Use "float64" or "float32".')
    if optimizer not in ("auto", "natural", "lbfgs"):
        raise InputError(f'optimizer is {optimizer!r}. Use "auto", "natural" or "lbfgs".')
    given = {"steps": steps, "batch_size": batch_size, "learning_rate": rate, "gamma": gamma}
    for name, value in given.items():
        if value is not None and not value > 0:
            raise InputError(f"{name} is {value}. Give a value above 0, or leave it out.")
    if gamma is not None and gamma > 1:
        raise InputError(f"gamma is {gamma}. Give 1 or less.")


def _bags_for(model: VBAgg | AggregatedGPR | MaxAndSmooth, bags: Any) -> BagData:
    if not isinstance(model, VBAgg):
        if isinstance(bags, BagStore):
            raise InputError(
                'A store is streamed to a variational model. Use method="variational".'
            )
        given, own = (bags or model.bags).observed(), model.bags.observed()
        if not (np.array_equal(given.ids, own.ids) and np.array_equal(given.y, own.y)):
            raise InputError("The model holds other bags than these. Build one on these.")
        return own
    if bags is None:
        raise InputError("A variational model holds no data. Call magg.fit(model, bags).")
    bags = bags.sample() if isinstance(bags, BagStore) else on_plane(bags, model.plane)
    check_something_to_map(bags)
    return bags


def _prepare(model: VBAgg | AggregatedGPR, bags: BagData, scale: bool, seed: int) -> None:
    wanted = scale and model.scaling is None
    if isinstance(model, AggregatedGPR):
        model.scaling = Scaling.of(bags) if wanted else model.scaling
        return
    check_outcomes(bags, model.likelihood)
    if not model.placed:
        by_term = isinstance(model, MVBAgg)
        count = None if by_term else _MOST_BAGS_AT_ONCE
        model.place(
            inducing_points(bags, model.kernel if by_term else None, count=count, seed=seed)
        )
        gpflow.set_trainable(model.inducing_variable, False)
    if wanted and not model.q_mu.numpy().any():
        model.rescale(on_own_links(Scaling.of(bags), bags, model.likelihood))


def _sample(model: MaxAndSmooth, steps: int | None, seed: int) -> tuple[Array, bool]:
    """The first chain's Poisson log likelihood, and whether the chains agree."""
    chains, known = model.sample(steps or 1500, seed=seed), model.bags.observed()
    if (worst := model.diagnostics()["r_hat"].max()) > 1.05:
        message = f"The chains disagree (R-hat {worst:.2f}). Fit again with more steps."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    F = chains["log_intensity"].to_numpy()[0] + np.log(known.exposure)
    return (known.y * F - np.exp(F) - gammaln(known.y + 1)).sum(axis=1), bool(worst <= 1.05)
