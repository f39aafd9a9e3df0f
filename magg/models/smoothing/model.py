"""The max-and-smooth model of Pakrashi et al. (2024), and its three rivals."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import pandas as pd
import tensorflow as tf
import xarray as xr
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Poisson

from ...bags.data import BagData
from ...bags.scaling import Scaling
from ...covariances.bases import GivenBasis
from ...covariances.histogram import averaging
from ...errors import Caution, InputError, InputWarning, listed, refuse
from ...kinds import KINDS
from ...protocols import History, Optimisable, Surface
from ...protocols.fitting import State
from ...protocols.mapping import GaussianProcess
from ...tabular.rows import Array, Matrix
from ..base import LikelihoodModel, check_held_bags
from ..surface import BasisSurface
from . import diagnostics
from .field import Correlation, DenseField, exponential, pixels, white
from .samplers import Chain, Gibbs, Priors, Progress, keep_nothing, poisson_glm

_SMALL, _MOST_BAGS = 20, 1500
_DRAWS, _BURN_IN, _CHAINS, _MOST_R_HAT = 1500, 500, 4, 1.05


class MaxAndSmooth(LikelihoodModel):
    """A sampled model of up to 1,500 large counts (Pakrashi et al. 2024).

        y_b ~ Poisson(exposure_b * exp(the bag's average of x'beta + eta)),    eta ~ GP

    Each count's likelihood is replaced by its Laplace approximation, so that Gibbs sampling is
    conjugate. Unlike magg's other models it averages over its hyperparameters. The link comes after
    the averaging.

    Args:
        bags: counts, best of 20 or more. Those with no response are predicted.
        field: eta is a "gp"; or for its rivals, "white" noise or "none".
        laplace: False, with no field, keeps the Poisson likelihood: a Bayesian GLM.
        correlation: any isotropic one, as a NumPy function of distance / range.
        ranges: the values of the range's uniform prior, in the units of x and y. Default: 61, from
            two pixels to a quarter of the extent.
        priors: the sd of the standardised covariates' coefficients, and the shape and the scale of
            the field's variance, which is inverse gamma. Default: the paper's.

    Examples:
        >>> import magg
        >>> x = np.linspace(0, 1, 20)
        >>> bags = magg.BagData.from_arrays(x[:, None], 1000 * np.exp(2 * x), kind="count")
        >>> model = magg.MaxAndSmooth(bags, field="none")
        >>> chains = model.sample(200, burn_in=50)
        >>> model.diagnostics()["mean"].iloc[:2].round(1).tolist()  # log(1000), and the slope
        [6.9, 2.0]
    """

    transductive = True
    cannot = MappingProxyType(
        {
            Optimisable: "It is sampled at once. Give no tensorboard or callbacks.",
            GaussianProcess: "It has no kernel to take apart. See model.chains.",
        }
    )
    _stored_arguments = ("bags", "laplace", "correlation", "ranges", "priors")
    _stored_attributes = ("draws",)

    def __init__(
        self,
        bags: BagData,
        *,
        field: Literal["gp", "white", "none"] = "gp",
        laplace: bool = True,
        correlation: Correlation = exponential,
        ranges: Sequence[float] | None = None,
        priors: tuple[float, float, float] = Priors(),
    ) -> None:
        _check(bags, field, laplace)
        self.bags, self.laplace, self.priors = bags, laplace, Priors(*priors)
        self.scaling, self.likelihood, self.draws = Scaling.of(bags), Poisson(), list[Chain]()
        self.field_name, self.correlation, self.field = field, correlation, None
        self.ranges = None if ranges is None else np.array(ranges, float).ravel()
        if field != "none":
            grid = np.ones(1) if field == "white" else self.ranges
            self.field = DenseField.from_bags(
                bags, white if field == "white" else correlation, grid
            )
        self.plane = bags.plane
        self.known = bags.is_observed
        self._columns: list[tuple[int, float | None]] = []  # a covariate, or one of its classes
        for d, name in enumerate(bags.columns):
            if name in bags.categorical:
                self._columns += [(d, code) for code in np.unique(bags.marginal([d]).values)[1:]]
            elif name not in bags.spatial:
                self._columns.append((d, None))

    def design(self, X: Array) -> Array:
        """An intercept, the covariates and all classes but the first, at scaled pixels [N, D]."""
        columns = [X[:, d] if code is None else X[:, d] == code for d, code in self._columns]
        return np.column_stack([np.ones(len(X)), *columns])

    @cached_property
    def bag_design(self) -> Array:
        """The design's average over each bag, [B, K]."""
        scaled = self.units.pixels(self.bags)
        design = self.design(scaled.means())
        for k, (d, code) in enumerate(self._columns, 1):
            if code is not None:
                layer = scaled.marginal([d])
                design[:, k] = averaging(layer) @ (layer.values[:, 0] == code)
        return design

    @cached_property
    def covariances(self) -> Array:
        """The field's covariances between all the bags, for a variance of 1, [R, B, B]."""
        return self.field.covariances() if self.field else np.zeros((1, *[len(self.bags)] * 2))

    def sample(
        self, draws: int = _DRAWS, *, burn_in: int = _BURN_IN, chains: int = _CHAINS, seed: int = 0
    ) -> xr.Dataset:
        """Run the sampler, as `magg.fit(model)` does.

        Args:
            draws: that each chain keeps.
            burn_in: the draws that it drops first.
            chains: their number.
            seed: of the random numbers. The same seed gives the same result.

        Returns:
            The draws by chain and draw, in your units, as ArviZ reads them. `chains` keeps them.
        """
        return self._sample(draws, burn_in, chains, seed, Progress({}))

    def _sample(
        self, draws: int, burn_in: int, chains: int, seed: int, progress: Progress
    ) -> xr.Dataset:
        """Run the sampler.

        The GLM's draws are made all at once, so it has no `progress` to keep.
        """
        if draws < 8 or burn_in < 0 or chains < 1:
            raise InputError(f"{chains} chains of {draws} draws are too few. Give 1 of 8 or more.")
        rng, known, steps = np.random.default_rng(seed), self.known, burn_in + draws
        y, design, offset = self.bags.y[known], self.bag_design[known], self._offset[known]
        if self.laplace:
            gibbs = Gibbs(design, self.covariances[:, known][:, :, known], _nonzero(y), self.priors)
            runs = gibbs.run(np.log(_nonzero(y)) - offset, steps, chains, rng, progress)
        else:
            runs = [poisson_glm(design, y, offset, self.priors, steps, rng) for _ in range(chains)]
        self.draws = [Chain(*(part[burn_in:] for part in run)) for run in runs]
        return self.chains

    def training_bags(self, given: BagData | None) -> BagData:
        return check_held_bags(self.bags, given)

    def train(self, bags: BagData, *, steps: int | None, seed: int) -> History:
        return self.resume({}, keep_nothing, steps=steps, seed=seed)

    def resume(
        self, state: State, keep: Callable[..., None], *, steps: int | None, seed: int
    ) -> History:
        """Sample from a `state`.

        The objective is the first chain's Poisson log likelihood; it converges if all agree.
        """
        bags, progress = self.bags.observed(), Progress(state, keep)
        try:
            chains = self._sample(steps or _DRAWS, _BURN_IN, _CHAINS, seed, progress)
        finally:
            keep(progress.state, now=True)
        if (worst := self.diagnostics()["r_hat"].max()) > _MOST_R_HAT:
            message = f"The chains disagree (R-hat {worst:.2f}). Fit again with more steps."
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        log_means = chains["log_intensity"].to_numpy()[0] + np.log(bags.exposure)
        objective = diagnostics.poisson_log_likelihood(bags.y, log_means).sum(axis=1)
        return History(objective, bool(worst <= _MOST_R_HAT), "Gibbs sampling")

    def checkpoint_settings(self) -> list[object]:
        shape = self.correlation(np.geomspace(0.01, 10, 20))
        return [self.field_name, self.laplace, tuple(self.priors), self.ranges, shape]

    @property
    def pooled(self) -> Chain:
        """The draws of all chains end to end, in standard units."""
        if not self.draws:
            raise InputError("The model has not been sampled yet. Call magg.fit(model).")
        return Chain(*(np.concatenate(part) for part in zip(*self.draws, strict=True)))

    @property
    def chains(self) -> xr.Dataset:
        """The draws by chain and draw, in the user's units, as ArviZ reads them."""
        beta, eta, variance, which = (
            p.reshape(len(self.draws), -1, *p.shape[1:]) for p in self.pooled
        )
        intensity = beta @ self.bag_design[self.known].T + eta + self.units.shift
        dims, names = [d for d, _ in self._columns], self.bags.columns
        slopes = beta[..., 1:] / self.units.spread[dims]
        intercept = beta[..., 0] + self.units.shift - slopes @ self.units.centre[dims]
        terms = [
            names[d] if code is None else f"{names[d]}={code:.0f}" for d, code in self._columns
        ]
        along = ("chain", "draw")
        variables: dict[str, Any] = {
            "coefficient": ((*along, "term"), np.dstack([intercept, slopes])),
            "log_intensity": ((*along, "region"), intensity),
        }
        if self.field:
            variables["variance"] = (along, variance)
        if self.field and len(self.field.ranges) > 1:
            variables["range"] = (along, self.field.ranges[which])
        counts = {name: np.arange(size) for name, size in zip(along, variance.shape, strict=True)}
        return xr.Dataset(
            variables, counts | {"term": ["intercept", *terms], "region": self.bags.ids[self.known]}
        )

    def diagnostics(self) -> pd.DataFrame:
        """Return the `mean`, `sd`, `r_hat` and `ess` of everything in `chains`."""
        return diagnostics.convergence(self.chains)

    def traces(self) -> pd.DataFrame:
        """The same quantities by chain and draw, the worst mixed first, for `plots.trace`."""
        return diagnostics.traces(self.chains)[self.diagnostics()["ess"].sort_values().index]

    def posterior_sd(self, *, draws: int = 100, seed: int = 0) -> float:
        """The paper's PosSD: the log intensity's posterior sd, on average over the pixels."""
        surface = self.posterior_surface(self.bags, draws, np.random.default_rng(seed))
        sums = np.zeros(2)
        for X, weights in pixels(self.bags):
            f = surface.at(X)[0]
            sums += weights @ np.sqrt(np.mean((f[:, 1:] - f[:, :1]) ** 2, axis=1)), weights.sum()
        return float(sums[0] / sums[1])

    def criteria(self) -> pd.Series:
        """Return `dic` and `waic`, lower being better, with their effective parameters."""
        beta, eta, *_ = self.pooled
        log_means = beta @ self.bag_design[self.known].T + eta + self._offset[self.known]
        return diagnostics.criteria(self.bags.y[self.known], log_means)

    def semivariogram(self, bins: int = 15, *, fitted: bool = False) -> pd.DataFrame:
        """Return the semivariogram of the log intensities' least-squares residuals, by centroid.

        `fitted` adds a column of that name, the curve of the model's correlation that fits best.
        Its `nugget`, `partial_sill` and `range` are in the table's `attrs`.
        """
        if not self.bags.spatial:
            raise InputError(
                "A semivariogram needs the pixels' places. Mark two columns as spatial."
            )
        design, y = self.bag_design[self.known], self.bags.y[self.known]
        estimates = np.log(_nonzero(y)) - self._offset[self.known]
        residuals = estimates - design @ np.linalg.lstsq(design, estimates, rcond=None)[0]
        places = self.bags.means()[self.known][:, self.bags.space_dims]
        table = diagnostics.semivariogram(places, residuals, bins)
        return diagnostics.with_fitted_curve(table, self.correlation) if fitted else table

    def fit_scores(self) -> dict[str, float]:
        mixing, scores = self.diagnostics(), self.criteria()[["dic", "waic"]].to_dict()
        worst = {"largest_r_hat": mixing["r_hat"].max(), "smallest_ess": mixing["ess"].min()}
        return scores | {name: float(value) for name, value in worst.items()}

    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """The mean in column 0 averages every draw of the chains; `draws` get a whole field."""
        self._positions(bags)  # refuses others than its own
        chain, surface = self.pooled, BasisSurface(self, bags, draws)
        picked = rng.choice(len(chain.beta), draws, replace=draws > len(chain.beta))
        surface.complete = True  # its field is its residual
        surface.bases.append(GivenBasis(self.design))
        surface.coefficients.append(
            np.column_stack([chain.beta.mean(axis=0), chain.beta[picked].T])
        )
        if self.field:
            surface.bases.append(GivenBasis(self._node_weights))
            fields = self.field.draws(chain, picked, self.known, self.covariances, rng)
            surface.coefficients.append(fields)
        return surface

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"field": self.field_name, "priors": tuple(self.priors)}

    @property
    def _offset(self) -> Array:
        with np.errstate(divide="ignore"):  # of a bag with no weight
            return np.log(self.bags.exposure) + self.units.shift

    def _positions(self, bags: BagData) -> Array:
        rows = pd.Index(self.bags.ids).get_indexer(bags.ids)
        remedy = "Include them, with an empty response."
        refuse(bags.ids, rows < 0, "The model was not built with these bags", remedy)
        return rows

    def _node_weights(self, X: Array) -> Matrix:
        """The matrix [N, G] that interpolates from the field's nodes to scaled pixels."""
        assert self.field is not None
        units, dims = self.units, self.bags.space_dims
        xy = X[:, dims] * units.spread[dims] + units.centre[dims]
        return self.field.lattice.weights(xy, np.ones(len(X))).astype(np.float32)

    def _latents(self, bags: BagData) -> MeanAndVariance:
        rows, step = self._positions(bags), len(self.pooled.beta) // 500 + 1
        beta, eta, variance, which = (part[::step] for part in self.pooled)
        mean = beta @ self.bag_design.T + self._offset
        spread = np.zeros((len(beta), len(self.bags)))
        mean[:, self.known] += eta
        for r in np.unique(which) if self.field and not self.known.all() else []:
            Sigma, known, unknown = self.covariances[r], self.known, np.ix_(which == r, ~self.known)
            gain = np.linalg.lstsq(Sigma[known][:, known], Sigma[known][:, ~known], rcond=1e-12)[0]
            left = np.diag(Sigma)[~known] - (gain * Sigma[known][:, ~known]).sum(axis=0)
            mean[unknown] += eta[which == r] @ gain
            spread[unknown] = variance[which == r, None] * left.clip(min=0)
        return tf.constant(mean.T[rows]), tf.constant(spread.T[rows])


