"""A kernel as a sum of terms, each of which reads some of a pixel's columns."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.base import Parameter, TensorType

from ..backend.copies import value_of
from ..bags.data import BagData
from ..bags.schema import TARGET
from ..errors import InputError, listed
from ..kernels import Additive, Categorical, TaskProduct, VaryingCoefficients
from ..kernels.categorical import Indexed
from ..kernels.terms import ISOTROPIC, named
from ..kernels.varying import Column
from ..tabular.rows import Array

_PRODUCTS, _LINEAR = (gpk.Product, TaskProduct), (gpk.Linear, Column)
_SCALED = (*ISOTROPIC, gpk.Constant, gpk.White, gpk.Linear, Categorical)  # by their `variance`
_CLASSED = (Categorical, Indexed, gpk.Coregion)


class One(gpk.Constant):
    """What is left of a product with no factors. It has no variable, so a graph can make one."""

    def __init__(self) -> None:
        gpk.Kernel.__init__(self)

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        if X2 is None:
            return tf.matmul(tf.ones_like(X[..., :1]), tf.ones_like(X[..., :1]), transpose_b=True)
        return tf.tensordot(self.K_diag(X), self.K_diag(X2), 0)

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return tf.ones_like(X[..., 0])


_CONSTANT = (gpk.Constant, One)


class Term(NamedTuple):
    kernel: gpk.Kernel
    dims: tuple[int, ...]  # the columns that it reads
    width: int  # the number of columns in all

    @classmethod
    def from_kernel(cls, kernel: gpk.Kernel, width: int) -> Term:
        return cls(kernel, _dims(kernel, width), width)

    def widen(self, values: Array) -> Array:
        """Widen values [..., len(dims)] to whole inputs [..., width], 0 in the columns not read."""
        X = np.zeros((*values.shape[:-1], self.width))
        X[..., list(self.dims)] = values
        return X

    def fixed(self, categorical: Sequence[int]) -> Array:
        """Mark those of `dims` that hold classes, and must never be averaged."""
        indexed = [k for k in leaves(self.kernel) if isinstance(k, _CLASSED)]
        return np.isin(
            self.dims, [*categorical, *(d for k in indexed for d in _dims(k, self.width))]
        )

    def factors(self) -> list[Term]:
        """The factors of a product, or the term itself, less any constants."""
        return [
            Term.from_kernel(k, self.width)
            for k in _factors(self.kernel)
            if type(k) not in _CONSTANT
        ]

    def split(self, labels: Sequence[int]) -> tuple[Term, Term | None]:
        """The factors that read pixels, and those that read only the columns `labels`."""
        inner, outer = list[gpk.Kernel](), list[gpk.Kernel]()
        for factor in _factors(self.kernel):
            dims = _dims(factor, self.width)
            (outer if dims and set(dims) <= set(labels) else inner).append(factor)
        if not outer:
            return self, None
        return self._from_factors(inner or [One()]), self._from_factors(outer)

    def _from_factors(self, factors: list[gpk.Kernel]) -> Term:
        return Term.from_kernel(
            factors[0] if len(factors) == 1 else gpk.Product(factors), self.width
        )

    def slopes(self) -> list[int]:
        """The columns that only multiply the rest of the term."""
        linear = [f.dims for f in self.factors() if type(f.kernel) in _LINEAR and len(f.dims) == 1]
        read = [d for factor in self.factors() for d in factor.dims]
        return [d for (d,) in linear if read.count(d) == 1]

    def is_noise(self) -> bool:
        """Whether it is independent from pixel to pixel."""
        return any(type(factor.kernel) is gpk.White for factor in self.factors())

    def is_linear(self) -> bool:
        """Whether every draw is a linear (or constant) function of the columns."""
        factors = self.factors()
        return len(factors) <= 1 and all(type(factor.kernel) in _LINEAR for factor in factors)

    def planar(self) -> Planar | None:
        """The term as an isotropic field on two columns, perhaps times one other column."""
        fields = [f for f in self.factors() if type(f.kernel) in ISOTROPIC and len(f.dims) == 2]
        slopes = [f for f in self.factors() if type(f.kernel) in _LINEAR and len(f.dims) == 1]
        if len(fields) != 1 or len(slopes) > 1 or len(self.factors()) != 1 + len(slopes):
            return None
        if fields[0].kernel.ard or (slopes and slopes[0].dims[0] in fields[0].dims):
            return None
        return Planar(fields[0].dims, slopes[0].dims if slopes else ())


class Planar(NamedTuple):
    xy: tuple[int, ...]
    slope: tuple[int, ...]  # one column, or none

    def inputs(self, xy: Array, width: int) -> Array:
        """Whole inputs at some places, at which the term is its field alone."""
        X = np.zeros((len(xy), width))
        X[:, list(self.xy)], X[:, list(self.slope)] = xy, 1.0
        return X

    def split(self, term: Term, values: Array) -> tuple[Array, Array]:
        """The places [N, 2] and the multipliers [N] in values of the term's columns."""
        xy, slope = ([term.dims.index(d) for d in dims] for dims in self)
        return values[:, xy], values[:, slope].prod(axis=1)


