"""A kernel as a sum of terms, each of which reads some of a pixel's columns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpflow import kernels as gpk

from ..bags.ragged import Array
from ..errors import InputError
from ..kernels import Additive, Categorical

_ISOTROPIC = (
    gpk.SquaredExponential,
    gpk.RationalQuadratic,
    gpk.Exponential,
    gpk.Matern12,
    gpk.Matern32,
    gpk.Matern52,
)


class Term(NamedTuple):
    kernel: gpk.Kernel
    dims: tuple[int, ...]  # the columns that it reads
    width: int  # the number of columns in all

    @classmethod
    def of(cls, kernel: gpk.Kernel, width: int) -> "Term":
        return cls(kernel, _dims(kernel, width), width)

    def widen(self, values: Array) -> Array:
        """Values [..., len(dims)] as whole inputs [..., width], 0 in the columns not read."""
        X = np.zeros((*values.shape[:-1], self.width))
        X[..., list(self.dims)] = values
        return X

    def fixed(self, categorical: Sequence[int]) -> Array:
        """Which of `dims` hold classes, and must never be averaged."""
        indexed = [k for k in _leaves(self.kernel) if isinstance(k, Categorical | gpk.Coregion)]
        return np.isin(
            self.dims, [*categorical, *(d for k in indexed for d in _dims(k, self.width))]
        )

    def factors(self) -> list["Term"]:
        """The factors of a product, or the term itself, less any constants."""
        parts = self.kernel.kernels if type(self.kernel) is gpk.Product else [self.kernel]
        return [Term.of(k, self.width) for k in parts if type(k) is not gpk.Constant]

    def is_linear(self) -> bool:
        """Whether every draw is a linear (or constant) function of the columns."""
        return [type(factor.kernel) for factor in self.factors()] in ([], [gpk.Linear])

    def planar(self) -> "Planar | None":
        """The term as an isotropic field on two columns, perhaps times one other column."""
        fields = [f for f in self.factors() if type(f.kernel) in _ISOTROPIC and len(f.dims) == 2]
        slopes = [f for f in self.factors() if type(f.kernel) is gpk.Linear and len(f.dims) == 1]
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
    if type(kernel) is gpk.Sum:
        return [term for part in kernel.kernels for term in terms_of(part, width)]
    if type(kernel) is Additive:
        return [Term.of(product, width) for product in kernel.products()]
    return [Term.of(kernel, width)]


def _leaves(kernel: gpk.Kernel) -> list[gpk.Kernel]:
    if type(kernel) in (gpk.Sum, gpk.Product, Additive):
        return [leaf for part in kernel.kernels for leaf in _leaves(part)]
    return [kernel]


def _dims(kernel: gpk.Kernel, width: int) -> tuple[int, ...]:
    found: set[int] = set()
    for leaf in _leaves(kernel):
        if type(leaf) is gpk.Constant:
            continue
        try:
            found.update(np.arange(width)[leaf.active_dims].tolist())
        except IndexError as error:
            raise InputError(
                f"The kernel {leaf.name!r} has active_dims {leaf.active_dims}, and the bags have "
                f"{width} columns. Use bags.dims(name) to find a layer's."
            ) from error
    return tuple(sorted(found))
