import tensorflow as tf
from gpflow.base import TensorType
from gpflow.likelihoods import Gaussian


class KnownErrorGaussian(Gaussian):
    """Var y = X^2 + variance: a known standard error X, and a residual that is learnt."""

    reads = "standard_error"

    def __init__(self, variance: TensorType = 0.01) -> None:
        super().__init__(variance)

    def _variance(self, X: TensorType) -> tf.Tensor:
        return tf.square(X) + self.variance
