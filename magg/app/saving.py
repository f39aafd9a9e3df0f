"""`save` and `load`, for every model and for bags."""

import inspect
from collections.abc import Iterable
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .. import kernels, likelihoods, models
from ..bags.data import BagData
from ..covariances import Detail, TermInducingPoints
from ..errors import InputError
from ..io.archive import Codec, Codecs, read_archive, write_archive
from ..io.stored import BAGS
from ..kernels.varying import Column
from ..models.smoothing import field
from ..models.smoothing.samplers import Chain

_PARTS = (
    gpflow.kernels.Kernel,
    gpflow.likelihoods.Likelihood,
    gpflow.functions.Function,
    gpflow.inducing_variables.InducingVariables,
    gpflow.quadrature.GaussianQuadrature,
)
_FUNCTIONS = {
    "exp": tf.exp,
    "sigmoid": tf.sigmoid,
    "softplus": tf.nn.softplus,
    "square": tf.square,
    "inv_probit": gpflow.likelihoods.utils.inv_probit,
    "exponential": field.exponential,
}


def save(item: Any, path: Any) -> None:
    """Write a model, or bags, to one file. An earlier file stays whole until this one is."""
    if not isinstance(item, BagData | models.VBAgg | models.AggregatedGPR | models.MaxAndSmooth):
        raise InputError(f"This is a {type(item).__name__}. Give a model or bags, then the path.")
    write_archive(item, path, _Saving(()))


def load(path: Any, *, classes: Iterable[Any] = ()) -> Any:
    """What `save` wrote. No code is run from the file.

    Args:
        classes: your own kernels, likelihoods, mean functions and plain functions that the model
            uses. They are matched by name, and get their saved attributes without `__init__`.
    """
    return read_archive(path, _Saving(classes))


