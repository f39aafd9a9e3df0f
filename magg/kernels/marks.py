"""The marks of a part that is not in the data's units. They stay with it, and are saved."""

from typing import TypeVar

import gpflow
import tensorflow as tf

from ..backend.networks import modules_in
from ..errors import InputError

_PARTS = (gpflow.kernels.Kernel, gpflow.functions.Function, gpflow.likelihoods.Likelihood)
_M = TypeVar("_M", bound=tf.Module)
# All of its numbers are in standard units; or it reads standard inputs, and gives the data's f.
STANDARD_UNITS, STANDARD_INPUTS = MARKS = "standard_units", "standard_inputs"
ADOPTED = "in_data_units"  # the name of a parameter's transform, once a model has given it units


def in_standard_units(part: _M) -> _M:
    """Say that the numbers of a kernel, mean function or likelihood are in standard units.

    It then reads covariates that have a mean of 0 and an sd of 1, and describes such a response.
    So its values and priors suit any data. `default_kernel` is marked so. Mark a part before you
    give it to a model.

    Args:
        part: it is marked in place, with all the parts that it holds.

    Returns:
        The same part.

    Examples:
        >>> import gpflow, magg
        >>> bags = magg.BagData.from_arrays([[100.0], [300.0]], [1.0, 3.0])  # an sd of 100
        >>> kernel = magg.in_standard_units(gpflow.kernels.RBF(lengthscales=2.0))
        >>> model = magg.AggregatedGPR(bags, kernel, scaling=magg.Scaling.of(bags))
        >>> magg.parameter_summary(model).loc["kernel.lengthscales", "value"].round()
        200.0
    """
    if any(parameter.transform.name == ADOPTED for parameter in part.parameters):
        raise InputError(
            f"A model already reads this {type(part).__name__} in the data's units. Mark a new one."
        )
    for one in parts_in(part):
        setattr(one, STANDARD_UNITS, True)
    return part


def parts_in(part: tf.Module) -> list[tf.Module]:
    """List a kernel, function or likelihood, and all those within it."""
    return [one for one in (part, *modules_in(part)) if isinstance(one, _PARTS)]


def is_standard(part: object) -> bool:
    return getattr(part, STANDARD_UNITS, False)


def reads_standard_inputs(part: object) -> bool:
    return getattr(part, STANDARD_INPUTS, False) or is_standard(part)
