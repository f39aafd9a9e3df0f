"""GPflow's posterior of a sparse GP, in the user's units and with its additive components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.conditionals.util import sample_mvn
from gpflow.posteriors import IndependentPosteriorSingleOutput

from ..bags.scaling import Scaling
from ..columns import code_of
from ..covariances import Term
from ..covariances.inducing import terms_and_blocks


class Component(NamedTuple):
    mean: tf.Tensor  # [N, 1]
    variance: tf.Tensor  # [N, 1]


def standard_inputs(X: TensorType, scaling: Scaling) -> tf.Tensor:
    X = tf.cast(tf.convert_to_tensor(X, dtype_hint=tf.float64), tf.float64)
    return scaling.inputs(X, asinh=tf.asinh)


def units_at(X: tf.Tensor, scaling: Scaling) -> tuple[tf.Tensor, tf.Tensor]:
    """The shift and the scale of f, each [N, 1]. They are those of the target that X names."""
    if not scaling.targets:
        return scaling.shift + 0 * X[..., :1], scaling.scale + 0 * X[..., :1]
    own = tf.cast(tf.abs(X[..., -1:] - np.array([*map(code_of, scaling.targets)])) < 0.5, X.dtype)
    units = tf.tensordot(own, tf.constant(list(scaling.targets.values()), X.dtype), 1)
    return units[..., :1], units[..., 1:2]


def in_user_units(moments: MeanAndVariance, scaling: Scaling, X: tf.Tensor) -> MeanAndVariance:
    (mean, variance), (shift, scale) = moments, units_at(X, scaling)
    if variance.shape.rank == scale.shape.rank or not scaling.targets:
        return shift + scale * mean, variance * (scale**2 if scaling.targets else scaling.scale**2)
    if variance.shape[-2:] == [1, 1]:  # with full_output_cov
        return shift + scale * mean, tf.reshape(scale**2, tf.shape(variance)) * variance
    return shift + scale * mean, scale * variance * scale[:, 0]


class ScaledSamples:
    """GPflow adds its jitter to the covariance of f, where it would swamp small responses."""

    units: Any
    predict_f: Any

    def predict_f_samples(
        self,
        Xnew: TensorType,
        num_samples: int | None = None,
        full_cov: bool = True,
        full_output_cov: bool = False,
    ) -> tf.Tensor:
        """Draws [..., (S), N, 1] of f at pixels [..., N, D], made in standard units."""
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


def named(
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


class VBAggPosterior(IndependentPosteriorSingleOutput):
    """f at pixels. `predict_f` uses the cache, and `fused_predict_f` does without."""

    def __init__(self, *args: Any, scaling: Scaling, **kwargs: Any) -> None:
        self.scaling = scaling
        super().__init__(*args, **kwargs)

    def predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        X = standard_inputs(Xnew, self.scaling)
        return in_user_units(super().predict_f(X, full_cov, full_output_cov), self.scaling, X)

    def fused_predict_f(
        self, Xnew: TensorType, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        X = standard_inputs(Xnew, self.scaling)
        return in_user_units(super().fused_predict_f(X, full_cov, full_output_cov), self.scaling, X)

    def predict_components(self, Xnew: TensorType) -> dict[str, Component]:
        """Each term of the kernel at pixels [N, D]. A term reads only its own columns.

        The means add up to f, less the mean function and `scaling.shift`.
        """
        X, parts, start = standard_inputs(Xnew, self.scaling), [], 0
        terms, blocks = terms_and_blocks(self.X_data, self.kernel)
        q_sqrt = tf.linalg.band_part(self.q_sqrt[0], -1, 0)
        for block in blocks:
            own, L = slice(start, start + block.Z.shape[0]), block.cholesky()
            start = own.stop
            for kernel in (terms[t].kernel for t in block.terms):
                A = tf.transpose(tf.linalg.triangular_solve(L, kernel(block.Z, X)))  # [N, M]
                residual = kernel(X, full_cov=False) - tf.reduce_sum(A**2, axis=1)
                variance = residual + tf.reduce_sum((A @ q_sqrt[own]) ** 2, axis=1)
                parts.append((A @ self.q_mu[own], variance[:, None]))
        return named(terms, parts, self.scaling, X)


class MVBAggPosterior(VBAggPosterior):
    """The same for `MVBAgg`, whose components can be predicted each at its own resolution."""

    def predict_layer(self, values: TensorType, dims: Sequence[int]) -> dict[str, Component]:
        """The components that read no more than the columns `dims`, at values [N, len(dims)]."""
        terms, _ = terms_and_blocks(self.X_data, self.kernel)
        X = tf.cast(values, tf.float64) @ tf.one_hot(list(dims), terms[0].width, dtype=tf.float64)
        pairs = zip(terms, self.predict_components(X).items(), strict=True)
        return {name: part for term, (name, part) in pairs if set(term.dims) <= set(dims)}
