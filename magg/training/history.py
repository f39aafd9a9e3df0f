from dataclasses import dataclass

from ..bags.ragged import Array


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """How a fit went."""

    objective: Array  # at each step: the bound or marginal likelihood, plus the log prior
    converged: bool
    method: str
    seconds: float

    @property
    def steps(self) -> int:
        return len(self.objective)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "stopped"
        return f"History({self.method}: {outcome} after {self.steps} steps, {self.seconds:.1f} s)"
