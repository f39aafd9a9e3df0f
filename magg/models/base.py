"""What magg's own models share: predictions of bags through a GPflow likelihood."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.likelihoods import Likelihood, ScalarLikelihood
from typing_extensions import Self

from ..backend.devices import deterministic
from ..bags.batches import Responses
from ..bags.data import BagData
from ..bags.evidence import without_range_errors
from ..bags.scaling import Scaling
from ..errors import InputError
from ..kinds import KINDS, Link
from ..likelihoods.targets import of_target
from ..protocols import Model, interval_table
from ..protocols.predicting import SHARED_WORK
from ..residual.law import Law
from .observations import LikelihoodInputs, link_of

_BY_QUADRATURE = ScalarLikelihood._predict_mean_and_var


class LikelihoodModel(Model):
    """A `Predictor` and a `Storable`, once a subclass gives its `_latents` and what to store."""

    _stored_arguments: tuple[str, ...]  # attributes that go to the constructor
    _stored_attributes: tuple[str, ...] = ()  # and those that are set afterwards
    likelihood: Likelihood
    mean_function: MeanFunction
    scaling: Scaling | None
    # By target, once `fit` has sampled them. None if the kernel is all of f, and else at first {}.
    residual: Mapping[str, Law] | None = None

    @abstractmethod
    def _latents(self, bags: BagData) -> MeanAndVariance:
        """The likelihood's F for each bag, as an even mixture of S normals: each [B, S].

        The bags are of one target.
        """

    def _shared_latents(self, bags: BagData) -> MeanAndVariance:
        if (work := SHARED_WORK.get()) is None:
            return self._latents(bags)
        if (key := (id(self), id(bags))) not in work:
            work[key] = bags, self._latents(bags)
        return work[key][1]

    @property
    def units(self) -> Scaling:
        """The scaling in force."""
        return self.scaling or Scaling()

    def predict_y(self, bags: BagData) -> MeanAndVariance:
        """The mean and variance [B, 1] of a new observation of each bag."""
        mean, variance = self._by_target(
            bags, lambda target: tf.concat(self._moments(target, True), 1)
        )
        return mean[:, None], variance[:, None]

    def predict_log_density(self, bags: BagData) -> tf.Tensor:
        """The log density of each bag's response, in the response's own units, [B]."""
        return self._by_target(bags, lambda target: self._log_density(target)[:, None])[0]

    def _log_density(self, bags: BagData) -> tf.Tensor:
        observed = self.observations(Responses.from_bags(bags))
        (mean, variance) = self._shared_latents(bags)
        X, F, Y = observed.repeated(mean)
        each = self.likelihood_of(bags.response).predict_log_density(
            X, F, tf.reshape(variance, [-1, 1]), Y
        )
        mixed = tf.reduce_logsumexp(tf.reshape(each, mean.shape), axis=1)
        return mixed - tf.math.log(mean.shape[1] * observed.unit * observed.slope)[:, 0]

    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict the value of whole regions or points, observed or not.

        This is the model alone: nothing is made to add up. A suppressed count stays in its range.

        Args:
            bags: with the covariates that were fitted.
            noise: whether it is a new observation that is predicted, or only its expected value.
            level: the probability that an interval holds the real value.

        Returns:
            `observed`, `mean`, `sd`, `lower` and `upper` in the response's units, by `bags.index`.

        Examples:
            >>> import magg
            >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
            >>> table = model.predict_bags(bags)
            >>> (table["mean"] - table["observed"]).abs().max() < 0.1
            True
        """
        bags = without_range_errors(self.aligned(bags))
        mean, variance = np.array(
            self._by_target(bags, lambda target: tf.concat(self._moments(target, noise), 1))
        )
        return interval_table(bags, mean, np.sqrt(variance.clip(min=0)), level=level, noise=noise)

    @deterministic()
    def _by_target(self, bags: BagData, columns: Callable[[BagData], tf.Tensor]) -> list[tf.Tensor]:
        """The columns [B] that a function gives for the bags of each target, in the bags' order."""
        bags = self.aligned(bags)
        rows, parts = list(bags.by_target().values()), []
        for target in (bags[some] if len(rows) > 1 else bags for some in rows):
            nothing = (target.exposure == 0) & (KINDS[target.kind].extensive)  # is certainly 0
            parts.append(tf.where(nothing[:, None], np.float64(0), columns(target)))
        joined = tf.concat(parts, 0)
        return tf.unstack(tf.gather(joined, np.argsort(np.concatenate(rows))), axis=1)

    def _moments(self, bags: BagData, noise: bool) -> MeanAndVariance:
        observed = self.observations(Responses.from_bags(bags))
        (mean, variance) = self._shared_latents(bags)
        (X, F, _), Fvar = observed.repeated(mean), tf.reshape(variance, [-1, 1])
        likelihood = self.likelihood_of(bags.response)
        is_sampled = not np.any(variance)  # so that a quadrature would have one node
        if noise and is_sampled and type(likelihood)._predict_mean_and_var is _BY_QUADRATURE:
            moments = likelihood.conditional_mean(X, F), likelihood.conditional_variance(X, F)
        elif noise:
            moments = likelihood.predict_mean_and_var(X, F, Fvar)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(1 if is_sampled else 20)
            means = tf.concat([likelihood.conditional_mean(X, F + z * Fvar**0.5) for z in nodes], 1)
            moments = tf.nn.weighted_moments(means, [1], weights[None], keepdims=True)
        means, variances = (tf.reshape(part, mean.shape) for part in moments)
        centre, between = tf.nn.moments(means, [1], keepdims=True)
        within = tf.reduce_mean(variances, axis=1, keepdims=True)
        mean, variance = observed.zero + observed.unit * centre, within + between
        return observed.unwarped(mean, observed.unit**2 * variance)

    def observations(self, responses: Responses) -> LikelihoodInputs:
        name = responses.name
        return LikelihoodInputs.from_responses(
            responses, self.units.for_target(name), self.likelihood_of(name)
        )

    def likelihood_of(self, target: str) -> Likelihood:
        return of_target(self.likelihood, target)

    def link_for(self, bags: BagData) -> Link:
        """Return the likelihood's link, for the bags of one target."""
        return link_of(self.likelihood_of(bags.response), KINDS[bags.kind])

    def description(self, bags: BagData) -> dict[str, str]:
        names = (type(self.likelihood_of(target)).__name__ for target in bags.by_target())
        return super().description(bags) | {"likelihood": " and ".join(dict.fromkeys(names))}

    def get_state(self) -> dict[str, Any]:
        names = *self._stored_arguments, *self._stored_attributes, "residual"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        later = {name: state.pop(name) for name in (*cls._stored_attributes, "residual")}
        model = cls(**state)
        for name, value in later.items():
            setattr(model, name, value)
        return model

    def _check_bounds(self, bags: BagData) -> None:
        """Refuse bags with other bounds than those in the model's scaling."""
        for name in bags.by_target():
            warp, bounds = self.units.for_target(name).warp, bags.knowledge.bounds.get(name)
            if bounds != (warp and (warp.minimum, warp.maximum)):
                raise InputError(
                    f"The bounds of {name!r} are {bounds or 'none'}, and the model's scaling has "
                    "others. Build a new model, and let fit scale it or give it Scaling.of(bags)."
                )


def check_held_bags(held: BagData, given: BagData | None) -> BagData:
    """The `training_bags` of a model that holds its own."""
    kept, other = held.observed(), (given or held).observed()
    if not (np.array_equal(other.ids, kept.ids) and np.array_equal(other.y, kept.y)):
        raise InputError("The model holds other bags than these. Build one on these.")
    return kept
