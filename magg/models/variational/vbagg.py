"""Variational aggregated GPs: VBAgg (Law et al. 2018) and its multiresolution form, MVBAgg."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood
from gpflow.posteriors import PrecomputeCacheType

from ...backend.copies import read_once, value_of
from ...bags.batches import JointBatch, PixelBatch, Responses, batches_by_target, joint, shuffled
from ...bags.data import BagData
from ...bags.knowledge import CONTEXT
from ...bags.layout import on_plane
from ...bags.scaling import Scaling
from ...compute.runner import with_progress
from ...covariances import Detail, Term, TermInducingPoints
from ...covariances.batches import CodebookBatch, SummaryBatch, mean_term
from ...covariances.codebooks import codebook_key, codebook_keys, encode, with_columns
from ...covariances.context import Context, contexts_in
from ...covariances.inducing import Block, inducing_points, terms_and_blocks
from ...covariances.summaries import USUAL_DETAIL
from ...covariances.terms import check_labels
from ...errors import InputError
from ...kinds import KINDS
from ...likelihoods.targets import as_likelihood
from ...protocols import Objective, Surface
from ...tabular.columns import code_of
from ...tabular.rows import Array
from ..gp import Cache, Component, ScaledGP
from ..observations import centred_on_likelihoods, check_outcomes
from .bound import Collapsed, LinearProjection, Projection
from .link_first import LinkProjection
from .posterior import MVBAggPosterior, PixelPredictor, VariationalSurface, VBAggPosterior

Batch = PixelBatch | SummaryBatch | CodebookBatch | JointBatch
_BAGS_AT_ONCE, _MOST_KEPT = 512, 2**15
_SHARED_INDUCING_POINTS = 256  # that `magg.fit` gives a VBAgg


class VBAgg(ScaledGP, gpflow.models.SVGP):  # type: ignore[misc]  # bags in place of arrays
    """GPflow's `SVGP`, observed through bags of pixels (Law et al. 2018).

        y_b ~ likelihood(sum_j s_bj g(f(x_bj))),    f ~ GP(mean_function, kernel)

    s_bj is pixel j's share of bag b's weight. g is the identity for means and totals, exp for
    counts and the sigmoid for proportions. q(u) is whitened, and has a full covariance. Its layers
    must be matched, as those of `read_bags` are; `MVBAgg` does without, and is the usual choice.

    Args:
        kernel: any GPflow kernel on a pixel's columns. Its numbers are in the data's units.
        likelihood: any GPflow likelihood with one latent function, or a dict of them by target.
        inducing_variable: points [M, D] in the bags' own units, or a list with some for each term
            of the kernel. Default: `magg.fit` places them.
        mean_function: a GPflow one, likewise. Default: the mean of the responses.
        link_first: whether a count or a proportion averages g(f) over its pixels, or takes g of
            the average of f as the papers do. The first makes the bound a sampled one.
        scaling: of inputs and responses. Default: `magg.fit` chooses it.
        detail: how finely bags are summarised. None sums over every pixel.
        num_data: the number of bags in all. Default: as many as the batch was drawn from.
        q_mu: where the mean of q(u) starts, [M, 1]. Default: 0.
        q_sqrt: where the root of its covariance starts, [1, M, M]. Default: the identity.

    Examples:
        >>> import magg
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> model = magg.VBAgg(gpflow.kernels.Linear(), gpflow.likelihoods.Gaussian(0.01), [[1.0]])
        >>> model.assign_optimal_q(bags)  # or magg.fit(model, bags)
        >>> model.predict_f([[5.0]])[0].numpy().round()
        array([[10.]])
    """

    inducing_variable: Any
    precision = "float64"  # `magg.fit` can lower it
    _posterior_class = VBAggPosterior
    _needs_matched_layers = True
    _stored_arguments = (
        *("kernel", "likelihood", "mean_function", "scaling", "detail"),
        *("link_first", "num_data"),
    )
    _stored_attributes = ("inducing_variable", "q_mu", "q_sqrt", "placed", "precision")

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        likelihood: Likelihood | Mapping[str, Likelihood],
        inducing_variable: Any = None,
        *,
        mean_function: gpflow.functions.MeanFunction | None = None,
        link_first: bool = True,
        scaling: Scaling | None = None,
        detail: Detail | None = USUAL_DETAIL,
        num_data: int | None = None,
        q_mu: TensorType | None = None,
        q_sqrt: TensorType | None = None,
    ) -> None:
        super().__init__(
            kernel,
            as_likelihood(likelihood),
            np.zeros((1, 1)),
            num_latent_gps=1,
            mean_function=mean_function,
            num_data=num_data,
        )
        self.link_first, self.detail = link_first, detail
        self.adopt(scaling)
        self.placed, self._last = False, Cache[Any]()
        if inducing_variable is not None:
            self.place(inducing_variable, q_mu, q_sqrt)

    def place(
        self, Z: Any, q_mu: TensorType | None = None, q_sqrt: TensorType | None = None
    ) -> None:
        """Take new inducing points, in the bags' own units, and start q(u) afresh."""
        if isinstance(Z, list | tuple) and np.ndim(Z[0]) == 2:
            Z = TermInducingPoints(Z)
        self.inducing_variable = gpflow.models.util.inducingpoint_wrapper(Z)
        self._standardise_inducing_points()
        mu, root = (None if part is None else np.array(part, float) for part in (q_mu, q_sqrt))
        self._init_variational_parameters(self.inducing_variable.num_inducing, mu, root, False)
        self.placed = True

    def rescale(self, scaling: Scaling) -> None:
        """Adopt a scaling, and carry the inducing points from the bags' own units into it."""
        self.adopt(scaling)
        if self.placed:
            self._standardise_inducing_points()

    def _standardise_inducing_points(self) -> None:
        for part in getattr(self.inducing_variable, "parts", [self.inducing_variable]):
            part.Z.assign(self.units.inputs(value_of(part.Z).numpy()))

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        """Place inducing points if there are none, and scale the model if it is untrained."""
        check_outcomes(bags, self.likelihood)
        if scale and self.scaling is None and not self.q_mu.numpy().any():
            self.rescale(centred_on_likelihoods(Scaling.of(bags), bags, self.likelihood))
        self._prepare_parts(bags, seed)
        if not self.placed:
            self.place(self._default_inducing_points(bags, seed))
            gpflow.set_trainable(self.inducing_variable, False)
        if contexts := contexts_in(self.kernel):
            self._prepare_contexts(contexts, bags)

    def _prepare_contexts(self, contexts: list[Context], bags: BagData) -> None:
        """Take each context's surroundings from these bags, or give it up where that cannot be.

        Shared inducing points lie on the map, so their values would change their meaning along
        with its table. The covariate then acts directly.
        """
        scaled, (_, blocks) = self.units.pixels(bags), self.structure(len(bags.columns), True)
        for context in contexts:
            Z = next(block.Z for block in blocks if context in contexts_in(block.kernel))
            if bags.overlay is not None and context.is_off_table(Z):
                context.adopt(scaled)
            elif bags.knowledge.effects.get(name := bags.columns[context.columns[0]]) == CONTEXT:
                raise InputError(
                    f'{name!r} has effect = "context", which needs inducing points by term. '
                    "Leave out the shared points, or that effect."
                )
            else:
                context.forget()

    def _default_inducing_points(self, bags: BagData, seed: int) -> Array | list[Array]:
        return inducing_points(bags, count=_SHARED_INDUCING_POINTS, seed=seed)

    def training_objective(self, bags: BagData) -> Objective:
        """The collapsed bound. q(u) is set to its best once the hyperparameters are found."""
        batch = self.summarise(bags.observed())

        def bound() -> tf.Tensor:
            return self.collapsed_elbo(batch) + self.log_prior_density()

        def finish() -> None:
            if np.isfinite(bound()):
                self.assign_optimal_q(batch)

        return Objective("collapsed bound", bound, self.hyperparameter_variables(), finish)

    def summarise(self, bags: BagData) -> Batch:
        """Summarise all the bags as one batch, in the form that is quickest for this model."""
        return joint([self._summarise(target) for target in bags.each_target()])

    def _summarise(self, bags: BagData) -> SummaryBatch | CodebookBatch:
        """Summarise the bags of one target.

        The last summary is kept, since the bags that were fitted are usually predicted too. One
        of very many is not, since their map needs its memory.
        """

        def compute() -> SummaryBatch | CodebookBatch:
            batch = self._new_summary(on_plane(bags, self.plane))
            return batch.rounded() if self.precision == "float32" else batch

        self.plane = self.plane or bags.plane
        others = self.inducing_variable, self.link_first, self.precision, bags
        return compute() if len(bags) > _MOST_KEPT else self._last.get(self, others, compute)

    def _new_summary(self, bags: BagData) -> SummaryBatch | CodebookBatch:
        terms, blocks = self.structure(len(bags.columns), bags.overlay is not None)
        if bags.one_pixel_each or not (self.link_first and KINDS[bags.kind].linked):
            return SummaryBatch.from_bags(
                bags, terms, self.standard.mean_function, self.units, self.detail
            )
        scaled = self.units.pixels(bags)
        check_labels(terms, scaled)
        return CodebookBatch(
            encode(self._coded(blocks), scaled, self.detail), Responses.from_bags(bags)
        )

    def dataset(
        self, bags: BagData, batch_size: int | None = None, *, seed: int = 0, repeat: bool = True
    ) -> tf.data.Dataset:
        """Shuffled minibatches for a training loop of your own, summarised once for this kernel.

        Args:
            bags: the observed ones among them are used.
            batch_size: in bags. Default: all of them.
            seed: of the shuffling.
            repeat: whether it goes on for ever, or ends after one pass.

        Returns:
            Batches that `elbo`, `training_loss` and `training_loss_closure` take.

        Examples:
            >>> import magg
            >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4], [3]], [2.0, 4.0, 6.0, 6.0])
            >>> model = magg.MVBAgg(gpflow.kernels.RBF(), gpflow.likelihoods.Gaussian(), [[1.0]])
            >>> len([model.elbo(batch) for batch in model.dataset(bags, 2, repeat=False)])
            2
        """
        self._refine_once(bags)
        return shuffled(self.summarise(bags.observed()), batch_size, seed=seed, repeat=repeat)

    def project(self, batch: Batch) -> Projection:
        """The part of the bound that depends on the kernel."""
        parts = batches_by_target(batch)
        counts = [part.responses.count for part in parts]
        more = 1 if self.num_data is None else self.num_data / tf.add_n(counts)
        sizes = [tf.cast(tf.size(part.responses.exposure), tf.float64) for part in parts]
        weights = [more * count / size for count, size in zip(counts, sizes, strict=True)]
        return Projection([self._project(part) for part in parts], weights)

    def _project(
        self, batch: PixelBatch | SummaryBatch | CodebookBatch, kernel: Any = None
    ) -> LinearProjection | LinkProjection:
        width = batch.responses.means.shape[1]
        matched = not isinstance(batch, PixelBatch) or bool(batch.overlay)
        terms, blocks = self.structure(width, matched, kernel)
        observed = self.observations(batch.responses)
        likelihood = self.likelihood_of(batch.responses.name)
        common = blocks, self._prior_mean(batch.responses), observed, likelihood
        if isinstance(batch, CodebookBatch):
            coded = self._coded(blocks)
            (inputs, rows, incidence), keys = batch.codebooks, codebook_keys(coded)
            books = [keys.index(codebook_key(term)) for term in coded]
            anchors = {b: self._anchors(k, batch) for b, k in enumerate(keys) if type(k) is Context}
            return LinkProjection.from_codebooks(
                inputs, books, rows, *common, anchors=anchors, incidence=incidence
            )
        if isinstance(batch, PixelBatch) and self.link_first and observed.kind.linked:
            rows = batch.rows_for([d for term in self._coded(blocks) for d in term.dims])
            X = self.units.inputs(rows.values, asinh=tf.asinh)
            rows = rows._replace(values=tf.range(tf.shape(X, tf.int64)[0])[:, None])
            return LinkProjection.from_codebooks(
                [X], [0] * (len(blocks) + 1), rows, *common, per_bag=False
            )
        if isinstance(batch, PixelBatch):
            batch = SummaryBatch.from_pixels(batch, terms, self.standard.mean_function, self.units)
        return LinearProjection.from_batch(batch, terms, *common)

    def _anchors(self, context: Context, batch: CodebookBatch) -> tf.Tensor:
        """Return a context's anchors, for the batch's target."""
        anchors = context.anchors.copy()
        if self.units.targets:
            anchors[:, -1] = code_of(batch.responses.name)
        return tf.constant(anchors)

    def elbo(self, data: BagData | Batch) -> tf.Tensor:  # type: ignore[override]
        """The evidence lower bound of the scaled responses, estimated from a batch."""
        batch, seed = self._batch(data), tf.random.uniform([2], maxval=2**31 - 1, dtype=tf.int32)
        expectation = self.project(batch).expectation(*self.whitened_q(), seed)
        return expectation - self.prior_kl()

    def collapsed_elbo(self, data: BagData | Batch) -> tf.Tensor:
        """The bound at its best q(u), for a Gaussian likelihood (Titsias 2009).

        Args:
            data: all the bags, or one batch that holds them all.

        Returns:
            A scalar, for the responses in standard units. No `elbo` is higher.

        Examples:
            >>> import magg
            >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
            >>> model = magg.MVBAgg(gpflow.kernels.RBF(), gpflow.likelihoods.Gaussian(), [[1.0]])
            >>> bool(model.collapsed_elbo(bags) > model.elbo(bags))
            True
        """
        return Collapsed.from_projection(self.project(self._batch(data))).bound()

    def assign_optimal_q(self, data: BagData | Batch) -> None:
        """Set q(u) to the one at which `elbo` equals `collapsed_elbo`."""
        q_mu, q_sqrt = Collapsed.from_projection(self.project(self._batch(data))).q()
        self.q_mu.assign(q_mu)
        self.q_sqrt.assign(q_sqrt[None])

    def whitened_q(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return q_mu [M, 1] and q_sqrt [M, M], as tensors."""
        return tf.convert_to_tensor(self.q_mu), tf.convert_to_tensor(self.q_sqrt)[0]

    def hyperparameter_variables(self) -> list[tf.Variable]:
        """The trainable variables other than q(u)'s."""
        q = {id(v) for parameter in (self.q_mu, self.q_sqrt) for v in parameter.variables}
        return [variable for variable in self.trainable_variables if id(variable) not in q]

    def maximum_log_likelihood_objective(self, data: BagData | Batch) -> tf.Tensor:  # type: ignore[override]
        return self.elbo(data)

    def training_loss(self, data: BagData | Batch) -> tf.Tensor:  # type: ignore[override]
        return -(self.elbo(data) + self.log_prior_density())

    def training_loss_closure(
        self, data: BagData | Batch | tf.data.Dataset | tf.data.Iterator, *, compile: bool = True
    ) -> Callable[[], tf.Tensor]:
        """A closure for an optimiser, on bags, on one batch, or on an iterator of batches."""
        if isinstance(data, tf.data.Dataset | tf.data.Iterator):
            batches, loss = iter(data), self.training_loss
            if compile:
                loss = tf.function(loss, input_signature=[data.element_spec], autograph=False)
            return lambda: loss(next(batches))
        closure = partial(self.training_loss, self._batch(data))
        return tf.function(lambda: closure(), autograph=False) if compile else closure

    def posterior(
        self, precompute_cache: PrecomputeCacheType | str | None = PrecomputeCacheType.TENSOR
    ) -> VBAggPosterior:
        self._require_placed()
        return self._posterior_class(
            self.standard.kernel,
            self.inducing_variable,
            self.q_mu,
            self.q_sqrt,
            whiten=True,
            mean_function=self.standard.mean_function,
            scaling=self.units,
            precompute_cache=PrecomputeCacheType(precompute_cache or "nocache"),
        )

    def predictor(self, *, chunk: int = 4096, jit: bool = False) -> PixelPredictor:
        """Compile `predict_f` at the present parameters, for more pixels than fit at once.

        Args:
            chunk: how many pixels are predicted at once.
            jit: whether XLA compiles it.

        Returns:
            A function from pixels [N, D] to the mean and the variance of f, each [N, 1].

        Examples:
            >>> import magg
            >>> model = magg.MVBAgg(gpflow.kernels.RBF(), gpflow.likelihoods.Gaussian(), [[1.0]])
            >>> mean, variance = model.predictor()(np.zeros((10_000, 1)))
            >>> tuple(mean.shape)
            (10000, 1)
        """
        return PixelPredictor(self.posterior(), chunk, jit)

    def predict_components(self, Xnew: TensorType) -> dict[str, Component]:
        """Predict each term of the kernel apart.

        Args:
            Xnew: pixels [N, D], in the bags' own units.

        Returns:
            By the name of each term's kernel, its `mean` and `variance` [N, 1], in the units of f.

        Examples:
            >>> import magg
            >>> kernel = gpflow.kernels.RBF(name="trend") + gpflow.kernels.Matern12(name="bumps")
            >>> model = magg.MVBAgg(kernel, gpflow.likelihoods.Gaussian(), [[1.0]])
            >>> list(model.predict_components([[0.5]]))
            ['trend', 'bumps']
        """
        return self.posterior(PrecomputeCacheType.NOCACHE).predict_components(Xnew)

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
        self.structure(len(bags.columns), bags.overlay is not None)  # refuses bags that misfit
        surface = VariationalSurface(self, bags, among, draws, rng, antithetic)
        surface.precision = self.precision
        surface.condition(self.inducing_variable, self.whitened_q())
        surface.follow(surface.bags)
        return surface

    def _latents(self, bags: BagData) -> MeanAndVariance:
        if len(bags) > _MOST_KEPT:
            parts = np.array_split(np.arange(len(bags)), 4 * len(bags) // _MOST_KEPT)
            each = with_progress(parts, "Predicting the regions", "parts")
            mean, variance = tf.concat([self._latents(bags[rows]) for rows in each], axis=1)
            return mean, variance
        batch, q = self._summarise(bags), self.whitened_q()
        kernel = read_once(self.standard.kernel)
        step = _BAGS_AT_ONCE * (3 if isinstance(batch, SummaryBatch) else 1)
        runs = np.split(np.arange(len(bags)), range(step, len(bags), step))
        chunks = [self._project(batch.take(some), kernel).latents(*q, None) for some in runs]
        mean, variance = tf.concat(chunks, axis=1)
        return mean, variance

    def _batch(self, data: BagData | Batch) -> Batch:
        if isinstance(data, BagData):
            with tf.init_scope():
                return self.summarise(data.observed())
        if not (isinstance(data, Batch)):
            raise InputError(
                f"The data are a {type(data).__name__}. Give a BagData or one of its batches; "
                "for points, see magg.read_points."
            )
        return data

    def _coded(self, blocks: list[Block]) -> list[Term]:
        """What needs a codebook: each block, and lastly the mean function."""
        width = blocks[0].Z.shape[1]
        terms = [Term.from_kernel(block.kernel, width) for block in blocks]
        mean = mean_term(self.standard.mean_function, self.standard.kernel, width)
        return with_columns([*terms, mean])

    def structure(
        self, width: int, matched: bool, kernel: Any = None
    ) -> tuple[list[Term], list[Block]]:
        """The terms and the inducing blocks of its `kernel` or a copy, for so many columns."""
        self._require_placed()
        if self.inducing_variable.shape[1] != width:
            raise InputError(
                f"The bags have {width} columns and the inducing points have "
                f"{self.inducing_variable.shape[1]}. Give both the columns that were fitted."
            )
        if self._needs_matched_layers and not matched:
            raise InputError(
                "VBAgg needs all columns on common pixels, and these layers are not matched. "
                "Use MVBAgg, which keeps each layer at its own resolution."
            )
        return terms_and_blocks(self.inducing_variable, kernel or self.standard.kernel)

    def _require_placed(self) -> None:
        if not self.placed:
            raise InputError(
                "The model has no inducing points yet. Call magg.fit(model, bags), or build it "
                "with inducing_variable=magg.inducing_points(bags, kernel)."
            )


class MVBAgg(VBAgg):
    """A `VBAgg` for layers at different resolutions, which need not be matched.

        y_b ~ likelihood(sum over terms t of the average of f_t over bag b, in its own layer)

    Each term of a sum of kernels is averaged over the layer that holds its `active_dims`. Only a
    term that spans layers, or a link that comes first, needs those layers matched.

    Args:
        kernel: any GPflow kernel on a pixel's columns. Its numbers are in the data's units.
        likelihood: any GPflow likelihood with one latent function, or a dict of them by target.
        inducing_variable: points [M, D] in the bags' own units, or a list with some for each term
            of the kernel. Default: `magg.fit` places them.
        mean_function: a GPflow one, likewise. Default: the mean of the responses.
        link_first: whether counts and proportions average their pixels' rates, as in `VBAgg`.
        scaling: of inputs and responses. Default: `magg.fit` chooses it.
        detail: how finely bags are summarised. None sums over every pixel.
        num_data: the number of bags in all. Default: as many as the batch was drawn from.
        q_mu: where the mean of q(u) starts, [M, 1]. Default: 0.
        q_sqrt: where the root of its covariance starts, [1, M, M]. Default: the identity.

    Examples:
        >>> import magg
        >>> layers = {"soil": [[0, 2], [1, 3], [2, 4]], "rain": [[1], [0], [1]]}
        >>> bags = magg.BagData.from_arrays(layers, [5.0, 4.0, 9.0])  # 2 soil + 3 rain
        >>> soil, rain = (gpflow.kernels.Linear(active_dims=bags.dims(name)) for name in layers)
        >>> Z = magg.inducing_points(bags, soil + rain)
        >>> model = magg.MVBAgg(soil + rain, gpflow.likelihoods.Gaussian(0.01), Z)
        >>> model.assign_optimal_q(bags)  # or magg.fit(model, bags)
        >>> model.predict_f([[10.0, 1.0]])[0].numpy().round()
        array([[23.]])
    """

    _posterior_class = MVBAggPosterior
    _needs_matched_layers = False

    def _default_inducing_points(self, bags: BagData, seed: int) -> Array | list[Array]:
        return inducing_points(bags, self.kernel, seed=seed)
