"""Between the data's units, in which a user writes a model's parts, and the standard ones.

A model computes in the standard units of its `Scaling`. It does so on views of the user's kernel,
mean function and likelihood, which share their variables.
"""

from .parts import Parts

__all__ = ["Parts"]
