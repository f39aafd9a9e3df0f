"""Kernels on a column of codes: classes that are unrelated, or named things that are related."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import TensorType

from ..errors import InputError, listed
from ..tabular.columns import code_of


class Categorical(gpflow.kernels.Kernel):
    """An effect of its own for each class, such as each kind of land cover.

        k(x, x') = variance if x and x' are the same class, and else 0

    A class that was never observed takes its prior.

    Args:
        variance: of the effects.
        active_dims: the columns that it reads, as `bags.dims` gives them. Default: all.
        name: what summaries and plots call it. Default: the class's name.
        weights: factors on the variance of some classes of the first column, by their codes.
            Default: 1 for all.

    Examples:
        >>> Categorical(2.0)(np.array([[7.0], [7.0], [3.0]])).numpy()
        array([[2., 2., 0.],
               [2., 2., 0.],
               [0., 0., 2.]])
    """

    def __init__(
        self,
        variance: TensorType = 1.0,
        active_dims: Sequence[int] | slice | None = None,
        name: str | None = None,
        *,
        weights: Mapping[float, float] | None = None,
    ) -> None:
        super().__init__(active_dims, name)
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())
        self.weighted_codes, self.weights = (
            np.array(list((weights or {}).items()), float).reshape(-1, 2).T
        )

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        difference = gpflow.utilities.ops.difference_matrix(X, X2)  # [..., N, N2, D]
        same = tf.cast(tf.reduce_all(tf.abs(difference) < 0.5, axis=-1), difference.dtype)
        diagonal = self.K_diag(X)
        return diagonal[(..., *[None] * (same.shape.rank - diagonal.shape.rank))] * same

    def K_diag(self, X: TensorType) -> tf.Tensor:
        named = tf.cast(tf.abs(X[..., :1] - self.weighted_codes) < 0.5, self.variance.dtype)
        return self.variance * (1 + tf.reduce_sum(named * (self.weights - 1), axis=-1))


class Indexed(gpflow.kernels.Kernel):
    """A kernel on named things whose codes are in one column: k(a, b) = matrix[a, b]."""

    def __init__(
        self, labels: Iterable[Any], active_dims: Sequence[int] | slice | None, name: str | None
    ) -> None:
        super().__init__(active_dims, name)
        self.labels = tuple(labels)
        self.codes = np.array([code_of(label) for label in self.labels])
        if not 0 < len(set(self.codes.astype(np.float32))) == len(self.codes):
            raise InputError(f"The names are [{listed(self.labels)}]. Give each once.")

    @abstractmethod
    def matrix(self) -> tf.Tensor:
        """The covariances, in the order of `labels`."""

    def table(self) -> pd.DataFrame:
        """Return the covariances as a table, by name."""
        return pd.DataFrame(self.matrix().numpy(), list(self.labels), list(self.labels))

    def encode(self, labels: Any) -> np.ndarray:
        """The column [N, 1] that stands for some names, for use outside magg's models."""
        codes = np.array([code_of(label) for label in np.atleast_1d(labels)])
        known = np.isin(codes, self.codes)
        if not known.all():
            strays = listed(pd.unique(np.atleast_1d(labels)[~known]))
            raise InputError(f"{strays} is not among the kernel's names: {listed(self.labels)}.")
        return codes[:, None]

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        rows = tf.tensordot(self._one_hot(X), self.matrix(), 1)
        if X2 is None:
            return tf.matmul(rows, self._one_hot(X), transpose_b=True)
        return tf.tensordot(rows, self._one_hot(X2), [[-1], [-1]])

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return tf.tensordot(self._one_hot(X), tf.linalg.diag_part(self.matrix()), 1)

    def _one_hot(self, X: TensorType) -> tf.Tensor:
        X = tf.convert_to_tensor(X)  # it may have been rounded to single precision
        return tf.cast(tf.abs(tf.cast(X[..., -1:], tf.float32) - self.codes) < 0.5, X.dtype)
