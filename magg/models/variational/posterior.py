"""The posterior of f under q(u), in the user's units: its moments, components and draws."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.posteriors import IndependentPosteriorSingleOutput
from scipy import linalg

from ...bags.scaling import Scaling
from ...covariances import Term
from ...covariances.bases import Field
from ...covariances.context import context_of
from ...covariances.inducing import terms_and_blocks
from ...covariances.terms import check_labels, evaluated
from ...errors import InputError
from ...residual.terms import REPLACED_DIMS
from ...tabular.rows import Array, distinct, spans_of, sum_matrix
from ..gp import Component, in_user_units, named_components, standard_inputs
from ..surface import MatheronSurface


class VBAggPosterior(IndependentPosteriorSingleOutput):
    """GPflow's cached posterior of a `VBAgg`, in your units. Get one from `model.posterior()`.

    Its `predict_f` uses the cache, and `fused_predict_f` does without.

    Args:
        *args: those of GPflow's `IndependentPosteriorSingleOutput`.
        scaling: the model's.
        **kwargs: likewise GPflow's.

    Examples:
        >>> import gpflow, magg
        >>> model = magg.VBAgg(gpflow.kernels.RBF(2.0), gpflow.likelihoods.Gaussian(), [[1.0]])
        >>> mean, variance = model.posterior().predict_f([[0.5]])  # unfitted, so it is the prior
        >>> variance.numpy().round(3)
        array([[2.]])
    """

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
            rows, L = slice(start, start + block.Z.shape[0]), block.cholesky()
            start = rows.stop
            for kernel in (terms[t].kernel for t in block.terms):
                A = tf.transpose(tf.linalg.triangular_solve(L, kernel(block.Z, X)))  # [N, M]
                residual = kernel(X, full_cov=False) - tf.reduce_sum(A**2, axis=1)
                variance = residual + tf.reduce_sum((A @ q_sqrt[rows]) ** 2, axis=1)
                parts.append((A @ self.q_mu[rows], variance[:, None]))
        return named_components(terms, parts, self.scaling, X)


class MVBAggPosterior(VBAggPosterior):
    """The posterior of an `MVBAgg`, whose terms can be predicted each at its own resolution.

    Args:
        *args: those of GPflow's `IndependentPosteriorSingleOutput`.
        scaling: the model's.
        **kwargs: likewise GPflow's.

    Examples:
        >>> import gpflow, magg
        >>> soil = gpflow.kernels.RBF(active_dims=[0], name="soil")
        >>> rain = gpflow.kernels.RBF(active_dims=[1], name="rain")
        >>> model = magg.MVBAgg(soil + rain, gpflow.likelihoods.Gaussian(), [[0.0, 0.0]])
        >>> list(model.posterior().predict_layer([[0.5], [1.5]], dims=[1]))
        ['rain']
    """

    def predict_layer(self, values: TensorType, dims: Sequence[int]) -> dict[str, Component]:
        """The components that read no more than the columns `dims`, at values [N, len(dims)]."""
        terms, _ = terms_and_blocks(self.X_data, self.kernel)
        X = tf.cast(values, tf.float64) @ tf.one_hot(list(dims), terms[0].width, dtype=tf.float64)
        pairs = zip(terms, self.predict_components(X).items(), strict=True)
        return {name: part for term, (name, part) in pairs if set(term.dims) <= set(dims)}


class PixelPredictor:
    """A compiled function from pixels to the mean and variance [N, 1] of f, a `chunk` at a time.

    X [N, D] may be a memory-mapped array. `compiled` is the graph for one chunk, traced once.
    """

    def __init__(self, posterior: VBAggPosterior, chunk: int, jit: bool) -> None:
        inducing: Any = posterior.X_data
        self.shape = chunk, int(inducing.shape[1])
        signature = [tf.TensorSpec(self.shape, tf.float64)]
        self.compiled = tf.function(
            lambda X: tf.concat(posterior.predict_f(X), 1),
            signature,
            autograph=False,
            jit_compile=jit,
        )

    def __call__(self, X: Array) -> tuple[Array, Array]:
        chunk, width = self.shape
        if np.shape(X)[1:] != (width,):
            raise InputError(f"The pixels have the shape {np.shape(X)}. Give [N, {width}].")
        moments = np.empty((len(X), 2))
        for start in range(0, len(X), chunk):
            some = np.asarray(X[start : start + chunk], float)
            moments[start : start + chunk] = self.compiled(np.resize(some, self.shape))[: len(some)]
        return moments[:, :1], moments[:, 1:]


class VariationalSurface(MatheronSurface):
    def condition(self, inducing: Any, q: tuple[tf.Tensor, tf.Tensor]) -> None:
        """Condition on draws of the inducing values, from the whitened q_mu and q_sqrt."""
        terms, blocks = terms_and_blocks(inducing, self._kernel)
        check_labels(terms, self.bags)
        q_mu, q_sqrt = (part.numpy() for part in q)
        v = q_mu + q_sqrt @ self._normal(len(q_mu))
        for block, span in zip(blocks, spans_of([len(b.Z) for b in blocks]), strict=True):
            Z, L, prior = block.Z.numpy(), block.cholesky().numpy(), np.zeros((len(block.Z), 1))
            for t in block.terms:
                inner, outer = terms[t].split(self._labels)
                basis = self._add(inner, Z, None)
                if isinstance(basis, Field) and len(block.terms) == 1 and self._is_replaced(t):
                    self.coefficients.append(np.zeros((basis.lattice.size, 1)))
                    continue
                (weights, leftover), costly = basis.at(Z), inner if type(basis) is Field else None
                prior = prior + self._prior(outer, Z, weights, leftover[:, None], costly)
            missed = v[span, : prior.shape[1]] - linalg.solve_triangular(L, prior, lower=True)
            alpha = linalg.solve_triangular(L.T, missed)
            for t in block.terms:
                self._krige(t, *terms[t].split(self._labels), Z, alpha)

    def _is_replaced(self, t: int) -> bool:
        """Whether a field's errors will give way to the residual process, and need no draws."""
        return bool(dims := REPLACED_DIMS.get()) and set(self._reads[t]) == set(dims)

    def _krige(self, t: int, inner: Term, outer: Term | None, Z: Array, alpha: Array) -> None:
        """Add k(x, Z) alpha to a term, whose factors read pixels and the bands' labels."""
        loadings = outer.kernel(Z, self._bands).numpy() @ self._mixture if outer else np.ones(1)
        alpha, Z = folded(loadings[:, None] * alpha, Z, inner)
        self._update(t, partial(evaluated, inner.kernel, X2=Z), alpha)


def folded(weights: Array, Z: Array, term: Term) -> tuple[Array, Array]:
    """Add up the weights [M, .] of the points that differ only in columns which a term ignores."""
    if context_of(term):  # it reads more than its `dims`, and has few points
        return weights, Z
    group, first = distinct(np.zeros(len(Z)), *Z[:, list(term.dims)].T)
    return sum_matrix(group, np.ones(len(Z))) @ weights, Z[first]
