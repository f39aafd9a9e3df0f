"""What the exact and the variational GPs share, as GPflow models that work in standard units."""

import base64
import io
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from operator import is_
from typing import Any, Generic, NamedTuple, TypeVar

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.conditionals.util import sample_mvn
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from ..backend.networks import held_weights
from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.scaling import Scaling
from ..covariances import Term
from ..covariances.refining import enough_detail
from ..covariances.summaries import USUAL_DETAIL, Detail
from ..covariances.terms import leaves, terms_of
from ..kernels.marks import is_standard
from ..kinds import KINDS
from ..likelihoods.targets import of_target
from ..mean_functions import as_elastic_net
from ..protocols import Surface
from ..storage.archive import read_archive, write_archive
from ..storage.bags import BAGS
from ..storage.origin import origin_of
from ..tabular.rows import Array
from ..units import Parts
from ..units.functions import units_at
from .base import LikelihoodModel
from .checks import check_families, check_shapes

T = TypeVar("T")


class Component(NamedTuple):
    mean: tf.Tensor  # [N, 1]
    variance: tf.Tensor  # [N, 1]


def standard_inputs(X: TensorType, scaling: Scaling) -> tf.Tensor:
    X = tf.cast(tf.convert_to_tensor(X, dtype_hint=tf.float64), tf.float64)
    return scaling.inputs(X, asinh=tf.asinh)


def in_user_units(moments: MeanAndVariance, scaling: Scaling, X: tf.Tensor) -> MeanAndVariance:
    (mean, variance), (shift, scale) = moments, units_at(X, scaling)
    if variance.shape.rank == scale.shape.rank or not scaling.targets:
        return shift + scale * mean, variance * (scale**2 if scaling.targets else scaling.scale**2)
    if variance.shape[-2:] == [1, 1]:  # with full_output_cov
        return shift + scale * mean, tf.reshape(scale**2, tf.shape(variance)) * variance
    return shift + scale * mean, scale * variance * scale[:, 0]


def named_components(
    terms: Sequence[Term], parts: Sequence[MeanAndVariance], scaling: Scaling, X: tf.Tensor
) -> dict[str, Component]:
    """Each term's part under its kernel's name, numbered where names repeat."""
    names, scale = [term.kernel.name for term in terms], units_at(X, scaling)[1]
    return {
        f"{name}_{t}" if names.count(name) > 1 else name: Component(
            scale * mean, scale**2 * variance
        )
        for t, (name, (mean, variance)) in enumerate(zip(names, parts, strict=True))
    }


class Cache(Generic[T]):
    """A summary that is kept for as long as all that it was made from stays in place.

    It is out of sight of tf.Module, which would search it for parameters.
    """

    def __init__(self) -> None:
        self._key: list[object] = []

    def __deepcopy__(self, memo: object) -> "Cache[T]":
        return Cache()

    def get(self, model: Any, others: Sequence[object], make: Callable[[], T]) -> T:
        """Return the kept value, or `make()` if the model's parts or the `others` are new."""

        def key() -> list[object]:
            return [*Parts.of(model).structure(), model.scaling, model.detail, *others]

        if len(now := key()) != len(self._key) or not all(map(is_, now, self._key)):
            self._value, self._key = make(), key()  # to make it may adopt the parameters
        return self._value


