"""Exact GPs on bags, for a Gaussian likelihood and up to a few thousand of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood
from gpflow.posteriors import PrecomputeCacheType

from ...bags.batches import Responses
from ...bags.data import BagData
from ...bags.joining import concatenate
from ...bags.scaling import Scaling
from ...covariances import Detail, Term, terms_of
from ...covariances.batches import SummaryBatch
from ...covariances.summaries import USUAL_DETAIL
from ...errors import InputError
from ...kinds import KINDS
from ...likelihoods.targets import all_are, as_likelihood
from ...protocols import Mappable, Objective, Surface, interval_table, require
from ...protocols.methods import MOST_EXACT
from ...tabular.rows import Array
from ..base import check_held_bags
from ..gp import Cache, Component, ScaledGP, in_user_units, named_components, standard_inputs
from .solvers import Dense, Kronecker, Solver, condition, kronecker_factors, kronecker_rows
from .surface import ExactSurface, Summarised

_JITTER = 1e-7  # of each bag's variance: room for the summaries' errors
# Of the responses' variance. Its last digit tells it from a 0.1 that a user assigns.
_USUAL_NOISE = 0.1 + 1e-12
_AT_ONCE = 2048  # points predicted


class AggregatedGPR(  # type: ignore[misc]  # it predicts bags where GPflow takes arrays
    ScaledGP,
    gpflow.models.GPModel,
    gpflow.models.InternalDataTrainingLossMixin,
):
    """The exact GP for means and totals of up to 5,000 regions: GPflow's `GPR`, with bags for data.

        y_b = sum_j s_bj f(x_bj) + noise,    f ~ GP(mean_function, kernel)

    s_bj is pixel j's share of bag b's weight. For a total, the sum is multiplied by that weight.

    Args:
        bags: the data, which the model keeps.
        kernel: any GPflow kernel on a pixel's columns. Its numbers are in the data's units.
        likelihood: a Gaussian one, or a dict of them by target. Default: one whose variance
            starts at a tenth of the responses'.
        mean_function: a GPflow one, likewise. Default: the mean of the responses.
        scaling: of inputs and responses. Default: `magg.fit` chooses it.
        detail: how finely bags are summarised. None sums over every pair of pixels.
        kronecker: whether to use that structure where it holds: for points at each of which every
            target is seen, under one product with `Targets`. The attribute says if it is in use.

    Examples:
        >>> import magg
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.Linear())  # y is twice the mean x
        >>> mean, variance = model.predict_f([[5.0]])
        >>> mean.numpy().round()
        array([[10.]])
    """

    _most_bags: float = MOST_EXACT
    _has_pixels = _pairs = True
    _shared_arguments = ("bags", "kernel", "likelihood", "mean_function", "scaling", "detail")
    _stored_arguments: tuple[str, ...] = (*_shared_arguments, "kronecker")

    def __init__(
        self,
        bags: BagData,
        kernel: gpflow.kernels.Kernel,
        likelihood: Likelihood | Mapping[str, Likelihood] | None = None,
        *,
        mean_function: gpflow.functions.MeanFunction | None = None,
        scaling: Scaling | None = None,
        detail: Detail | None = USUAL_DETAIL,
        kronecker: bool = True,
    ) -> None:
        noises = {name: _usual_noise() for name in bags.targets}
        likelihood = as_likelihood(likelihood or noises or _usual_noise())
        kinds = [kind for kind in bags.kinds.values() if not KINDS[kind].gaussian] or [bags.kind]
        if not KINDS[kinds[0]].gaussian or not all_are(likelihood, gpflow.likelihoods.Gaussian):
            raise InputError(
                f"The exact model is for Gaussian means and totals, and this is a {kinds[0]} with "
                f"a {type(likelihood).__name__} likelihood. Use the variational one, MVBAgg."
            )
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        self.bags, self.detail, self.plane = bags.observed(), detail, bags.plane
        self.adopt(scaling)
        self._structure, self._summary = Cache[Any](), Cache[Summarised]()
        self.kronecker = kronecker
        self._kronecker_rows()  # refuses too many bags

    @property
    def kronecker(self) -> bool:
        return self._kronecker_rows() is not None

    @kronecker.setter
    def kronecker(self, allowed: bool) -> None:
        self._may_factorise = allowed

    def _kronecker_rows(self) -> Array | None:
        """The bags as [targets, places], on the Kronecker path."""

        def compute() -> Array | None:
            bags = self.bags
            rows = (
                kronecker_rows(bags, self.standard.kernel, self.likelihood)
                if self._may_factorise
                else None
            )
            if (len(bags) if rows is None else rows.shape[1]) > self._most_bags:
                raise InputError(
                    f"The exact model takes at most {MOST_EXACT:,} bags, and there are "
                    f'{len(bags):,}. Use method = "variational" (MVBAgg) or, for points, '
                    '"local" (LocalGPR).'
                )
            return rows

        with tf.init_scope():
            return self._structure.get(self, (self.bags, self._may_factorise), compute)

    def summarised(self) -> Summarised:
        """The bags, summarised on first use, and again if any part of the model is replaced."""

        def compute() -> Summarised:
            bags, rows = self.bags, self.bags.by_target()
            self._refine_once(bags)
            terms, X = (
                terms_of(self.standard.kernel, len(bags.columns)),
                self.units.inputs(bags.means()),
            )
            observed = {t: self.observations(Responses.from_bags(bags[r])) for t, r in rows.items()}
            order = np.argsort(np.concatenate(list(rows.values())))
            return Summarised(self._summarise(bags, terms), terms, tf.constant(X), observed, order)

        with tf.init_scope():
            return self._summary.get(self, [self.bags], compute)

    def noise(self) -> tf.Tensor:
        """Each scaled response's noise variance, [B, 1]."""
        return self.summarised().each(lambda t, seen: self.likelihood_of(t).variance_at(seen.X))

    def factorised(self, *, density_only: bool = False) -> Solver:
        data = self.summarised()
        if (rows := self._kronecker_rows()) is None:
            return self._dense(self._covariance(data.batch, data.terms))
        inner, outer = (part.kernel for part in kronecker_factors(self.standard.kernel, self.bags))
        K, B = inner(tf.gather(data.X, rows[0])), outer(tf.gather(data.X, rows[:, 0]))
        noise = tf.gather(self.noise()[:, 0], rows[:, 0])
        return Kronecker(K, B, noise, self._error(), rows, density_only)

    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return the log marginal likelihood of the scaled responses."""
        return self.factorised(density_only=True).log_density()

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def training_bags(self, given: BagData | None) -> BagData:
        return check_held_bags(self.bags, given)

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        if scale and self.scaling is None:
            self.adopt(Scaling.of(bags))
        self._prepare_parts(bags, seed)

    def training_objective(self, bags: BagData) -> Objective:
        method = "exact, Kronecker" if self.kronecker else "exact"
        return Objective(method, self.log_posterior_density, self.trainable_variables)

    def get_state(self) -> dict[str, Any]:
        """Return what is stored, which leaves out the bags' rasters and polygons."""
        self._refine_once(self.bags)
        return super().get_state() | {"bags": self.bags.detached()}

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """Predict each fitted bag from all the others, in closed form.

        The hyperparameters and the scaling are not refitted.

        Args:
            level: the probability that an interval holds the real value.

        Returns:
            A table like that of `predict_bags`, with each observation's `log_density` too.
        """
        data, (alpha, precision) = self.summarised(), self._left_out()
        mean, variance, log_density = np.empty((3, len(self.bags), 1))
        for name, rows in self.bags.by_target().items():
            seen, precisions = data.observed[name], precision[rows, None]
            miss = alpha[rows, None] / precisions
            guess = np.array(seen.zero + seen.unit * (seen.Y - miss))
            mean[rows], variance[rows] = seen.unwarped(guess, seen.unit**2 / precisions)
            standard = (np.log(precisions / (2 * np.pi)) - precisions * miss**2) / 2
            log_density[rows] = standard - np.log(seen.unit * seen.slope)
        table = interval_table(
            self.bags, mean[:, 0], variance[:, 0] ** 0.5, level=level, noise=True
        )
        return table.assign(log_density=log_density[:, 0])

    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> ExactPosterior:
        """The model at its present parameters, factorised once for many predictions."""
        return ExactPosterior(self, precompute_cache)

    def predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return self.posterior().predict_f(Xnew, full_cov, full_output_cov)

    def predict_components(self, Xnew: TensorType) -> dict[str, Component]:
        """Each additive term at pixels [N, D], by its kernel's name."""
        X, terms = standard_inputs(Xnew, self.units), self.summarised().terms
        return named_components(
            terms, self.posterior().in_chunks(X, range(len(terms))), self.units, X
        )

    def joint_surface(
        self,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        *,
        antithetic: bool = False,
    ) -> Surface:
        """Joint draws of f over the bags of one of the targets and times `among` some bags."""
        require(self, Mappable)  # not every subclass is
        if bags.columns != self.bags.columns:
            raise InputError(
                f"These bags have the columns {bags.columns}. Give {self.bags.columns}."
            )
        surface, data = ExactSurface(self, bags, among, draws, rng, antithetic), self.summarised()
        surface.condition(self.units.pixels(self.bags), data, self.factorised(), self.noise())
        surface.follow(surface.bags)
        return surface

    def cross(self, X: tf.Tensor, term: int | None = None) -> tf.Tensor:
        """The covariance between the responses and f, or one term of it, at X: [B, N]."""
        data = self.summarised()
        if term is None and self.bags.one_pixel_each:
            return data.gain * self.standard.kernel(data.X, X)
        wanted = range(len(data.terms)) if term is None else [term]
        parts = [data.batch.terms[t].Kuf(data.terms[t].kernel, X) for t in wanted]
        return data.gain * tf.transpose(tf.add_n(parts))

    def _left_out(self) -> tuple[Array, Array]:
        """Return C^-1 error, and the diagonal of C^-1."""
        solver, count = self.factorised(), len(self.bags)
        chunks = (tf.range(i, min(i + _AT_ONCE, count)) for i in range(0, count, _AT_ONCE))
        units = (tf.one_hot(rows, count, axis=0, dtype=tf.float64) for rows in chunks)
        precision = [tf.reduce_sum(solver.whiten(unit) ** 2, axis=0) for unit in units]
        return solver.solve(solver.error).numpy()[:, 0], np.concatenate(precision)

    def _latents(self, bags: BagData) -> MeanAndVariance:
        data, old, scaled = self.summarised(), len(self.bags), self.units.pixels(bags)
        if bags.columns != self.bags.columns:
            raise InputError(
                f"These bags have the columns {bags.columns}. Give {self.bags.columns}."
            )
        if self._has_pixels and bags.one_pixel_each and self.bags.one_pixel_each:
            X, posterior = tf.constant(scaled.means()), self.posterior()
            self._summarise(bags[:1], data.terms)  # refuses a target that the kernel lacks
            ((shift, variance),) = posterior.in_chunks(X, [None])
            mean = self.standard.mean_function(X)
        else:
            batch, new = data.batch, self._positions(bags)
            if new is None:
                batch = self._summarise(concatenate([self.bags, bags]), data.terms)
                batch = batch.with_contexts(data.terms, data.batch, scaled)
                new = old + np.arange(len(bags))
            K = self._covariance(batch, data.terms)
            cross, prior = tf.gather(K[:old], new, axis=1), tf.gather(tf.linalg.diag_part(K), new)
            shift, variance = condition(self._dense(K[:old, :old]), data.gain * cross, prior)
            mean = tf.gather(batch.mean.average(self.standard.mean_function), new)[:, None]
        gain = self.observations(Responses.from_bags(bags)).gain
        return gain * (mean + shift), gain**2 * variance

    def _positions(self, bags: BagData) -> Array | None:
        """Find some bags among the model's own, if they all are there, pixel for pixel."""
        index = self.bags.index
        rows = index.get_indexer(bags.index) if index.is_unique else np.array([-1])
        if (rows < 0).any():
            return None
        pairs = zip(self.bags[rows].layers.values(), bags.layers.values(), strict=True)
        same = (
            np.array_equal(a.values, b.values) and np.array_equal(a.weights, b.weights)
            for a, b in pairs
        )
        return rows if all(same) else None

    def _summarise(self, bags: BagData, terms: list[Term]) -> SummaryBatch:
        return SummaryBatch.from_bags(
            bags, terms, self.standard.mean_function, self.units, self.detail, pairs=True
        )

    def _covariance(self, batch: SummaryBatch, terms: list[Term]) -> tf.Tensor:
        """Return the covariance between the bags' averages of f, [B, B]."""
        if self.bags.one_pixel_each and batch is self.summarised().batch:
            return self.standard.kernel(self.summarised().X)
        return batch.total(terms, lambda summary, kernel: summary.Kff(kernel))

    def _error(self) -> tf.Tensor:
        data = self.summarised()
        mean = data.gain * data.batch.mean.average(self.standard.mean_function)[:, None]
        return data.each(lambda _, seen: seen.Y) - mean

    def _dense(self, K: tf.Tensor) -> Dense:
        gain = self.summarised().gain
        if any(KINDS[kind].extensive for kind in self.bags.kinds.values()):
            K = gain * K * gain[:, 0]
        jitter = 0.0 if self.bags.one_pixel_each else _JITTER
        diagonal = (1 + jitter) * tf.linalg.diag_part(K) + self.noise()[:, 0]
        return Dense(tf.linalg.set_diag(K, diagonal), self._error())


