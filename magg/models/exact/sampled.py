"""`SampledGPR`: the exact model, averaged over samples of its hyperparameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from types import MappingProxyType
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from numpy.typing import ArrayLike
from scipy import special

from ...backend.copies import copied
from ...bags.data import BagData
from ...errors import InputError
from ...protocols import Mappable, Model, SelfFitting, Surface, interval_table
from ...tabular.rows import Array
from .gpr import AggregatedGPR
from .mixture import MixedSurface

_PROBES = 512  # pixels


class SampledGPR(Model):
    """An `AggregatedGPR` with samples of its hyperparameters, as from GPflow's HMC.

        p(f | y) = the mean over samples s of p(f | y, s)

    Its maps, zones, draws and predictions hold the doubt about the hyperparameters too.

    Args:
        model: the one that was sampled. It is copied.
        samples: for each parameter, its values [samples, ...], with any chains on a second axis.
            They are constrained ones, as from `SamplingHelper.convert_to_constrained_values`.
        parameters: those that were sampled. Default: `model.trainable_parameters`.
        count: the most samples that are kept, at even steps. Each takes a factorisation.

    Examples:
        >>> import gpflow, magg
        >>> bags = magg.BagData.from_arrays([[0, 2], [1, 3], [2, 4]], [2.0, 4.0, 6.0])
        >>> model = magg.AggregatedGPR(bags, gpflow.kernels.Linear())
        >>> sampled = magg.SampledGPR(model, [[1e-9, 100.0]], [model.kernel.variance])
        >>> sampled.predict_f([[5.0]])[0].numpy().round()  # half way between 0 and 10
        array([[5.]])
    """

    cannot = MappingProxyType({SelfFitting: "Fit its AggregatedGPR, and then sample that."})

    def __init__(
        self,
        model: AggregatedGPR,
        samples: Sequence[ArrayLike],
        parameters: Sequence[gpflow.Parameter] | None = None,
        *,
        count: int = 32,
    ) -> None:
        if not isinstance(model, AggregatedGPR) or Mappable in model.cannot:
            raise InputError(
                f"This is a {type(model).__name__}, whose posterior would not follow the samples. "
                "Give an AggregatedGPR."
            )
        own = [id(parameter) for parameter in model.parameters]
        parameters = model.trainable_parameters if parameters is None else parameters
        if not 0 < len(parameters) == len(samples) or not {*map(id, parameters)} <= {*own}:
            raise InputError(
                f"There are samples of {len(samples)} parameters. Give as many of the model's own "
                "parameters, in the same order."
            )
        values = [_checked(*pair) for pair in zip(parameters, samples, strict=True)]
        if len({*map(len, values)}) > 1 or count < 1:
            raise InputError("Give each parameter as many samples, and a count of 1 or more.")
        total = len(values[0])
        kept = ((np.arange(min(count, total)) + 0.5) * total / min(count, total)).astype(int)
        self.samples = [some[kept] for some in values]
        self.model = copied(model, {id(model.bags): model.bags})
        self.parameters = [self.model.parameters[own.index(id(one))] for one in parameters]
        self.layout, self.plane, self.residual = model.layout, model.plane, model.residual

    def _each(self) -> Iterator[AggregatedGPR]:
        """Yield the model at each sample in turn."""
        self.model.residual = self.residual
        for values in zip(*self.samples, strict=True):
            for parameter, value in zip(self.parameters, values, strict=True):
                parameter.assign(value)
            yield self.model

    def predict_f(self, Xnew: TensorType) -> MeanAndVariance:
        """The mean and variance [N, 1] of f at pixels [N, D]."""
        mean, variance = _pooled(np.array([model.predict_f(Xnew) for model in self._each()]))
        return tf.constant(mean), tf.constant(variance)

    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """Predict whole regions or points, as `AggregatedGPR.predict_bags` does."""
        tables = (model.predict_bags(bags, noise=noise) for model in self._each())
        mean, variance = _pooled(np.array([(one["mean"], one["sd"] ** 2) for one in tables]))
        return interval_table(self.aligned(bags), mean, variance**0.5, level=level, noise=noise)

    def predict_log_density(self, bags: BagData) -> Array:
        """The log density [B] of each bag's response."""
        each = [model.predict_log_density(bags) for model in self._each()]
        return special.logsumexp(each, axis=0) - np.log(len(each))

    def posterior_surface(
        self, bags: BagData, draws: int, rng: np.random.Generator, *, antithetic: bool = False
    ) -> Surface:
        """Joint draws of f over the bags of one target and time."""
        return self.joint_surface(bags, bags, draws, rng)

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
        each, X = -(-draws // len(self.samples[0])), bags.matched("A map").values
        surfaces = [model.joint_surface(bags, among, each, rng) for model in self._each()]
        order = rng.permutation(len(surfaces))  # so that a few draws are not all from early samples
        return MixedSurface([surfaces[k] for k in order], draws, X[:: len(X) // _PROBES + 1])

    def get_state(self) -> dict[str, Any]:
        self.model.residual = self.residual
        return {"model": self.model, "samples": self.samples, "parameters": self.parameters}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SampledGPR:
        return cls(**state, count=len(state["samples"][0]))


def _checked(parameter: Any, samples: ArrayLike) -> Array:
    """Return one parameter's samples as [samples, ...], once they are known to be its values."""
    values, shape = np.asarray(samples, parameter.dtype.as_numpy_dtype), tuple(parameter.shape)
    axes = values.ndim - len(shape)
    if axes not in (1, 2) or values.shape[axes:] != shape or not len(values):
        raise InputError(
            f"A parameter of the shape {shape} has samples of the shape {values.shape}. Give the "
            "samples on a first axis, in the order of the parameters."
        )
    values = np.swapaxes(values, 0, axes - 1).reshape(np.prod(values.shape[:axes]), *shape)
    if not np.isfinite(parameter.transform.inverse(tf.constant(values))).all():
        raise InputError(
            "Some samples lie outside their parameter's range. Give the constrained values, from "
            "SamplingHelper.convert_to_constrained_values."
        )
    return values


def _pooled(moments: Array) -> tuple[Array, Array]:
    """The mean and variance of an even mixture, from each part's, [K, 2, ...]."""
    return moments[:, 0].mean(axis=0), moments[:, 1].mean(axis=0) + moments[:, 0].var(axis=0)
