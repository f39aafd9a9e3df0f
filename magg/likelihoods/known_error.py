"""The likelihood of survey estimates."""

import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import Gaussian


class KnownErrorGaussian(Gaussian):
    """The default likelihood of survey estimates, each with a known standard error X.

        y ~ Normal(F, X^2 + variance)

    Args:
        variance: where that of the residual starts. It is trained.

    Examples:
        >>> error, F = np.array([[3.0]]), np.zeros((1, 1))
        >>> KnownErrorGaussian(1.0).conditional_variance(error, F).numpy()
        array([[10.]])
    """

    reads = "standard_error"

    def __init__(self, variance: TensorType = 0.01) -> None:
        super().__init__(variance)
        self.variance.default = 0.01  # type: ignore[union-attr]  # which says nothing of the units

    def _variance(self, X: TensorType) -> tf.Tensor:
        return tf.square(X) + self.variance
