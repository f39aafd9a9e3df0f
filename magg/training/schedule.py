"""Running steps until the objective levels off."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field

import numpy as np
import scipy

from ..bags.data import BagData
from ..bags.variation import has_class_rates
from ..protocols.fitting import State
from .callbacks import Callbacks
from .checkpoints import Checkpoints, assign, interruptions, values_of
from .natural import Stepper

_MOST_STEPS, _MOST_FAILURES = 20_000, 6
_STAGES, _SLOWING = 3, 0.4  # both rates fall by this much each time that the objective levels off
_MANY_REGIONS = 2048  # with so many, a gain that matters to a map shows in one window of steps
_MOST_JUDGED = 2**15  # bags in a window. A gain that so many do not show is none to a map
USUAL_RATE, _BRISK_RATE, _BRISK_WINDOW = 0.05, 0.2, 10


@dataclass(frozen=True)
class Schedule:
    steps: int | None
    round: int  # steps between callbacks and checkpoints
    window: int  # steps that are judged together
    tolerance: float
    learning_rate: float
    gamma: float
    falls: int  # the most times that the rates fall
    patience: int  # windows with no gain, before they do

    @classmethod
    def plan(
        cls,
        steps: int | None,
        size: int,
        count: int,
        rate: float | None,
        gamma: float | None,
        decay: bool,
        bags: BagData,
    ) -> Schedule:
        """Plan a fit in batches of `size` of `count` such bags.

        A round is some whole passes through them, unless they are very many.

        Where a batch has half of the bags or more, its gradient is steady enough for long steps,
        which reach the same fit several times as soon. Not so with classes under a link: the rate
        of a nearly empty class is held down by rare draws, and it takes many steps to meet those.
        """
        passes = int(np.clip(np.ceil(25 * size / count) * count / size, 25, 400))
        passes = min(passes, max(_MOST_JUDGED // size, 25))
        gamma, tolerance = gamma or float(np.clip(size / count, 0.05, 0.5)), 0.1 + 2e-4 * count
        if rate is None and decay and 2 * size >= count and not has_class_rates(bags):
            return cls(steps, passes, _BRISK_WINDOW, tolerance, _BRISK_RATE, gamma, _STAGES, 1)
        falls = decay * (_STAGES - 1)
        patience = 2 if bags.one_pixel_each or count < _MANY_REGIONS else 1
        return cls(steps, passes, passes, tolerance, rate or USUAL_RATE, gamma, falls, patience)


@dataclass
class _Progress:
    objective: list[float] = field(default_factory=list)
    best: float = -np.inf
    stage: int = 0
    stalls: int = 0
    failures: int = 0

    def judge(self, typical: float, schedule: Schedule) -> None:
        self.stalls = 0 if typical > self.best + schedule.tolerance else self.stalls + 1
        self.best = max(self.best, typical)
        if self.stalls >= schedule.patience:
            self.stage, self.stalls = self.stage + 1, 0


def run_steps(
    stepper: Stepper, schedule: Schedule, checkpoints: Checkpoints, callbacks: Callbacks
) -> tuple[list[float], bool]:
    """The objective at each step, and whether it converged.

    Steps are judged a window at a time. A window with a failed step is undone, and run again with
    shorter steps. With `steps` given, exactly so many are kept.
    """
    progress, limit, window = _Progress(), schedule.steps or _MOST_STEPS, schedule.window

    def state() -> State:
        return {"progress": asdict(progress), "variables": values_of(stepper.variables)}

    def is_over() -> bool:
        return len(progress.objective) >= limit or (
            progress.stage >= _STAGES and not schedule.steps
        )

    start = checkpoints.start(state())
    progress = _Progress(**start["progress"])
    assign(stepper.variables, start["variables"])
    sound = values_of(stepper.state)
    with interruptions() as interrupted:
        while not is_over():
            done = progress.objective
            slowed = _SLOWING ** (min(progress.stage, schedule.falls) + progress.failures)
            stepper.adam.learning_rate.assign(schedule.learning_rate * slowed)
            stepper.gamma.assign(schedule.gamma * slowed)
            before, ends = values_of(stepper.state), (window, schedule.round)
            count = min(*(end - len(done) % end for end in ends), limit - len(done))
            taken: list[object] = []
            while len(taken) < count and not interrupted.is_set():
                taken.append(stepper.step())
                callbacks.tick(len(done) + len(taken))
            values = np.array(taken)
            if not all(np.isfinite(part).all() for part in (values, *values_of(stepper.state))):
                # An objective is that of the state before its step, so the first judges the last.
                _undo(stepper, before if np.isfinite(values[:1]).all() else sound, progress)
                continue
            sound = before
            done += values.tolist()
            typical = scipy.stats.trim_mean(done[-window:] or [np.nan], 0.1)
            if len(values) and len(done) % window == 0:
                progress.judge(typical, schedule)
            if interrupted.is_set():
                break
            if len(done) % schedule.round == 0 or is_over():
                stepper.publish()
                checkpoints.keep(state)
                callbacks.notify(len(done), typical)
        stepper.publish()
        checkpoints.keep(state, now=True)
    return progress.objective, progress.stage >= _STAGES


def _undo(stepper: Stepper, before: list[np.ndarray], progress: _Progress) -> None:
    stepper.restore(before)
    progress.failures += 1
    if progress.failures == _MOST_FAILURES:
        stepper.publish()
        raise FloatingPointError(
            f"The objective is not finite after step {len(progress.objective)}, however short the "
            "step; the model keeps its last finite state. Look for a kernel that is not positive "
            "definite, or inputs and responses far from 1 that were not scaled."
        )