def _usual_noise() -> Likelihood:
    noise: Any = gpflow.likelihoods.Gaussian(_USUAL_NOISE)
    noise.variance.default = _USUAL_NOISE  # which says nothing of the data's units
    return noise


class ExactPosterior:
    """The exact model's posterior.

    `predict_f` uses the cache, and `fused_predict_f` does without.
    """

    def __init__(
        self, model: AggregatedGPR, precompute_cache: PrecomputeCacheType | str | None
    ) -> None:
        self.model, self._kind = model, PrecomputeCacheType.NOCACHE
        self._solver: Solver | None = None
        self.update_cache(precompute_cache or "nocache")

    @property
    def solver(self) -> Solver:
        return self._solver or self.model.factorised()

    def update_cache(self, precompute_cache: PrecomputeCacheType | str | None = None) -> None:
        """Take up the model's present parameters. Graphs see the change in a cache of variables."""
        before, self._kind = self._kind, PrecomputeCacheType(precompute_cache or self._kind)
        solver = None if self._kind is PrecomputeCacheType.NOCACHE else self.model.factorised()
        if self._kind is PrecomputeCacheType.VARIABLE:
            for name, value in vars(solver).items():
                if tf.is_tensor(value) and before is self._kind:
                    variable = getattr(self._solver, name)
                    variable.assign(value)
                    setattr(solver, name, variable)
                elif tf.is_tensor(value):
                    setattr(solver, name, tf.Variable(value, trainable=False))
        self._solver = solver

    def fused_predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        return self.model.predict_f(Xnew, full_cov, full_output_cov)

    def predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        gpflow.utilities.assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        X = standard_inputs(Xnew, self.model.units)
        mean, variance = self.standard(X, full_cov)
        return in_user_units(
            (mean + self.model.standard.mean_function(X), variance), self.model.units, X
        )

    def standard(
        self, X: tf.Tensor, full_cov: bool = False, term: int | None = None
    ) -> MeanAndVariance:
        """Predict f less its mean function, or one term of it, from and to standard units."""
        prior = self.kernel(term)(X, full_cov=full_cov)
        return condition(self.solver, self.model.cross(X, term), prior)

    def kernel(self, term: int | None) -> gpflow.kernels.Kernel:
        return (
            self.model.standard.kernel
            if term is None
            else self.model.summarised().terms[term].kernel
        )

    def in_chunks(self, X: tf.Tensor, terms: Sequence[int | None]) -> list[MeanAndVariance]:
        """Predict as `standard` does at any number of pixels, for each of some terms."""
        order = np.concatenate(self.groups(X))
        chunks = np.array_split(order, len(order) // _AT_ONCE + 1)
        moments = [
            tf.stack([self.standard(tf.gather(X, rows), term=t) for t in terms]) for rows in chunks
        ]
        whole = tf.gather(tf.concat(moments, axis=2), np.argsort(order), axis=2)
        return [(mean, variance) for mean, variance in whole]

    def groups(self, X: tf.Tensor) -> list[Array]:
        """The scaled pixels that are best predicted together."""
        return [np.arange(len(X))]
