"""Fitting a variational model by a few exact solves, where all of its bags fit in memory at once.

Each round linearises the link over draws from q(u), and the likelihood over each bag's F. The bags
are then Gaussian observations of u, and q(u) has a closed form. The hyperparameters follow by a
Newton step. It maximises the bound that natural-gradient steps do, and has no graph to trace.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

import numpy as np
from threadpoolctl import threadpool_limits

from ..bags.data import BagData
from ..covariances.terms import leaves, terms_of, variance_factors
from ..kernels import Categorical
from ..kinds import KINDS
from ..protocols.fitting import State, Variational
from ..protocols.methods import MOST_SOLVED
from ..tabular.rows import Array
from .callbacks import Callbacks
from .checkpoints import Checkpoints, interruptions
from .hyperparameters import is_log_normal, is_positive
from .quadratic import LONGEST_MOVE, Bound, Gaussian, Quadratic

_MOST_INDUCING = 1000  # a round takes their cube
_DECISIVE = 2.0  # the variance of the classes' effects
_MOST_ROUNDS, _LEAST_DAMPING = 100, 0.01
# Draws start at a quarter of the prior's sd, since those of the prior are wild under a link.
_FIRST_PRECISION = 16.0
_WIDEST_MOVE = 3.0  # of any one term's part of f, in a round
_LONGEST_STEP = 1.5  # of any hyperparameter's log
_SLACK = 0.5  # by which the bound may fall in a round, since its draws are few
_WINDOW = 3  # rounds, over which it must rise


@dataclass
class _Progress:
    """All that a checkpoint keeps."""

    q: list[Array]
    logs: Array  # of the hyperparameters
    step: Array  # their last one
    bounds: list[float] = field(default_factory=list)
    damping: float = 1.0  # the share of the way to q's solution that is gone
    rate: float = 1.0  # and of the hyperparameters' step
    converged: bool = False

    @property
    def is_over(self) -> bool:
        return self.converged or len(self.bounds) >= _MOST_ROUNDS or self.damping < _LEAST_DAMPING


def suits_solves(model: Variational, bags: BagData) -> bool:
    """Whether solves can fit a prepared model to some observed bags, and will do as well as steps.

    Classes whose rates differ vastly give the bound many optima, and the noise of steps finds ones
    that map better.
    """
    linked = KINDS[bags.kind].linked and (model.link_first or bags.one_pixel_each)
    if bags.targets or not linked or (bags.overlay is None and not bags.one_pixel_each):
        return False
    if len(bags) > MOST_SOLVED or model.inducing_variable.num_inducing > _MOST_INDUCING:
        return False
    kernel, _, likelihood = model.standard
    known = [p for p in kernel.trainable_parameters if is_log_normal(p)]
    known += [p for p in likelihood.trainable_parameters if is_log_normal(p) or is_positive(p)]
    trained = {id(p.unconstrained_variable) for p in known}
    if kernel is not model.kernel or not (model.q_mu.trainable and model.q_sqrt.trainable):
        return False
    if trained != {*map(id, model.hyperparameter_variables())}:
        return False
    terms = (term.kernel for term in terms_of(kernel, len(bags.columns)))
    classes = (k for k in terms if any(type(leaf) is Categorical for leaf in leaves(k)))
    return all(np.prod([p.numpy() for p in variance_factors(k)]) < _DECISIVE for k in classes)


def run_solves(
    model: Variational, bags: BagData, seed: int, checkpoints: Checkpoints, callbacks: Callbacks
) -> tuple[list[float], bool]:
    """Return the bound after each round, and whether it converged."""
    bound = Bound(model.coded(bags), seed)
    hyper, tolerance = bound.hyper, 0.1 + 2e-4 * bound.count

    def state() -> State:
        return asdict(progress)

    def publish() -> None:
        q = Gaussian(*progress.q)
        hyper.assign(progress.logs)
        hyper.publish()
        model.q_mu.assign(q.mean[:, None])
        model.q_sqrt.assign(np.linalg.cholesky(q.root @ q.root)[None])

    # On matrices this small, BLAS's threads only wait for each other.
    with threadpool_limits(1, "blas"), interruptions() as interrupted:
        progress = _Progress(list(_first_q(model)), hyper.logs, 0 * hyper.logs)
        progress = _Progress(**checkpoints.start(state()))
        hyper.assign(progress.logs)
        at = bound.about(Gaussian(*progress.q))
        if not at.is_finite:
            return [], False
        try:
            while not (progress.is_over or interrupted.is_set()):
                if then := _round(bound, at, progress, tolerance):
                    at = then
                    checkpoints.keep(state)
                    if callbacks.functions:
                        publish()
                    callbacks.notify(len(progress.bounds), at.value)
        finally:
            publish()
        checkpoints.keep(state, now=True)
    return progress.bounds, progress.converged


def _first_q(model: Variational) -> Gaussian:
    """Return a trained model's own q; or else a narrow one about the prior's mean."""
    mean, root = (part.numpy() for part in model.whitened_q())
    precision = np.linalg.inv(root @ root.T) * (1 if mean.any() else _FIRST_PRECISION)
    return Gaussian.from_curvature(mean[:, 0], precision - np.eye(len(root)))


def _round(bound: Bound, at: Quadratic, progress: _Progress, tolerance: float) -> Quadratic | None:
    """Solve for q, step the hyperparameters, and expand the bound there; or None if it falls."""
    q, damping = Gaussian(*progress.q), progress.damping
    q = Gaussian.from_curvature(q.mean, damping * at.H + (1 - damping) * q.H)
    move, whole = _move(at, q, damping * at.pull)
    q = q._replace(mean=q.mean + move)
    gradient, information = bound.scores(at, q, move)
    step, last = np.linalg.solve(information, gradient), progress.step
    expected = (move @ at.pull / damping + step @ gradient) / 2
    overshot = gradient @ last < -0.5 * last @ information @ last
    rate = max(0.6 * progress.rate, 0.1) if overshot else min(1.2 * progress.rate, 1)
    step *= min(rate, 2 * damping) / max(np.abs(step).max(initial=0) / _LONGEST_STEP, 1)
    bound.hyper.assign(progress.logs + step)
    q = bound.carried(q, at.features)
    then = bound.about(q)
    if not (then.is_finite and then.value > at.value - _SLACK):
        bound.hyper.assign(progress.logs)
        progress.damping /= 2.5
        return None
    progress.q, progress.logs, progress.step, progress.rate = list(q), bound.hyper.logs, step, rate
    progress.damping = min(1.5 * damping, 1) if then.value > at.value else damping / 1.5
    bounds = progress.bounds
    bounds.append(then.value)
    earlier = max(bounds[:-_WINDOW], default=-np.inf)
    levelled = max(bounds[-_WINDOW:]) - earlier < _WINDOW * tolerance and expected < 20 * tolerance
    progress.converged = bool(levelled or (whole and expected < tolerance))
    return then


def _move(at: Quadratic, q: Gaussian, pull: Array) -> tuple[Array, bool]:
    """Return the move of q's mean, and whether it is whole.

    One that the linearisation cannot vouch for is cut by a ridge, and so most where the bags say
    least.
    """
    ridge, turned = 0.0, pull @ q.axes
    while True:
        move = q.axes @ (turned / (1 + q.sizes + ridge))
        if np.abs(at.J @ move).max() <= LONGEST_MOVE and at.widest(move) <= _WIDEST_MOVE:
            return move, not ridge
        ridge = max(2 * ridge, 0.5)
