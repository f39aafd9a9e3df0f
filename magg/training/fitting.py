"""`fit`: everything between a new model and a trained one."""

import time
import warnings
from typing import Literal

import gpflow
import numpy as np
from scipy.special import gammaln
from tqdm.auto import tqdm

from ..bags.checks import check_something_to_map
from ..bags.data import BagData
from ..bags.ragged import Array
from ..bags.scaling import Scaling
from ..errors import InputError
from ..likelihoods.by_target import all_are
from ..models import AggregatedGPR, ElasticNet, LocalGPR, MaxAndSmooth, MVBAgg, VBAgg
from .history import History
from .natural import Stepper
from .placement import inducing_points
from .quasi_newton import maximise
from .schedule import run

_MOST_BAGS_COLLAPSED, _MOST_BAGS_AT_ONCE = 5000, 256


def fit(
    model: VBAgg | AggregatedGPR | MaxAndSmooth,
    bags: BagData | None = None,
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
    progress: bool = True,
) -> History:
    """Fit a model to the bags that have a response, in place.

    Args:
        model: if it has no inducing points they are placed, and kept fixed.
        bags: not needed for the exact model or max-and-smooth, which hold their own.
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
    """
    started = time.perf_counter()
    _check_options(optimizer, steps, batch_size, learning_rate, gamma)
    bags = _bags_for(model, bags)
    if isinstance(model, MaxAndSmooth):
        if optimizer != "auto" or batch_size:
            raise InputError(
                "Max-and-smooth is sampled, on all bags. Give no optimizer or batch_size."
            )
        return History(
            *_sample(model, steps, seed), "Gibbs sampling", time.perf_counter() - started
        )
    exact, count = isinstance(model, AggregatedGPR), len(bags.observed())
    gaussian = all_are(model.likelihood, gpflow.likelihoods.Gaussian)
    if optimizer == "auto":
        whole = gaussian and batch_size is None and count <= _MOST_BAGS_COLLAPSED
        optimizer = "lbfgs" if exact or whole else "natural"
    if exact and optimizer == "natural":
        raise InputError('The exact model has no q(u) to step. Use optimizer="lbfgs".')
    if optimizer == "lbfgs" and (batch_size or count) < count:
        raise InputError(
            f"L-BFGS needs all {count} bags at once, and batch_size is {batch_size}. Leave out "
            "batch_size, or train a variational model with natural gradients."
        )
    _prepare(model, bags, scale, seed)
    if isinstance(model.mean_function, ElasticNet) and not len(model.mean_function.intercepts):
        model.mean_function.fit_bags(bags.observed(), model.units, seed)

    with tqdm(
        total=steps, desc="Fitting", unit=" steps", disable=None if progress else True
    ) as bar:
        if isinstance(model, AggregatedGPR):
            form = "local" if isinstance(model, LocalGPR) else "exact"
            method = f"{form}{', Kronecker' * model.kronecker}, L-BFGS"
            values, done = maximise(
                model.log_posterior_density, model.trainable_variables, steps, bar
            )
        elif optimizer == "lbfgs":
            method, (values, done) = "collapsed bound, L-BFGS", _collapsed(model, bags, steps, bar)
        else:
            size = min(batch_size or _MOST_BAGS_AT_ONCE, count)
            method = f"natural gradients and Adam, {size} bags at a time"
            values, done = run(
                Stepper(model, model.dataset(bags, size, seed=seed), seed, jit),
                steps=steps,
                window=int(np.clip(np.ceil(25 * size / count) * count / size, 25, 400)),
                tolerance=0.1 + 2e-4 * count,
                learning_rate=learning_rate,
                gamma=gamma or float(np.clip(size / count, 0.05, 0.5)),
                decay=decay,
                bar=bar,
            )
    if steps is None and not done:
        message = f"The fit stopped unconverged after {len(values)} steps. Call fit again to go on."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return History(np.array(values), done, method, time.perf_counter() - started)


def _check_options(
    optimizer: str, steps: int | None, batch_size: int | None, rate: float, gamma: float | None
) -> None:
    if optimizer not in ("auto", "natural", "lbfgs"):
        raise InputError(f'optimizer is {optimizer!r}. Use "auto", "natural" or "lbfgs".')
    given = {"steps": steps, "batch_size": batch_size, "learning_rate": rate, "gamma": gamma}
    for name, value in given.items():
        if value is not None and not value > 0:
            raise InputError(f"{name} is {value}. Give a value above 0, or leave it out.")
    if gamma is not None and gamma > 1:
        raise InputError(f"gamma is {gamma}. Give 1 or less.")


def _bags_for(model: VBAgg | AggregatedGPR | MaxAndSmooth, bags: BagData | None) -> BagData:
    if not isinstance(model, VBAgg):
        given, own = (bags or model.bags).observed(), model.bags.observed()
        if not (np.array_equal(given.ids, own.ids) and np.array_equal(given.y, own.y)):
            raise InputError("The model holds other bags than these. Build one on these.")
        return own
    if bags is None:
        raise InputError("A variational model holds no data. Call magg.fit(model, bags).")
    check_something_to_map(bags)
    return bags


def _prepare(model: VBAgg | AggregatedGPR, bags: BagData, scale: bool, seed: int) -> None:
    wanted = scale and model.scaling is None
    if isinstance(model, AggregatedGPR):
        model.scaling = Scaling.of(bags) if wanted else model.scaling
        return
    if not model.placed:
        by_term = isinstance(model, MVBAgg)
        count = None if by_term else _MOST_BAGS_AT_ONCE
        model.place(
            inducing_points(bags, model.kernel if by_term else None, count=count, seed=seed)
        )
        gpflow.set_trainable(model.inducing_variable, False)
    if wanted and not model.q_mu.numpy().any():
        model.rescale(Scaling.of(bags))
    model.num_data = len(bags.observed())


def _sample(model: MaxAndSmooth, steps: int | None, seed: int) -> tuple[Array, bool]:
    """The first chain's Poisson log likelihood, and whether the chains agree."""
    chains, known = model.sample(steps or 1500, seed=seed), model.bags.observed()
    if (worst := model.diagnostics()["r_hat"].max()) > 1.05:
        message = f"The chains disagree (R-hat {worst:.2f}). Fit again with more steps."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    F = chains["log_intensity"].to_numpy()[0] + np.log(known.exposure)
    return (known.y * F - np.exp(F) - gammaln(known.y + 1)).sum(axis=1), bool(worst <= 1.05)


def _collapsed(
    model: VBAgg, bags: BagData, steps: int | None, bar: tqdm
) -> tuple[list[float], bool]:
    batch = model.summarise(bags.observed())
    variables = model.hyperparameter_variables()
    result = maximise(
        lambda: model.collapsed_elbo(batch) + model.log_prior_density(), variables, steps, bar
    )
    model.assign_optimal_q(batch)
    return result
