"""Sums of products of kernels, up to some order of interaction."""

from collections.abc import Sequence
from itertools import combinations

import gpflow
import tensorflow as tf
from gpflow.base import TensorType

from ..errors import InputError
from .terms import named


class Additive(gpflow.kernels.Kernel):
    """A sum of products of kernels: main effects, and interactions (Duvenaud et al. 2011).

        k = s_1 sum_i k_i + s_2 sum_{i<j} k_i k_j + ...

    `orders[r - 1].variance` is s_r. It starts at 1 for r = 1, and at a quarter for each order more.

    Args:
        kernels: the k_i. Each picks its columns with `active_dims`.
        order: the most kernels that are multiplied together.
        name: what summaries and plots call it. Default: the class's name.

    Examples:
        >>> parts = [gpflow.kernels.Linear(active_dims=[d]) for d in (0, 1)]
        >>> Additive(parts)(tf.constant([[1.0, 2.0]], tf.float64)).numpy()  # 1 + 4 + (1 * 4) / 4
        array([[6.]])
    """

    def __init__(
        self, kernels: Sequence[gpflow.kernels.Kernel], order: int = 2, name: str | None = None
    ) -> None:
        super().__init__(name=name)
        if not 1 <= order <= len(kernels):
            raise InputError(f"order is {order}. Give 1 to {len(kernels)}, the number of kernels.")
        self.kernels = list(kernels)
        self.orders = [gpflow.kernels.Constant(0.25**r) for r in range(order)]
        for r, constant in enumerate(self.orders):
            constant.variance.default = 0.25**r  # which says nothing of the data's units

    def products(self) -> list[gpflow.kernels.Product]:
        """The terms of the sum. They share this kernel's parameters."""
        return [
            _product(variance, factors)
            for r, variance in enumerate(self.orders, 1)
            for factors in combinations(self.kernels, r)
        ]

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        return self._combine([kernel(X, X2) for kernel in self.kernels])

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self._combine([kernel(X, full_cov=False) for kernel in self.kernels])

    def _combine(self, parts: list[tf.Tensor]) -> tf.Tensor:
        sums: list[tf.Tensor] = [1.0] + [0.0] * len(self.orders)  # of all products of r parts
        for part in parts:
            for r in range(len(self.orders), 0, -1):
                sums[r] = sums[r] + sums[r - 1] * part
        return tf.add_n([s.variance * e for s, e in zip(self.orders, sums[1:], strict=True)])


def _product(
    variance: gpflow.kernels.Kernel, factors: Sequence[gpflow.kernels.Kernel]
) -> gpflow.kernels.Product:
    name = " x ".join(kernel.name for kernel in factors)
    return named(gpflow.kernels.Product([variance, *factors]), name)
