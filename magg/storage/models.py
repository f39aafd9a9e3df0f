"""What is stored of models, and of their kernels, likelihoods and parameters."""

import inspect
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tf_keras.layers import Layer

from .. import kernels, likelihoods
from ..covariances import TermInducingPoints
from ..covariances.context import Context
from ..covariances.lattice import Lattice
from ..covariances.summaries import Detail
from ..covariances.surroundings import Surroundings
from ..errors import InputError
from ..kernels.terms import named
from ..kernels.varying import Column
from ..mean_functions import ElasticNet
from ..protocols import Model, Storable, require
from ..residual.law import Corrections, Law, Scales, Spread
from . import networks
from .archive import Codec, Codecs
from .bags import BAGS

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
    "to_default_float": gpflow.utilities.to_default_float,
    "inv_probit": gpflow.likelihoods.utils.inv_probit,
}


class ModelCodecs(Codecs):
    """The codecs of bags, models and their parts. A part is stored as its attributes."""

    def __init__(self) -> None:
        super().__init__(BAGS)
        self.add("Parameter", gpflow.Parameter, Codec(_parameter, _from_parameter))
        self.add("slice", slice, Codec(_slice, lambda state: slice(*state["ends"])))
        self.add("Tensor", tf.Tensor, Codec(_tensor, lambda state: tf.constant(**state)))
        self.add("Variable", tf.Variable, Codec(_variable, lambda state: tf.Variable(**state)))
        self._given: dict[str, Any] = {}  # the user's own types, by name
        self.add(
            "Network", Layer, Codec(networks.stored, partial(networks.built, given=self._given))
        )
        for name, function in _FUNCTIONS.items():
            self.add_function(name, function)
        for module in ("kernels", "likelihoods", "functions", "inducing_variables", "quadrature"):
            for kind in _classes(getattr(gpflow, module)):
                self._add_part(f"gpflow.{kind.__module__.split('.')[1]}.{kind.__name__}", kind)
        self._add_part("gpflow.kernels.Categorical", gpflow.kernels.categorical.Categorical)
        self.add_fields(gpflow.kernels.ActivityCondition, "requirements")
        node = "name", "feature_dims", "feature_bounds", "activity_condition"
        self.add_fields(gpflow.kernels.HierarchyNode, *node)
        ours = [*_classes(kernels), *_classes(likelihoods), ElasticNet, Column, TermInducingPoints]
        ours.append(Context)
        for kind in set(ours) - set(self.names):
            self._add_part(kind.__name__, kind)
        self.add_fields(Detail, "knots", "points", "lattice", "pieces")
        self.add_fields(Lattice, "origin", "step", "shape")
        self.add_fields(Surroundings, "blur", "reach", "lattice", "times", "sums")
        self.add_fields(Law, "scales", "variances", "spread", "corrections", "unseen")
        self.add_fields(Scales, "lengths", "pixel", "dims")
        self.add_fields(
            Spread, "width", "levels", "unit", "tilts", "clumped", "bounded", "zone_sizes"
        )
        self.add_fields(Corrections, "columns", "within", "centres", "mean", "root")

    def name_of(self, item: Any) -> str:
        if isinstance(item, tf.Tensor | tf.Variable):
            return "Tensor" if isinstance(item, tf.Tensor) else "Variable"
        if isinstance(item, Layer):
            return "Network"
        if isinstance(item, tfp.bijectors.Bijector | tfp.distributions.Distribution):
            self._add_tfp(type(item).__name__.lstrip("_"))
            return f"tfp.{type(item).__name__.lstrip('_')}"
        if inspect.isfunction(item) and item.__name__ == "<lambda>":
            raise InputError("A lambda cannot be saved. Give the model a function with a name.")
        key = item if inspect.isfunction(item) else type(item)
        if key not in self.names and (key is item or isinstance(item, (*_PARTS, tf.Module, Model))):
            self.add_user_type(key)
        return self.names[key] if key in self.names else super().name_of(item)

    def knows(self, name: str) -> bool:
        if name.startswith("tfp.") and name[4:].isalnum():
            self._add_tfp(name[4:])
        return super().knows(name)

    def _add_tfp(self, name: str) -> None:
        kind = getattr(tfp.distributions, name, None) or getattr(tfp.bijectors, name, None)
        if isinstance(kind, type):
            self.add(f"tfp.{name}", kind, Codec(_arguments, lambda state: kind(**state)))

    def add_user_type(self, item: Any) -> None:
        """A class or a function from outside magg."""
        name = f"user.{item.__name__}"
        self._given[item.__name__] = item
        if not isinstance(item, type):
            self.add_function(name, item)
        elif issubclass(item, Layer):
            return
        elif not issubclass(item, Model | gpflow.models.GPModel):
            self._add_part(name, item)
        elif "get_state" in vars(item):  # an inherited one would lose whatever the subclass adds
            self.add_model(name, item)
        else:
            raise InputError(
                f"{item.__name__} cannot be saved. Give its parts to one of magg's models, or give "
                "it a get_state and a from_state of its own."
            )

    def add_model(self, name: str, family: Any) -> None:
        def state(model: Model) -> dict[str, Any]:
            return {"layout": model.layout} | require(model, Storable).get_state()

        def build(state: dict[str, Any]) -> Any:
            layout = state.pop("layout")
            model = family.from_state(state)
            model.layout, model.plane = layout, layout.plane if layout else model.plane
            return model

        self.add(name, family, Codec(state, build))

    def add_function(self, name: str, function: Callable[..., object]) -> None:
        self.add(name, function, Codec(lambda _: {}, lambda _: function))

    def _add_part(self, name: str, kind: type) -> None:
        def build(state: dict[str, Any]) -> Any:
            part: Any = object.__new__(kind)
            if isinstance(part, tf.Module):
                tf.Module.__init__(part)
                named(part, state.pop("name"))
            if "active_dims" in state and isinstance(part, gpflow.kernels.Kernel):
                # A subclass may pass these on, as `Periodic` does, to a kernel that has its own.
                vars(gpflow.kernels.Kernel)["active_dims"].fset(part, state.pop("active_dims"))
            for key, value in state.items():
                setattr(part, key, value)
            return part

        self.add(name, kind, Codec(_attributes, build))


