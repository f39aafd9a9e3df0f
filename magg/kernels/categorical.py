import gpflow
import tensorflow as tf
from gpflow.base import TensorType


class Categorical(gpflow.kernels.Kernel):
    """k(x, x') = variance if x and x' are the same class, else 0.

    Each class has its own effect, and one that was never observed takes its prior.
    """

    def __init__(
        self, variance: TensorType = 1.0, active_dims: object = None, name: str | None = None
    ) -> None:
        super().__init__(active_dims, name)  # type: ignore[arg-type]
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())

    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        difference = gpflow.utilities.ops.difference_matrix(X, X2)  # [..., N, N2, D]
        same = tf.reduce_all(tf.abs(difference) < 0.5, axis=-1)
        return self.variance * tf.cast(same, difference.dtype)

    def K_diag(self, X: TensorType) -> tf.Tensor:
        return self.variance * tf.ones_like(X[..., 0])
