from dataclasses import dataclass

import pandas as pd

from ..arrays import Array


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

    def _repr_html_(self) -> str:
        last = f"{self.objective[-1]:,.1f}" if self.steps else ""
        facts = {"method": self.method, "converged": self.converged, "steps": self.steps}
        facts |= {"seconds": f"{self.seconds:.1f}", "last objective": last}
        return pd.DataFrame([facts]).to_html(index=False)

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "stopped"
        return f"History({self.method}: {outcome} after {self.steps} steps, {self.seconds:.1f} s)"
