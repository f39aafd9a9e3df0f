"""The only place where a kernel meets a bag."""

from .inducing import TermInducingPoints
from .summaries import Detail, Summary, register_path, summarise
from .terms import Term, terms_of

__all__ = [
    "Detail",
    "Summary",
    "Term",
    "TermInducingPoints",
    "register_path",
    "summarise",
    "terms_of",
]
