"""The options of a fit, and the optimiser that they leave to a model."""

from dataclasses import dataclass

import gpflow

from ..errors import InputError
from ..likelihoods.targets import all_are
from ..protocols import Model, Optimisable, require, supports
from ..protocols.fitting import Variational

_MOST_BAGS_COLLAPSED = 5000


@dataclass(frozen=True)
class Options:
    """Those arguments of `fit` that bear on the optimiser. They are checked as they are given."""

    optimizer: str
    steps: int | None
    batch_size: int | None
    learning_rate: float | None
    gamma: float | None
    decay: bool
    jit: bool
    precision: str

    def __post_init__(self) -> None:
        if self.precision not in ("float64", "float32"):
            raise InputError(f'precision is {self.precision!r}. Use "float64" or "float32".')
        if self.optimizer not in ("auto", "natural", "lbfgs"):
            raise InputError(f'optimizer is {self.optimizer!r}. Use "auto", "natural" or "lbfgs".')
        for name in "steps", "batch_size", "learning_rate", "gamma":
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name} is {value}. Give a value above 0, or leave it out.")
        if self.gamma is not None and self.gamma > 1:
            raise InputError(f"gamma is {self.gamma}. Give 1 or less.")

    @property
    def leave_the_choice(self) -> bool:
        """Whether none of them asks for steps, so that exact solves may take their place."""
        tuned = self.steps or self.batch_size or self.learning_rate or self.gamma or self.jit
        return self.optimizer == "auto" and self.decay and self.precision == "float64" and not tuned

    def optimizer_for(self, model: Model, count: int, stored: bool, shared: bool) -> str:
        """Choose "natural" or "lbfgs", for so many bags: `stored`, or `shared` between replicas."""
        only_steps = {"a store": stored, "jit": self.jit, "a strategy": shared}
        only_steps["float32"] = self.precision == "float32"
        only_steps["batch_size"] = (self.batch_size or count) < count
        stepped = [name for name, is_given in only_steps.items() if is_given]
        if self.optimizer == "natural":
            require(model, Variational, 'It has no q(u) to step. Use optimizer="auto".')
            return "natural"
        if self.optimizer == "auto" and (variational := supports(model, Variational)):
            gaussian = all_are(variational.likelihood, gpflow.likelihoods.Gaussian)
            is_whole = not (stepped or self.batch_size) and count <= _MOST_BAGS_COLLAPSED
            return "lbfgs" if gaussian and is_whole else "natural"
        if stepped:
            raise InputError(
                f"{'L-BFGS' if supports(model, Optimisable) else type(model).__name__} needs all "
                f"{count} bags at once, on one device and in float64. Leave out {stepped[0]}, or "
                "train a variational model with natural gradients."
            )
        return "lbfgs"