def terms_of(kernel: gpk.Kernel, width: int) -> list[Term]:
    """The summands, with products multiplied out over the sums in them."""
    return [Term.from_kernel(summand, width) for summand in _summands(kernel, width)]


def _summands(kernel: gpk.Kernel, width: int) -> list[gpk.Kernel]:
    if type(kernel) in (gpk.Sum, VaryingCoefficients, Additive):
        parts = kernel.products() if type(kernel) is Additive else kernel.kernels
        return [summand for part in parts for summand in _summands(part, width)]
    if type(kernel) not in _PRODUCTS:
        return [kernel]
    choices = [_summands(factor, width) for factor in kernel.kernels]
    modulated = any(type(k) in ISOTROPIC for options in choices for k in options)
    if modulated:  # each column's slope is a field of its own
        choices = [[c for k in options for c in _columns(k, width)] for options in choices]
    if all(len(options) == 1 for options in choices):
        return [kernel]
    several, products = [len(options) > 1 for options in choices], []
    for factors in itertools.product(*choices):
        name = " x ".join(k.name for k in itertools.compress(factors, several))
        products.append(named(gpk.Product(factors), name))
    return products


def _columns(kernel: gpk.Kernel, width: int) -> list[gpk.Kernel]:
    if type(kernel) is not gpk.Linear or len(_dims(kernel, width)) == 1:
        return [kernel]
    dims = np.arange(width)[kernel.active_dims].tolist()
    return [Column(d, kernel, place) for place, d in enumerate(dims)]


def _factors(kernel: gpk.Kernel) -> list[gpk.Kernel]:
    if type(kernel) in _PRODUCTS:
        return [factor for part in kernel.kernels for factor in _factors(part)]
    return [kernel]


def evaluated(kernel: gpk.Kernel, X: TensorType, X2: Any = None, **options: Any) -> tf.Tensor:
    """Call a kernel, in fewer ops if they are eager.

    A constant then only multiplies, where GPflow would fill a matrix with it. A graph gains nothing
    by that, and its gradients would be rounded otherwise, which a fit by steps magnifies.
    """
    factors = _factors(kernel)
    if not tf.executing_eagerly() or all(type(k) is gpk.Constant for k in factors):
        return kernel(X, X2, **options)
    each = (
        tf.squeeze(value_of(k.variance)) if type(k) is gpk.Constant else k(X, X2, **options)
        for k in factors
    )
    return reduce(tf.multiply, each)


def variance_factors(kernel: gpk.Kernel) -> list[Parameter]:
    """The parameters that only multiply a kernel."""
    scaled = [k for k in _factors(kernel) if type(k) in _SCALED or getattr(k, "is_scaled", False)]
    return [k.variance for k in scaled if k.variance.shape.rank == 0]


def leaves(kernel: gpk.Kernel) -> list[gpk.Kernel]:
    """The kernels that are no sum or product of others."""
    if type(kernel) in (gpk.Sum, Additive, VaryingCoefficients, *_PRODUCTS):
        return [leaf for part in kernel.kernels for leaf in leaves(part)]
    return [kernel]


def _dims(kernel: gpk.Kernel, width: int) -> tuple[int, ...]:
    dims: set[int] = set()
    for leaf in leaves(kernel):
        if type(leaf) in _CONSTANT:
            continue
        try:
            dims.update(np.arange(width)[leaf.active_dims].tolist())
        except IndexError as error:
            raise InputError(
                f"The kernel {leaf.name!r} has active_dims {leaf.active_dims}, and the bags have "
                f"{width} columns. Use bags.dims(name) to find a layer's."
            ) from error
    return tuple(sorted(dims))


def check_labels(terms: Sequence[Term], bags: BagData) -> None:
    """Refuse a code that a kernel on named things does not know, and would give no variance.

    A term may be of some targets alone, if others serve the rest.
    """
    for kernel in (k for term in terms for k in leaves(term.kernel) if type(k) is gpk.Coregion):
        dim = Term.from_kernel(kernel, len(bags.columns)).dims[-1]
        if not np.isin(bags.marginal([dim]).values, range(kernel.output_dim)).all():
            raise InputError(
                f"A Coregion kernel reads {bags.columns[dim]!r}, which must hold whole numbers "
                f"from 0 to {kernel.output_dim - 1}. Mark it categorical, or it is scaled."
            )
    named = {id(k): k for term in terms for k in leaves(term.kernel) if isinstance(k, Indexed)}
    dims = {
        key: Term.from_kernel(kernel, len(bags.columns)).dims[-1] for key, kernel in named.items()
    }
    for key, kernel in named.items():
        dim, known = dims[key], kernel.codes
        if bags.columns[dim] == TARGET and set(kernel.labels) < set(bags.targets):
            known = np.concatenate([named[other].codes for other in named if dims[other] == dim])
        values = pd.unique(bags.marginal([dim]).values[:, 0])
        if not np.isin(values.round(6), known).all():
            raise InputError(
                f"Column {bags.columns[dim]!r} holds values that are not among the names of the "
                f"kernel {kernel.name!r}: {listed(kernel.labels)}. Name them all, check its "
                "active_dims, and mark a column of tasks as categorical."
            )
