"""Running steps until the objective levels off."""

import numpy as np
from scipy import stats
from tqdm.auto import tqdm

from .natural import Stepper

_MOST_STEPS, _MOST_FAILURES = 20_000, 6
_STAGES, _SLOWING = 3, 0.4  # both rates fall by this much each time that the objective levels off


def run(
    stepper: Stepper,
    *,
    steps: int | None,
    window: int,
    tolerance: float,
    learning_rate: float,
    gamma: float,
    decay: bool,
    bar: tqdm,
) -> tuple[list[float], bool]:
    """The objective at each step, and whether it converged.

    Steps are judged a window at a time. A window with a failed step is undone, and run again with
    shorter steps. With `steps` given, exactly so many are kept.
    """
    objective: list[float] = []
    best, stage, stalls, failures, limit = -np.inf, 0, 0, 0, steps or _MOST_STEPS
    while len(objective) < limit and (steps or stage < _STAGES):
        slowed = _SLOWING ** (decay * min(stage, _STAGES - 1) + failures)
        stepper.adam.learning_rate.assign(learning_rate * slowed)
        stepper.gamma.assign(gamma * slowed)
        before = [variable.numpy() for variable in stepper.state]
        values = np.array([stepper.step() for _ in range(min(window, limit - len(objective)))])
        if not all(np.isfinite(part).all() for part in (values, *map(np.array, stepper.state))):
            stepper.restore(before)
            if (failures := failures + 1) < _MOST_FAILURES:
                continue
            stepper.publish()
            raise FloatingPointError(
                f"The objective is not finite after step {len(objective)}, however short the step; "
                "the model keeps its last finite state. Look for a kernel that is not positive "
                "definite, or inputs and responses far from 1 that were not scaled."
            )
        objective += values.tolist()
        stepper.publish()
        typical = stats.trim_mean(values, 0.1)
        bar.set_postfix(objective=f"{typical:.1f}", refresh=False)
        bar.update(len(values))
        stalls = 0 if typical > best + tolerance else stalls + 1
        best = max(best, typical)
        if stalls == 2:
            stage, stalls = stage + 1, 0
    return objective, stage >= _STAGES