def _nonzero(y: Array) -> Array:
    """Take a count of 0, which has no finite mode, as 1/2."""
    return np.maximum(y, 0.5)


def _check(bags: BagData, field: str, laplace: bool) -> None:
    if "Poisson" not in KINDS[bags.kind].likelihoods or len(bags) > _MOST_BAGS:
        raise InputError(
            f"Max-and-smooth is for up to {_MOST_BAGS:,} counts, and this is a {bags.kind} in "
            f"{len(bags):,} bags. Use the variational model."
        )
    if bags.standard_error is not None:
        raise InputError(
            "Max-and-smooth is for exact counts, with no standard errors or ranges. Use the "
            "variational model."
        )
    if bags.labels:
        raise InputError("Max-and-smooth is for one target at one time. Use the variational model.")
    if field not in ("gp", "white", "none") or not (laplace or field == "none"):
        raise InputError(
            f'field is {field!r}. Use "gp", "white" or "none"; without laplace, "none".'
        )
    if laplace and (small := bags.is_observed & (bags.y < _SMALL)).any():
        finding = (
            f"Max-and-smooth's Laplace step is poor for counts below {_SMALL}, and takes 0 as 1/2: "
            f"{listed(bags.ids[small])}."
        )
        warnings.warn(
            Caution(finding, 'Use method = "variational", which has the exact likelihood.'),
            InputWarning,
            stacklevel=3,
        )