class _Saving(Codecs):
    def __init__(self, own: Iterable[Any]) -> None:
        super().__init__(BAGS)
        self._add_models()
        self.add("Parameter", gpflow.Parameter, Codec(_parameter, _from_parameter))
        self.add(
            "slice",
            slice,
            Codec(lambda s: {"ends": (s.start, s.stop, s.step)}, lambda s: slice(*s["ends"])),
        )
        self.add(
            "Tensor", tf.Tensor, Codec(lambda x: {"value": np.array(x)}, lambda s: tf.constant(**s))
        )
        variable = Codec(
            lambda v: {"initial_value": v.numpy(), "trainable": v.trainable},
            lambda s: tf.Variable(**s),
        )
        self.add("Variable", tf.Variable, variable)
        for name, function in _FUNCTIONS.items():
            self._add_function(name, function)
        for module in ("kernels", "likelihoods", "functions", "inducing_variables", "quadrature"):
            for kind in _classes([getattr(gpflow, module)], _PARTS):
                self._add_part(f"gpflow.{kind.__module__.split('.')[1]}.{kind.__name__}", kind)
        for kind in {
            *_classes([kernels, likelihoods, models], _PARTS),
            Column,
            TermInducingPoints,
        } - set(self.names):
            self._add_part(kind.__name__, kind)
        for item in own:
            self._add_own(item)

    def name_of(self, item: Any) -> str:
        if isinstance(item, tf.Tensor | tf.Variable):
            return "Tensor" if isinstance(item, tf.Tensor) else "Variable"
        if isinstance(item, tfp.bijectors.Bijector | tfp.distributions.Distribution):
            self._add_tfp(type(item).__name__.lstrip("_"))
            return f"tfp.{type(item).__name__.lstrip('_')}"
        if inspect.isfunction(item) and item.__name__ == "<lambda>":
            raise InputError("A lambda cannot be saved. Give the model a function with a name.")
        key = item if inspect.isfunction(item) else type(item)
        if key not in self.names and (key is item or isinstance(item, (*_PARTS, tf.Module))):
            self._add_own(key)
        return self.names[key] if key in self.names else super().name_of(item)

    def knows(self, name: str) -> bool:
        if name.startswith("tfp.") and name[4:].isalnum():
            self._add_tfp(name[4:])
        return super().knows(name)

    def _add_tfp(self, name: str) -> None:
        kind = getattr(tfp.distributions, name, None) or getattr(tfp.bijectors, name, None)
        if isinstance(kind, type):
            self.add(
                f"tfp.{name}",
                kind,
                Codec(
                    lambda item: dict(item.parameters),
                    lambda s: kind(**{k: v for k, v in s.items() if k != "parameters"}),
                ),
            )

    def _add_own(self, item: Any) -> None:
        if isinstance(item, type) and issubclass(item, gpflow.models.GPModel):
            raise InputError(
                f"{item.__name__} is not one of magg's models. Save its kernel's model."
            )
        add = self._add_part if isinstance(item, type) else self._add_function
        add(f"user.{item.__name__}", item)

    def _add_function(self, name: str, function: Any) -> None:
        self.add(name, function, Codec(lambda _: {}, lambda _: function))

    def _add_part(self, name: str, kind: type) -> None:
        def build(state: dict[str, Any]) -> Any:
            part: Any = object.__new__(kind)
            if isinstance(part, tf.Module):
                tf.Module.__init__(part)
            for key, value in state.items():
                setattr(part, key, value)
            return part

        self.add(name, kind, Codec(_attributes, build))

    def _add_models(self) -> None:
        self.add_fields(Detail, "knots", "points", "lattice", "pieces")
        self.add_fields(Chain, *Chain._fields)
        shared = "kernel", "likelihood", "mean_function", "scaling", "detail"
        for kind in models.VBAgg, models.MVBAgg:
            rest = "inducing_variable", "q_mu", "q_sqrt", "placed", "precision"
            self._add_model(kind, (*shared, "link_first", "num_data"), rest)
        self._add_model(models.AggregatedGPR, ("bags", *shared, "kronecker"), ())
        self._add_model(models.LocalGPR, ("bags", *shared, "neighbours"), ())
        self._add_model(models.DistributionGPR, ("bags", *shared), ("variance", "lengthscale"))
        options = "bags", "laplace", "correlation", "ranges", "priors"
        self._add_model(models.MaxAndSmooth, options, ("draws",))

    def _add_model(self, kind: type, given: tuple[str, ...], rest: tuple[str, ...]) -> None:
        """`given` go to the constructor, and the `rest` are set afterwards."""

        def state(model: Any) -> dict[str, Any]:
            found = {name: getattr(model, name) for name in ("layout", *given, *rest)}
            if kind is models.MaxAndSmooth:
                return found | {"field": model.field_name, "priors": tuple(model.priors)}
            if "bags" in found:  # the rasters and the polygons are not needed to predict
                found["bags"] = model.bags.detached()
            return found

        def build(state: dict[str, Any]) -> Any:
            later = {name: state.pop(name) for name in (*rest, "layout")}
            model = kind(**state)
            for name, value in later.items():
                setattr(model, name, value)
            return model

        self.add(kind.__name__, kind, Codec(state, build))


def _classes(modules: list[Any], bases: tuple[type, ...]) -> list[type]:
    found = (getattr(module, name) for module in modules for name in dir(module))
    return [kind for kind in found if isinstance(kind, type) and issubclass(kind, bases)]


def _attributes(part: Any) -> dict[str, Any]:
    tensorflows = ("_self_", "_name_scope", "_scope_name", "_tf_api")
    return {key: value for key, value in vars(part).items() if not key.startswith(tensorflows)}


def _parameter(parameter: gpflow.Parameter) -> dict[str, Any]:
    found = {name: getattr(parameter, name) for name in ("transform", "prior", "trainable")}
    values = {"value": parameter.numpy(), "free": parameter.unconstrained_variable.numpy()}
    return found | values | {"prior_on": parameter.prior_on.value}


def _from_parameter(state: dict[str, Any]) -> gpflow.Parameter:
    free, value = state.pop("free"), state.pop("value")
    start = (state["transform"] or tfp.bijectors.Identity()).forward(np.ones_like(free))
    parameter = gpflow.Parameter(start, dtype=np.asarray(value).dtype, **state)
    parameter.unconstrained_variable.assign(free)  # exactly, even at the edge of its range
    return parameter
