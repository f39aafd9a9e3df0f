"""Fitting a variational model by a few exact solves, where all of its bags fit in memory at once.

Each round linearises the link over draws from q(u), and the likelihood over each bag's F. The bags
are then Gaussian observations of u, and q(u) has a closed form. The hyperparameters follow by a
Newton step. It maximises the bound that natural-gradient steps do, and has no graph to trace.
"""

from .rounds import run_solves
from .suiting import suits_solves

__all__ = ["run_solves", "suits_solves"]
