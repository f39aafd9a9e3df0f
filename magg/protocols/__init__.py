"""What a model can do. Fitting, maps, evaluation, the report and saving ask it through these.

A model derives from `Model`. It has an ability if it has the members of that protocol, and needs
only those that it is to be used for. docs/extending.md has an example.
"""

from .abilities import require, supports
from .fitting import History, Objective, Optimisable, Sampler, SelfFitting
from .mapping import JointlyMappable, Mappable, Surface
from .model import Model, Storable
from .predicting import Diagnosed, LeaveOneOut, Predictor, interval_table

__all__ = [
    "Diagnosed",
    "History",
    "JointlyMappable",
    "LeaveOneOut",
    "Mappable",
    "Model",
    "Objective",
    "Optimisable",
    "Predictor",
    "Sampler",
    "SelfFitting",
    "Storable",
    "Surface",
    "interval_table",
    "require",
    "supports",
]