def _classes(module: ModuleType) -> list[type]:
    members = (getattr(module, name) for name in dir(module))
    return [kind for kind in members if isinstance(kind, type) and issubclass(kind, _PARTS)]


def _arguments(item: Any) -> dict[str, Any]:
    return {name: value for name, value in item.parameters.items() if name != "parameters"}


def _slice(item: slice) -> dict[str, Any]:
    return {"ends": (item.start, item.stop, item.step)}


def _tensor(item: tf.Tensor) -> dict[str, Any]:
    return {"value": np.array(item)}


def _variable(item: tf.Variable) -> dict[str, Any]:
    return {"initial_value": item.numpy(), "trainable": item.trainable}


def _attributes(part: object) -> dict[str, Any]:
    """Return a part's attributes, with a library's private ones under their public names."""
    public = {}
    if isinstance(part, tf.Module):  # some never call its constructor, and have no name
        public["name"] = getattr(part, "name", type(part).__name__)
    if isinstance(part, gpflow.kernels.Kernel):
        public["active_dims"] = part.active_dims
    hidden = ("_name", "_active_dims", "_name_scope", "_scope_name")
    kept = [k for k in vars(part) if k not in hidden and not k.startswith(("_self_", "_tf_api"))]
    return public | {key: vars(part)[key] for key in kept}


def _parameter(parameter: gpflow.Parameter) -> dict[str, Any]:
    settings = {name: getattr(parameter, name) for name in ("transform", "prior", "trainable")}
    values = {"value": parameter.numpy(), "free": parameter.unconstrained_variable.numpy()}
    return settings | values | {"prior_on": parameter.prior_on.value}


def _from_parameter(state: dict[str, Any]) -> gpflow.Parameter:
    free, value = state.pop("free"), state.pop("value")
    start = (state["transform"] or tfp.bijectors.Identity()).forward(np.ones_like(free))
    parameter = gpflow.Parameter(start, dtype=np.asarray(value).dtype, **state)
    parameter.unconstrained_variable.assign(free)  # exactly, even at the edge of its range
    return parameter
