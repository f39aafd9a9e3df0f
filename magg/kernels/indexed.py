from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow.base import TensorType

from ..codes import code_of
from ..errors import InputError, listed


class Indexed(gpflow.kernels.Kernel):
    """k(a, b) = matrix[a, b], for named things whose codes are in one column."""

    def __init__(self, labels: Iterable[Any], active_dims: Any, name: str | None) -> None:
        super().__init__(active_dims, name)
        self.labels = tuple(labels)
        self.codes = np.array([code_of(label) for label in self.labels])
        if not 0 < len(set(self.codes.astype(np.float32))) == len(self.codes):
            raise InputError(f"The names are [{listed(self.labels)}]. Give each once.")

    @abstractmethod
    def matrix(self) -> tf.Tensor:
        """The covariances, in the order of `labels`."""

    def table(self) -> pd.DataFrame:
        """`matrix`, labelled."""
        return pd.DataFrame(self.matrix().numpy(), list(self.labels), list(self.labels))

    def encode(self, labels: Any) -> np.ndarray:
        """The column [N, 1] that stands for some names, for use outside magg's models."""
        codes = np.array([code_of(label) for label in np.atleast_1d(labels)])
        if not (known := np.isin(codes, self.codes)).all():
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
