"""`CompositionGP`: the variational model of parts that add up to a whole."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from scipy import stats

from ... import priors
from ...bags.batches import Responses, batches_by_target
from ...bags.data import BagData
from ...bags.layout import on_plane
from ...bags.parts import is_composition, part_rows
from ...bags.sampling import thin, weights_for_means
from ...bags.scaling import Scaling
from ...bags.subgroups import is_subgroup
from ...bags.wholes import weights_are_whole, whole_of
from ...covariances.inducing import terms_and_blocks
from ...errors import InputError
from ...kinds import Link, Logit
from ...likelihoods import DirichletMultinomial
from ...protocols import Mappable, Surface, require
from ...residual import terms
from ...tabular.columns import code_of
from ...tabular.rows import Array
from .bound import Projection
from .log_odds import LogOddsSurface
from .softmax import PartsBatch, SoftmaxProjection, draws_of
from .vbagg import MVBAgg

_PIXELS = 96  # that stand for a bag in the fit
_BAGS_AT_ONCE, _ROUNDS_OF_DRAWS = 256, 8


class CompositionGP(MVBAgg):
    """An `MVBAgg` for `kind="composition"`, whose parts share a softmax on each pixel.

        y_b ~ DirichletMultinomial(n_b, sum_j s_bj softmax f(x_bj))

    n_b is bag b's whole, and s_bj pixel j's share of it. f has a value for each part.
    `magg.default_model` builds one, with a model of the whole if that needs any.

    Args:
        kernel: a sum of terms on the pixels, each times a kernel between the parts, such as
            `magg.kernels.Targets`.
        likelihood: a `DirichletMultinomial`. Default: one with no prior.
        inducing_variable: a list with points for each term, the same for each part, in the bags'
            own units. Default: `magg.fit` places them.
        whole: a model of the whole, as a count, which `magg.fit` fits first. Default: the parts
            add up to the weights.
        scaling: of inputs, and the parts' usual shares. Default: `magg.fit` chooses it.
        num_data: the number of regions in all. Default: as many as the batch was drawn from.

    Examples:
        >>> import magg
        >>> pixels, votes = [[0.0, 1.0], [1.0, 2.0]], [[30, 10], [5, 15]]
        >>> bags = magg.BagData.from_arrays(pixels, votes, kind="composition", response=["a", "b"])
        >>> type(magg.default_model(bags)).__name__
        'CompositionGP'
    """

    likelihood: DirichletMultinomial
    _stored_arguments = ("kernel", "likelihood", "whole", "scaling", "num_data")  # type: ignore[assignment]
    _stored_attributes = (*MVBAgg._stored_attributes, "within")  # type: ignore[assignment]

    def __init__(
        self,
        kernel: gpflow.kernels.Kernel,
        likelihood: DirichletMultinomial | None = None,
        inducing_variable: Any = None,
        *,
        whole: Any = None,
        scaling: Scaling | None = None,
        num_data: int | None = None,
    ) -> None:
        if not isinstance(likelihood := likelihood or DirichletMultinomial(), DirichletMultinomial):
            raise InputError("A composition needs a DirichletMultinomial likelihood. Give one.")
        super().__init__(kernel, likelihood, inducing_variable, scaling=scaling, num_data=num_data)
        self._apart = SimpleNamespace(whole=whole)  # where tf.Module does not seek parameters
        self.within = 1.0  # the share of the covariates' effects that acts on pixels

    @property
    def whole(self) -> Any:
        """The model of the whole; or None, if the parts add up to the weights."""
        return self._apart.whole

    def place(
        self, Z: Any, q_mu: TensorType | None = None, q_sqrt: TensorType | None = None
    ) -> None:
        """Take new inducing points for each term, in the bags' own units, part after part."""
        if not isinstance(Z, list | tuple) or np.ndim(Z[0]) != 2:
            raise InputError("A composition needs inducing points by term. Leave out the shared.")
        each = [np.asarray(z)[np.argsort(np.asarray(z)[:, -1], kind="stable")] for z in Z]
        super().place(each, q_mu, q_sqrt)

    def prepare_training(self, bags: BagData, *, scale: bool, seed: int) -> None:
        if not is_composition(bags):
            raise InputError('A CompositionGP is for kind="composition". Use MVBAgg.')
        self._check_whole(bags)
        super().prepare_training(bags, scale=scale, seed=seed)
        count, inducing = len(bags.targets), self.inducing_variable
        for term, block in zip(*terms_and_blocks(inducing, self.standard.kernel), strict=True):
            Z, between = block.Z.numpy(), term.split([len(bags.columns) - 1])[1]
            is_even = between is not None and len(np.unique(Z[:, -1])) == count
            if not is_even or len(Z) % count or np.ptp(np.split(Z[:, :-1], count), axis=0).any():
                raise InputError(
                    f"The term {term.kernel.name!r} is not a kernel on pixels times one between "
                    "the parts, with the same inducing points for each. Multiply it by "
                    "magg.kernels.Targets."
                )
        if inducing.trainable_variables:
            raise InputError("A composition's inducing points are fixed. Do not train them.")

    def finish_training(self, bags: BagData) -> None:
        """Judge how much of each effect acts on pixels, where no surroundings can take the rest.

        Bags that their pixels explain to within sampling noise show no effect of their own.
        """
        if bags.spatial:
            return
        rows = part_rows(bags)
        counts, pixels = bags.y[rows], self._pixel_batch(bags[rows[:, 0]])
        order = [self._parts.index(name) for name in bags.by_target()]
        of_pixels, of_bags = (np.array(p)[..., 0, order] for p in self._shares(pixels, self.q_mu))
        whole = counts.sum(axis=1, keepdims=True)
        noise = whole * np.einsum("bn,bnk->bk", pixels.shares, of_pixels * (1 - of_pixels))
        excess = np.sum((counts - whole * of_bags) ** 2) / noise.sum().clip(min=1e-300) - 1
        self.within = 1 - priors.BAGS_OWN_SHARE * np.clip(excess / priors.CLEAR_EXCESS, 0, 1)

    def weighed(self, bags: BagData) -> BagData:
        """Return the bags with each pixel weighed by its share of the whole, as that is mapped."""
        if self.whole is None:
            if len(bags.by_target()) > 1:  # one part alone cannot be held against the weights
                self._check_whole(bags)
            return bags
        layer, rates = bags.matched("A composition"), dict[Any, Array]()
        weights = layer.weights.copy()
        for rows in bags.by_target_and_time():
            band = bags[rows]
            if (key := (*band.means()[0, band.dims(*band.labels[:-1])], *band.ids)) not in rates:
                rates[key] = self._rates(self.whole.aligned(whole_of(band)))
            weights[np.isin(layer.bag, rows)] *= rates[key]
        weights *= (layer.totals / np.bincount(layer.bag, weights))[layer.bag]
        return replace(bags, overlay=replace(layer, weights=weights))

    def _rates(self, whole: BagData) -> Array:
        rng = np.random.default_rng(0)
        surface = require(self.whole, Mappable).posterior_surface(whole, 1, rng)
        X = whole.matched("A composition").values
        expansion = surface.expansion(X[:1])
        return np.exp(terms.values(expansion.parts, expansion.units.inputs(X))[:, 0].clip(-99, 99))

    def _check_whole(self, bags: BagData) -> None:
        if self.whole is None and bags.is_observed.any() and not weights_are_whole(bags):
            raise InputError(
                "These parts do not add up to their weights, and the model has none of their "
                "whole. Build one for these bags with magg.default_model."
            )

    @property
    def _parts(self) -> list[str]:
        """The parts' names, in the order of the inducing points."""
        if not self.units.targets:
            raise InputError("A composition needs its scaling. Give scaling=Scaling.of(bags).")
        return sorted(self.units.targets, key=code_of)

    def summarise(self, bags: BagData) -> PartsBatch:  # type: ignore[override]
        """Summarise all the regions as one batch, each with all of its parts."""
        rows = part_rows(bags)
        batch = self._pixel_batch(bags[rows[:, 0]])
        order = [[*bags.by_target()].index(name) for name in self._parts]
        keyed = {bags.response: {bags.kind: tf.constant(bags.y[rows[:, order]])}}
        return batch._replace(responses=batch.responses._replace(keyed=keyed))

    def _pixel_batch(self, part: BagData) -> PartsBatch:
        """Pad a sample of the pixels of one part's bags, which has their means."""
        self.plane = self.plane or part.plane
        every = self.weighed(on_plane(part, self.plane)).matched("A composition").merged()
        every = every.with_values(self.units.inputs(every.values))
        layer, means = thin(every, _PIXELS), every.means()
        plain = np.setdiff1d(np.arange(len(part.columns)), part.class_dims)
        numbers = replace(layer, values=layer.values[:, plain])
        layer = replace(layer, weights=weights_for_means(numbers, means[:, plain]))
        place = np.arange(layer.lengths.max())
        rows = layer.offsets[:-1, None] + np.minimum(place, layer.lengths[:, None] - 1)
        shares = layer.shares[rows] * (place < layer.lengths[:, None])
        X = tf.constant(layer.values[rows])
        return PartsBatch(X, tf.constant(shares), Responses.from_bags(part))

    def project(self, batch: Any) -> Projection:
        """The part of the bound that depends on the kernel."""
        batch = batches_by_target(batch)[0]
        if not isinstance(batch, PartsBatch):
            raise InputError("A composition's batches hold all parts. Use model.dataset(bags).")
        size = tf.cast(tf.shape(batch.X)[0], tf.float64)
        return Projection([self._softmax(batch)], [(self.num_data or batch.responses.count) / size])

    def _softmax(self, batch: PartsBatch) -> SoftmaxProjection:
        levels = tf.constant([self.units.targets[name][0] for name in self._parts], tf.float64)
        structure = self.structure(batch.X.shape[-1], True)
        return SoftmaxProjection.from_batch(batch, *structure, levels, self.likelihood)

    def _batch(self, data: Any) -> Any:
        return data if isinstance(data, PartsBatch) else super()._batch(data)

    def _shares(self, batch: PartsBatch, v: TensorType) -> list[tf.Tensor]:
        """Return the pixels' shares under the first of some draws, and the bags' under all."""
        each = []
        for start in range(0, count := len(batch.X), _BAGS_AT_ONCE):
            some = batch.take(tf.range(start, min(start + _BAGS_AT_ONCE, count)))
            pixels, bags = self._softmax(some).shares(tf.convert_to_tensor(v))
            each.append((pixels[:, :, :1], bags))
        return [tf.concat(field, 0) for field in zip(*each, strict=True)]

    def _moments(self, bags: BagData, noise: bool) -> MeanAndVariance:
        """Return the moments of one part's counts. A whole that is mapped is predicted too."""
        q, seeds = self.whitened_q(), [(0, number) for number in range(_ROUNDS_OF_DRAWS)]
        v = tf.concat([draws_of(*q, tf.constant(seed)) for seed in seeds], 1)
        shares = np.array(self._shares(self._pixel_batch(bags), v)[1])
        shares = shares[..., self._parts.index(bags.response)]
        whole, spread = bags.exposure, 0 * bags.exposure
        if self.whole is not None:
            table = self.whole.predict_bags(whole_of(bags), noise=noise)
            whole, spread = table["mean"].to_numpy(), table["sd"].to_numpy() ** 2
        share, trials = shares.mean(axis=1), whole.clip(min=1)
        scatter = np.mean(shares * (1 - shares), 1) / self.likelihood.effective_trials(trials)
        variance = shares.var(axis=1) + noise * np.array(scatter)
        variance = (whole**2 + spread) * variance + spread * share**2
        return tf.constant((whole * share)[:, None]), tf.constant(variance[:, None])

    def _log_density(self, bags: BagData) -> tf.Tensor:
        """Return that of one part's counts, by the gamma from which their limits come."""
        mean, variance = (np.ravel(m).clip(min=1e-12) for m in self._moments(bags, True))
        gamma = stats.gamma(mean**2 / variance, scale=variance / mean)
        low, high = bags.y - 0.5, bags.y + 0.5  # the smaller tail keeps its digits
        chance = np.maximum(gamma.cdf(high) - gamma.cdf(low), gamma.sf(low) - gamma.sf(high))
        return tf.constant(np.log(chance.clip(min=1e-300)))

    def predict_bags(self, bags: BagData, *, noise: bool = True, level: float = 0.95) -> Any:
        table = super().predict_bags(bags, noise=noise, level=level)
        first = bags[next(iter(bags.by_target().values()))]
        if self.whole is None or is_subgroup(self.whole.aligned(whole_of(first))):
            table["upper"] = np.fmin(table["upper"], np.fmax(bags.exposure, table["mean"]))
        return table

    def link_for(self, bags: BagData) -> Link:
        """Return the link of a part against the rest."""
        return Logit()

    def joint_surface(
        self,
        bags: BagData,
        among: BagData,
        draws: int,
        rng: np.random.Generator,
        *,
        antithetic: bool = False,
    ) -> Surface:
        """Joint draws of one part's log odds against the rest, at one time `among` some bags."""
        self.structure(len(bags.columns), bags.overlay is not None)  # refuses bags that misfit
        among = among[next(iter(among.by_target().values()))]  # all parts have the same pixels
        surface = LogOddsSurface(self, bags, among, draws, rng, antithetic, self.within)
        surface.condition(self.inducing_variable, self.whitened_q())
        surface.follow(surface.bags)
        return surface
