"""Max-and-smooth: a Laplace step for each count, then Gibbs sampling under a dense field."""

from .model import MaxAndSmooth

__all__ = ["MaxAndSmooth"]
