"""The kinds of observation, one in each file. TensorFlow is imported only once a model asks.

A kind is named by a string, and `KINDS[name]` is the object that answers for it.
"""

from .base import KINDS, Kind, register_kind
from .composition import Composition
from .count import Count
from .links import Identity, Link, Log, Logit, Probit
from .mean import Mean
from .proportion import Proportion
from .total import Total

__all__ = [
    "KINDS",
    "Composition",
    "Count",
    "Identity",
    "Kind",
    "Link",
    "Log",
    "Logit",
    "Mean",
    "Probit",
    "Proportion",
    "Total",
    "register_kind",
]


for _kind in Count, Total, Mean, Proportion, Composition:  # as errors list them
    register_kind(_kind)
