"""Taking rounds until the bound levels off."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from ...bags.data import BagData
from ...protocols.fitting import State, Variational
from ...tabular.rows import Array
from ..callbacks import Callbacks
from ..checkpoints import Checkpoints, interruptions
from .bound import LONGEST_MOVE, Bound, Quadratic
from .coding import CodedBags
from .gaussian import Gaussian
from .scoring import Scores

_MOST_ROUNDS, _LEAST_DAMPING = 100, 0.01
# Draws start at a quarter of the prior's sd, since those of the prior are wild under a link.
_FIRST_CURVATURE = 15.0
_WIDEST_MOVE = 3.0  # of any one term's part of f, in a round
_LONGEST_STEPS = 1.5, 0.3  # of a hyperparameter's log; and of any other, which is an angle
_SLACK = 0.5  # by which the bound may fall in a round, since its draws are few
_WINDOW = 3  # rounds, over which it must rise


@dataclass
class _Progress:
    """All that a checkpoint keeps."""

    q: list[Array]
    z: Array  # the hyperparameters
    step: Array  # their last one
    gradient: Array  # before that
    added: Array  # to the diagonal of their information
    bounds: list[float] = field(default_factory=list)
    damping: float = 1.0  # the share of the way to q's solution that is gone
    converged: bool = False

    @property
    def is_over(self) -> bool:
        return self.converged or len(self.bounds) >= _MOST_ROUNDS or self.damping < _LEAST_DAMPING


def run_solves(
    model: Variational, bags: BagData, seed: int, checkpoints: Checkpoints, callbacks: Callbacks
) -> tuple[list[float], bool]:
    """Return the bound after each round, and whether it converged."""
    parameters = [parameter for part in model.standard for parameter in part.parameters]
    bound = Bound(CodedBags.from_bags(model, bags), parameters, seed)
    hyper, tolerance = bound.hyper, 0.1 + 2e-4 * len(bags)

    def state() -> State:
        return dict(vars(progress))

    def publish() -> None:
        hyper.assign(progress.z)
        hyper.publish()
        q = Gaussian(*progress.q)
        q = q.carried(_from_model(model, bound)) if bags.labels else q
        model.q_mu.assign(q.mean[:, None])
        model.q_sqrt.assign(np.linalg.cholesky(q.root @ q.root.T)[None])

    # The pass through the pieces has threads of its own, for which BLAS's would only wait.
    with threadpool_limits(1, "blas"), interruptions() as interrupted:
        progress = _Progress(list(_first_q(model, bound)), hyper.z, *np.zeros((3, len(hyper.z))))
        progress = _Progress(**checkpoints.start(state()))
        hyper.assign(progress.z)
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


def _from_model(model: Variational, bound: Bound) -> list[Array]:
    """Return the blocks of the matrix from the model's whitened values to the bound's.

    They differ where a block has two factors, each with its own jitter.
    """
    blocks = model.structure(bound.coded.labels.shape[1], True)[1]
    return [
        linalg.solve_triangular(block.cholesky(), pair.L, lower=True).T
        for block, pair in zip(blocks, bound.pairs(), strict=True)
    ]


def _first_q(model: Variational, bound: Bound) -> Gaussian:
    """Return a trained model's own q; or else a narrow one about the prior's mean."""
    mean, root = (part.numpy() for part in model.whitened_q())
    if not mean.any():
        unit = np.eye(len(mean))
        return Gaussian(mean[:, 0], _FIRST_CURVATURE * unit, unit / np.sqrt(1 + _FIRST_CURVATURE))
    q = Gaussian.from_curvature(mean[:, 0], np.linalg.inv(root @ root.T) - np.eye(len(root)))
    return q.carried([np.linalg.inv(T) for T in _from_model(model, bound)])


def _round(bound: Bound, at: Quadratic, progress: _Progress, tolerance: float) -> Quadratic | None:
    """Solve for q, step the hyperparameters, and expand the bound there; or None if it falls."""
    q, damping = Gaussian(*progress.q), progress.damping
    q = Gaussian.from_curvature(q.mean, damping * at.H + (1 - damping) * q.H)
    move, whole = _move(at, q, damping * at.pull)
    q = q._replace(mean=q.mean + move)
    scores = Scores(bound, at, q, move)
    added = _added_curvature(scores, progress)
    step = _step(scores, added, np.where(bound.hyper.is_log, *_LONGEST_STEPS))
    expected = (move @ at.pull / damping + step @ scores.gradient) / 2
    step *= min(1, 2 * damping)
    try:
        bound.hyper.assign(progress.z + step)
        q = bound.carried(q, at.pairs)
        then = bound.about(q)
    except np.linalg.LinAlgError:
        then = at._replace(value=np.nan)
    if not (then.is_finite and then.value > at.value - _SLACK):
        bound.hyper.assign(progress.z)
        progress.damping /= 2.5
        return None
    progress.q, progress.z = list(q), bound.hyper.z
    progress.step, progress.gradient, progress.added = step, scores.gradient, added
    progress.damping = min(1.5 * damping, 1) if then.value > at.value else damping / 1.5
    bounds = progress.bounds
    bounds.append(then.value)
    earlier = max(bounds[:-_WINDOW], default=-np.inf)
    levelled = max(bounds[-_WINDOW:]) - earlier < _WINDOW * tolerance and expected < 20 * tolerance
    progress.converged = bool(levelled or (whole and expected < tolerance))
    return then


def _step(scores: Scores, added: Array, longest: Array) -> Array:
    """Return Newton's step, with as much of a ridge as keeps each part within the `longest`."""
    ridge = 0.0
    while True:
        information = scores.information + np.diag(added + ridge / longest**2)
        step = np.nan_to_num(np.linalg.solve(information, scores.gradient), posinf=0, neginf=0)
        if (np.abs(step) <= longest).all():
            return step
        ridge = max(1.5 * ridge, 0.5)


def _added_curvature(scores: Scores, progress: _Progress) -> Array:
    """Return what the information lacks, for each hyperparameter whose last step overshot.

    It knows nothing of a parameter that has no effect to first order, as a correlation near 1.
    """
    step, fall = progress.step, progress.gradient - scores.gradient
    overshot = (scores.gradient * step < 0) & (progress.gradient * step > 0)
    lacking = (fall - scores.information @ step) / np.where(overshot, step, np.inf)
    most = 4 * (progress.added + scores.information.diagonal())
    return np.maximum(0.7 * progress.added, np.minimum(lacking, most))


def _move(at: Quadratic, q: Gaussian, pull: Array) -> tuple[Array, bool]:
    """Return the move of q's mean, and whether it is whole.

    One that the linearisation cannot vouch for is cut by a ridge, and so most where the bags say
    least.
    """
    ridge, move = 0.0, q.solve(pull)
    while np.abs(at.J @ move).max() > LONGEST_MOVE or at.widest(move) > _WIDEST_MOVE:
        ridge = max(3 * ridge, 0.5)
        move = linalg.cho_solve(linalg.cho_factor(q.H + (1 + ridge) * np.eye(len(move))), pull)
    return move, not ridge