class ScaledGP(LikelihoodModel, tf.train.experimental.PythonState):
    """A GP that computes in standard units. Among bases it comes before GPflow's model.

    Its variables mean nothing without its scaling, so a `tf.train.Checkpoint` keeps that too. The
    state is the model's own, not a part's, so a checkpoint of the variables alone still matches.
    """

    kernel: Kernel
    detail: Detail | None
    _chosen_detail = USUAL_DETAIL  # by magg, and not by the user
    _pairs = False  # whether it needs the covariance of every pair of bags
    predict_f: Any
    predict_components: Callable[..., dict[str, Component]]
    joint_surface: Callable[..., Surface]

    @property
    def standard(self) -> Parts:
        """The kernel, mean function and likelihood in standard units. They share its variables."""

        def views() -> Parts:
            check_families(parts := Parts.of(self))
            return parts.standard(self.scaling)

        # That scope stops every tape, and a network is known by its gradients.
        with nullcontext() if tf.executing_eagerly() else tf.init_scope():
            return self._views.get(self, (), views)

    def adopt(self, scaling: Scaling | None) -> None:
        """Take a scaling, and put the variables of the parts in its standard units."""
        self.scaling, self._views = scaling, Cache[Parts]()
        if self.detail is self._chosen_detail:
            self.detail = self._chosen_detail = USUAL_DETAIL
        _ = self.standard

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """Those of GPflow, less the weights of any layer that Keras holds fixed."""
        held = held_weights(self)
        return tuple(v for v in super().trainable_variables if id(v) not in held)

    def likelihood_of(self, target: str) -> Likelihood:
        """Return one target's likelihood, in standard units."""
        return of_target(self.standard.likelihood, target)

    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """Joint draws of f over the bags of one target and time."""
        return self.joint_surface(bags, bags, draws, rng, antithetic=antithetic)

    def predict_component_means(self, Xnew: Array) -> list[Array]:
        """The means of `predict_components` alone, each [N, 1]."""
        return [part.mean.numpy() for part in self.predict_components(Xnew).values()]

    def predict_f_samples(
        self,
        Xnew: TensorType,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        """Draw f [..., (S), N, 1] at pixels [..., N, D], by way of standard units.

        GPflow adds its jitter to the covariance of f, where it would swamp small responses.
        """
        if full_cov and full_output_cov:
            raise NotImplementedError("Give full_cov or full_output_cov, not both.")
        mean, cov = self.predict_f(Xnew, full_cov=full_cov)
        scale = units_at(standard_inputs(Xnew, self.units), self.units)[1]
        if full_cov:
            row = tf.linalg.adjoint(scale)
            standard = cov / (scale * row)[..., None, :, :]
            draws = tf.linalg.adjoint(sample_mvn(0 * row, standard, True, num_samples))
        else:
            draws = sample_mvn(0 * mean, cov / scale**2, False, num_samples)
        if num_samples is not None:
            mean, scale = mean[..., None, :, :], scale[..., None, :, :]
        return mean + scale * draws

    def checkpoint_settings(self) -> list[object]:
        """List what a checkpoint must agree on. It stores their digest, so keep their order."""
        settings = [self.detail, getattr(self, "link_first", None)]
        for part in (self.kernel, *self.kernel.submodules, self.likelihood, self.mean_function):
            if not isinstance(part, gpflow.Parameter):
                settings += [type(part).__name__, getattr(part, "active_dims", None)]
        return settings

    def serialize(self) -> str:
        _ = self.standard  # of any part that has been replaced
        state = [{name: getattr(part, name) for name in names} for part, names in self._fitted()]
        file = io.BytesIO()
        state[0]["units"] = Parts.of(self).units_state()
        write_archive(state, file, BAGS)
        return base64.b64encode(file.getvalue()).decode()

    def deserialize(self, string_value: str) -> None:
        state = read_archive(io.BytesIO(base64.b64decode(string_value)), BAGS)
        if (units := state[0].pop("units", None)) or state[0]["scaling"]:
            Parts.of(self).restore_units(units)
        for (part, _), attributes in zip(self._fitted(), state, strict=False):
            for name, value in attributes.items():
                setattr(part, name, value)

    def _fitted(self) -> list[tuple[object, tuple[str, ...]]]:
        """What a fit sets beside the variables: some attributes of each of some objects."""
        model, net = [(self, ("scaling", "layout", "plane"))], as_elastic_net(self.mean_function)
        return [*model, *([(net, net.FITTED)] if net else [])]

    def _refine_once(self, bags: BagData) -> None:
        """Refine a model that has not been, since it took its scaling."""
        if self.detail is USUAL_DETAIL:
            self.refine(bags)

    def _prior_mean(self, responses: Responses) -> Callable[[tf.Tensor], tf.Tensor]:
        """The mean function, with the shift that a link must see. Other kinds shift y instead."""
        shift = KINDS[responses.kind].split_shift(self.units.for_target(responses.name).shift)[0]
        return lambda X: self.standard.mean_function(X) + shift

    def _prepare_parts(self, bags: BagData, seed: int) -> None:
        """Fit any elastic net, and check the parts against the bags."""
        self._check_bounds(bags)
        net = as_elastic_net(self.mean_function)
        if net and not len(net.intercepts):
            net.fit_bags(bags.observed(), self.units, seed)
        check_shapes(self.standard, self.units.pixels(bags[:3]), trusted=bool(origin_of(self)))
        self._refine_once(bags)

    def refine(self, bags: BagData) -> bool:
        """Summarise as finely as the kernel now needs, unless the user has chosen the detail.

        Returns whether that is finer than before.
        """
        is_own = not all(map(is_standard, leaves(self.kernel)))
        if not is_own or self.detail is not self._chosen_detail:
            return False
        before, terms = self._chosen_detail, terms_of(self.standard.kernel, len(bags.columns))
        enough = enough_detail(terms, self.units.pixels(bags), before, self._pairs)
        if enough != before or before is USUAL_DETAIL:  # a copy says that it has been tried
            self.detail = self._chosen_detail = replace(enough)
        return self.detail != before
