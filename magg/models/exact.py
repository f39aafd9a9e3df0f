"""Exact GPs on bags, for a Gaussian likelihood and up to a few thousand of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType

from ..bags.batches import Responses
from ..bags.data import BagData, concatenate
from ..bags.scaling import Scaling
from ..covariances import Detail, Term, terms_of
from ..errors import InputError
from .posteriors import Component, in_user_units, named, standard_inputs
from .predictions import BagPredictions, interval_table
from .summaries import SummaryBatch

MOST_BAGS = 5000
_JITTER = 1e-7  # of each bag's variance: room for the summaries' errors


@dataclass(frozen=True)
class _Summarised:
    """Out of sight of tf.Module, which would search the tensors for parameters."""

    batch: SummaryBatch
    terms: list[Term]
    scaling: Scaling | None


class AggregatedGPR(  # type: ignore[misc]  # it predicts bags where GPflow takes arrays
    BagPredictions, gpflow.models.GPModel, gpflow.models.InternalDataTrainingLossMixin
):
    """y_b = (the average of f over bag b) + Gaussian noise, with no approximation of f.

    The arguments are those of `MVBAgg`, after the bags, which the model keeps as GPflow's GPR does.
    """

    def __init__(
        self,
        bags: BagData,
        kernel: gpflow.kernels.Kernel,
        likelihood: gpflow.likelihoods.Gaussian | None = None,
        *,
        mean_function: gpflow.functions.MeanFunction | None = None,
        scaling: Scaling | None = None,
        detail: Detail | None = Detail(),  # noqa: B008  (it is frozen)
    ) -> None:
        likelihood = likelihood or gpflow.likelihoods.Gaussian(0.1)
        if not isinstance(likelihood, gpflow.likelihoods.Gaussian) or bags.kind not in (
            "mean",
            "total",
        ):
            raise InputError(
                f"The exact model is for Gaussian means and totals, and this is a {bags.kind} with "
                f"a {type(likelihood).__name__} likelihood. Use the variational one, MVBAgg."
            )
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        self.bags, self.scaling, self.detail = bags.observed(), scaling, detail
        if len(self.bags) > MOST_BAGS:
            raise InputError(
                f"The exact model takes at most {MOST_BAGS:,} bags, and there are "
                f"{len(self.bags):,}. Use the variational one, MVBAgg."
            )
        self._cache: _Summarised | None = None

    def summarised(self) -> _Summarised:
        """The bags, summarised on first use and again if the scaling has changed."""
        if self._cache is None or self._cache.scaling is not self.scaling:
            with tf.init_scope():
                terms = terms_of(self.kernel, len(self.bags.columns))
                self._cache = _Summarised(self._summarise(self.bags, terms), terms, self.scaling)
        return self._cache

    def factorised(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The Cholesky factor [B, B] of the responses' covariance, and their errors [B, 1]."""
        data = self.summarised()
        return self._factorise(*self._prior(data.batch, data.terms))

    def log_marginal_likelihood(self) -> tf.Tensor:
        """Of the scaled responses."""
        L, error = self.factorised()
        return tf.reduce_sum(gpflow.logdensities.multivariate_normal(error, 0 * error, L))

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each bag's response predicted from the others, as `predict_bags` and with `log_density`.

        It is in closed form. The hyperparameters and the scaling are not refitted.
        """
        L, error = self.factorised()
        precision = tf.linalg.cholesky_solve(L, tf.eye(len(self.bags), dtype=L.dtype)).numpy()
        unit = self.units.scale * self.units.exposure
        miss = unit * (precision @ error.numpy())[:, 0] / np.diag(precision)
        sd = unit / np.sqrt(np.diag(precision))
        table = interval_table(self.bags, self.bags.y - miss, sd, level, whole=True)
        return table.assign(log_density=-0.5 * (miss / sd) ** 2 - np.log(np.sqrt(2 * np.pi) * sd))

    def predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        gpflow.utilities.assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        X, (L, error) = standard_inputs(Xnew, self.units), self.factorised()
        prior = self.kernel(X, full_cov=full_cov)
        mean, variance = _condition(L, error, tf.add_n(self._to_pixels(X)), prior)
        return in_user_units((mean + self.mean_function(X), variance), self.units)

    def predict_components(self, Xnew: TensorType) -> dict[str, Component]:
        """Each additive term at pixels [N, D], by its kernel's name."""
        X, (L, error) = standard_inputs(Xnew, self.units), self.factorised()
        terms = self.summarised().terms
        pairs = zip(terms, self._to_pixels(X), strict=True)
        parts = [_condition(L, error, K, term.kernel(X, full_cov=False)) for term, K in pairs]
        return named(terms, parts, self.units.scale)

    def _to_pixels(self, X: tf.Tensor) -> list[tf.Tensor]:
        """Each term's covariance between the responses and f at X, [B, N]."""
        data = self.summarised()
        gain = self.observations(data.batch.responses).gain
        pairs = zip(data.batch.terms, data.terms, strict=True)
        return [gain * tf.transpose(summary.Kuf(term.kernel, X)) for summary, term in pairs]

    def _latents(self, bags: BagData) -> MeanAndVariance:
        data, old = self.summarised(), len(self.bags)
        if bags.columns != self.bags.columns:
            raise InputError(
                f"These bags have the columns {bags.columns}. Give {self.bags.columns}."
            )
        if bags is self.bags:
            batch, new = data.batch, slice(None)
        else:
            batch, new = self._summarise(concatenate(self.bags, bags), data.terms), slice(old, None)
        mean, K = self._prior(batch, data.terms)
        L, error = self._factorise(mean[:old], K[:old, :old])
        shift, variance = _condition(L, error, K[:old, new], tf.linalg.diag_part(K)[new])
        return mean[new] + shift, variance

    def _summarise(self, bags: BagData, terms: list[Term]) -> SummaryBatch:
        return SummaryBatch.of(bags, terms, self.mean_function, self.units, self.detail, pairs=True)

    def _prior(self, batch: SummaryBatch, terms: list[Term]) -> MeanAndVariance:
        """The mean [B, 1] and covariance [B, B] of the bags' noiseless responses."""
        responses: Responses = batch.responses
        totals = "total" in responses.by_kind
        gain = responses.exposure / self.units.exposure if totals else 1 + 0 * responses.exposure
        K = self._between_bags(batch.total(terms, lambda summary, kernel: summary.Kff(kernel)))
        return gain * batch.mean.average(self.mean_function)[:, None], gain * K * gain[:, 0]

    def _between_bags(self, inner_products: tf.Tensor) -> tf.Tensor:
        return inner_products

    def _factorise(self, mean: tf.Tensor, K: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        observed = self.observations(self.summarised().batch.responses)
        diagonal = (1 + _JITTER) * tf.linalg.diag_part(K) + self.likelihood.variance_at(observed.X)[
            :, 0
        ]
        return tf.linalg.cholesky(tf.linalg.set_diag(K, diagonal)), observed.Y - mean


class DistributionGPR(AggregatedGPR):
    """Distribution regression: variance * exp(-|m_a - m_b|^2 / (2 lengthscale^2)) between bags.

    m_b is bag b's mean embedding under `kernel`. There is no f on pixels, so it predicts bags only.
    """

    def __init__(
        self, *args: Any, variance: float = 1.0, lengthscale: float = 1.0, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())
        self.lengthscale = gpflow.Parameter(lengthscale, transform=gpflow.utilities.positive())

    def _between_bags(self, inner_products: tf.Tensor) -> tf.Tensor:
        own = tf.linalg.diag_part(inner_products)
        squared_distance = own[:, None] + own - 2 * inner_products
        return self.variance * tf.exp(-0.5 * squared_distance / self.lengthscale**2)

    def _to_pixels(self, X: tf.Tensor) -> list[tf.Tensor]:
        raise InputError("Distribution regression has no values at pixels. Use AggregatedGPR.")


def _condition(
    L: tf.Tensor, error: tf.Tensor, cross: tf.Tensor, prior: tf.Tensor
) -> MeanAndVariance:
    """The mean [N, 1], and the variance [N, 1] or, for a prior [N, N], the covariance [1, N, N]."""
    A = tf.linalg.triangular_solve(L, cross)
    mean = tf.matmul(A, tf.linalg.triangular_solve(L, error), transpose_a=True)
    if prior.shape.rank == 2:
        return mean, (prior - tf.matmul(A, A, transpose_a=True))[None]
    return mean, tf.maximum(prior - tf.reduce_sum(A**2, axis=0), 0)[:, None]
