"""Kernels, mean functions and likelihoods such as users write."""

import gpflow
import numpy as np
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.keras import tf_keras
from gpflow.utilities import positive


class Cauchy(gpk.IsotropicStationary):
    def K_r2(self, r2):
        return self.variance / (1 + r2)


class Compass(gpk.Kernel):
    """It has 360 degrees in its formula, and takes no batches."""

    def __init__(self, active_dims=None):
        super().__init__(active_dims)
        self.variance = gpflow.Parameter(1.0, transform=positive())

    def K(self, X, X2=None):
        apart = (X - tf.transpose(X if X2 is None else X2)) * np.pi / 180
        return self.variance * tf.exp(tf.cos(apart) - 1)

    def K_diag(self, X):
        return self.variance * tf.ones_like(X[:, 0])


class Deep(gpk.Kernel):
    def __init__(self, network, active_dims=None):
        super().__init__(active_dims)
        self.network, self.base = network, gpk.RBF()

    def features(self, X):
        return None if X is None else tf.cast(self.network(X), tf.float64)

    def K(self, X, X2=None):
        return self.base(self.features(X), self.features(X2))

    def K_diag(self, X):
        return self.base.K_diag(X)


def network(*first, **options):
    """In single precision, and not yet built, as Keras makes them."""
    tf_keras.utils.set_random_seed(0)
    hidden = tf_keras.layers.Dense(8, "tanh", **options)
    return tf_keras.Sequential([*first, hidden, tf_keras.layers.Dense(2, **options)])


class LapseRate(gpflow.functions.MeanFunction):
    def __call__(self, X):
        return 25 - 0.0065 * X[..., :1]


class Laplace(gpflow.likelihoods.ScalarLikelihood):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = gpflow.Parameter(scale, transform=positive())

    def _scalar_log_prob(self, X, F, Y):
        return -tf.abs(Y - F) / self.scale - tf.math.log(2 * self.scale)

    def _conditional_mean(self, X, F):
        return F

    def _conditional_variance(self, X, F):
        return 2 * self.scale**2 + 0 * F


CLASSES = [Cauchy, Compass, Deep, LapseRate, Laplace]
