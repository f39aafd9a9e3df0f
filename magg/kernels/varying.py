"""Coefficients that vary with task columns, such as place and time (Bussas et al. 2017)."""

from collections.abc import Mapping

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.base import TensorType

from ..errors import InputError


class Column(gpk.Kernel):
    """A linear kernel on one column, times that column's variance in any `linear` kernel."""

    def __init__(self, column: int, linear: gpk.Linear | None = None, place: int = 0) -> None:
        super().__init__([column])
        self.linear, self.place = linear, place

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        if X2 is None:
            return tf.matmul(self._scaled(X), X, transpose_b=True)
        return tf.tensordot(self._scaled(X), X2, [[-1], [-1]])

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return (self._scaled(X) * X)[..., 0]

    def _scaled(self, X: TensorType) -> tf.Tensor:
        if self.linear is None:
            return X
        return X * (self.linear.variance[self.place] if self.linear.ard else self.linear.variance)


class VaryingCoefficients(gpk.Kernel):
    """A linear model whose coefficients w_j vary with some task columns t, such as the place.

        f = sum_j w_j(t) x_j,    k = sum_j x_j x'_j (k_j(t, t') + offsets[j])

    It is the primal form of Bussas et al. (2017).

    Args:
        tasks: by the position of each x_j, its kernel k_j, which picks the task columns with
            `active_dims`; or None, for a constant coefficient. The key None is the intercept.
        offset: where the variance of each coefficient's constant part starts.
        name: what summaries and plots call it. Default: the class's name.

    Examples:
        >>> kernel = VaryingCoefficients({0: gpflow.kernels.Matern12(active_dims=[1])})
        >>> kernel(np.array([[2.0, 0.0]]), np.array([[3.0, 0.0]])).numpy()  # 2 * 3 * (1 + 1)
        array([[12.]])
    """

    def __init__(
        self,
        tasks: Mapping[int | None, gpk.Kernel | None],
        offset: float = 1.0,
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        if not tasks or not all(j is None or isinstance(j, int | np.integer) for j in tasks):
            raise InputError(f"The columns are {list(tasks)}. Give positions, as bags.dims does.")
        self.columns = tuple(None if j is None else int(j) for j in tasks)
        self.tasks = list(tasks.values())
        self.offsets = [gpk.Constant(offset) for _ in tasks]

    @property
    def kernels(self) -> list[gpk.Kernel]:
        """The terms of the sum. They share this kernel's parameters."""
        terms = []
        for j, task, offset in zip(self.columns, self.tasks, self.offsets, strict=True):
            x, label = ([], "intercept") if j is None else ([Column(j)], f"column_{j}")
            terms.append(gpk.Product([*x, offset], name=f"{label}_offset"))
            if task is not None:
                terms.append(gpk.Product([*x, task], name=f"{label}_varying"))
        return terms

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        return tf.add_n([term(X, X2) for term in self.kernels])

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return tf.add_n([term(X, full_cov=False) for term in self.kernels])


class TaskProduct(gpk.Product):
    """A function of the features that changes with the task: the dual form of Bussas et al. (2017).

        k = features(x, x') * tasks(t, t')

    With `Linear` features it is the primal form in which all coefficients share `tasks`.

    Args:
        features: any kernel on the covariates' columns.
        tasks: any kernel on the task columns, such as the place and the time.
        name: what summaries and plots call it. Default: the class's name.

    Examples:
        >>> line = gpflow.kernels.Linear(active_dims=[0])
        >>> kernel = TaskProduct(line, gpflow.kernels.Matern12(active_dims=[1]))
        >>> kernel(np.array([[2.0, 0.0]]), np.array([[3.0, 1.0]])).numpy().round(2)  # 6 / e
        array([[2.21]])
    """

    def __init__(
        self, features: gpflow.kernels.Kernel, tasks: gpflow.kernels.Kernel, name: str | None = None
    ) -> None:
        super().__init__([features, tasks], name=name)
