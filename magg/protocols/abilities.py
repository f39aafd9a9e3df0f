"""Asking whether a model has the members of a protocol."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

from typing_extensions import get_protocol_members

from ..errors import InputError, listed
from .fitting import Optimisable, Sampler, SelfFitting, Variational
from .mapping import Composed, GaussianProcess, JointlyMappable, Mappable
from .model import Model, Storable
from .predicting import Diagnosed, LeaveOneOut, Predictor

_P = TypeVar("_P")


_ABILITIES: dict[Any, str] = {
    SelfFitting: "be fitted",
    Sampler: "be sampled in chains",
    Optimisable: "be fitted step by step",
    Variational: "be fitted on minibatches",
    Predictor: "predict bags",
    LeaveOneOut: "leave one bag out",
    Diagnosed: "score its own fit",
    Mappable: "be mapped",
    JointlyMappable: "draw several targets or times jointly",
    Composed: "map the parts of a whole",
    GaussianProcess: "be explained term by term",
    Storable: "be saved",
}


def supports(model: object, protocol: Callable[..., _P]) -> _P | None:
    """Ask whether a model has an ability.

    Args:
        model: any object.
        protocol: one of those above, such as `Mappable`.

    Returns:
        The model if it has, and None if it has not.

    Examples:
        >>> from magg.protocols import Mappable, Model
        >>> supports(Model(), Mappable) is None
        True
    """
    if not isinstance(model, Model) or _reasons(model, protocol) or _missing(model, protocol):
        return None
    return cast(_P, model)


def is_stock_model(model: object) -> bool:
    """Whether it predicts f from a kernel as GPflow's own models do, and knows nothing of bags."""
    return not isinstance(model, Model) and hasattr(model, "kernel") and hasattr(model, "predict_f")


def require(model: object, protocol: Callable[..., _P], remedy: str | None = None) -> _P:
    """Insist that a model has an ability. If it has not, an `InputError` says so.

    Args:
        model: any object.
        protocol: one of those above, such as `Mappable`.
        remedy: what the error tells the user to do. Default: it names the missing members.

    Returns:
        The model.

    Examples:
        >>> from magg.protocols import Model, Storable
        >>> require(Model(), Storable, "Fit it again instead.")
        Traceback (most recent call last):
        magg.errors.InputError: This Model cannot be saved. Fit it again instead.
    """
    if (able := supports(model, protocol)) is None:
        raise unsupported(model, protocol, remedy)
    return able


def unsupported(model: object, protocol: Any, remedy: str | None = None) -> InputError:
    """Make the error that says what a model cannot do."""
    if isinstance(model, Model):
        lacking = f"It lacks {listed(_missing(model, protocol))}: see docs/extending.md."
        remedy = model.cannot.get(protocol) or remedy or [*_reasons(model, protocol), lacking][0]
    else:
        remedy = "Give one of magg's models, or your own subclass of magg.protocols.Model."
    ability = _ABILITIES.get(protocol, f"act as a {protocol.__name__}")
    return InputError(f"This {type(model).__name__} cannot {ability}. {remedy}")


def _reasons(model: Model, protocol: Any) -> list[str]:
    """The model's own, for this protocol or for one that it builds on."""
    return [model.cannot[base] for base in protocol.__mro__ if base in model.cannot]


def _missing(model: Model, protocol: Any) -> list[str]:
    return sorted(name for name in get_protocol_members(protocol) if not hasattr(model, name))
