"""Mean functions: the elastic net, which is the multi-target paper's linear part."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from numpy.typing import ArrayLike

from .bags.data import BagData
from .bags.scaling import Scaling
from .errors import InputError
from .kinds import KINDS
from .tabular.rows import Array

_RIDGES, _FOLDS = (0.0, 0.05, 0.2, 0.5, 0.9), 5


class ElasticNet(gpflow.functions.MeanFunction):
    """A linear mean function that drops useless covariates: the multi-target paper's linear part.

    For each target it is intercept + X b, with the b that minimises

        |y - intercept - X b|^2 / (2n) + alpha * ridge * |b|^2 + alpha * (1 - ridge) * |b|_1.

    It has no trainable parameters: `magg.fit` fits it first, and then the GP to its residuals.

    Args:
        active_dims: the columns of X. Default: all; in bags, all but places, classes and times.
        alpha: the penalty's strength, above 0. Default: cross-validated.
        ridge: its share that is squared, from 0 to below 1: the paper's lambda.
            Default: cross-validated.

    Examples:
        >>> X = np.random.default_rng(0).normal(size=(50, 2))
        >>> ElasticNet(alpha=0.01, ridge=0).fit(X, 3 * X[:, 0]).coefficients.round(1) + 0
        array([[3., 0.]])
    """

    standard_units = True  # it is fitted to standard inputs and responses
    FITTED = ("active_dims", "codes", "coefficients", "intercepts", "chosen")  # what `fit` sets

    def __init__(
        self,
        active_dims: Sequence[int] | None = None,
        *,
        alpha: float | None = None,
        ridge: float | None = None,
    ) -> None:
        super().__init__()
        if (alpha is not None and alpha <= 0) or (ridge is not None and not 0 <= ridge < 1):
            raise InputError(f"alpha is {alpha} and ridge {ridge}. Give above 0, and 0 to below 1.")
        self.active_dims = None if active_dims is None else tuple(active_dims)
        self.alpha, self.ridge = alpha, ridge
        self.codes = np.zeros(0)  # of the targets, if the last column holds them
        self.coefficients = np.zeros((0, 0))  # [T, D]
        self.intercepts = np.zeros(0)  # [T]
        self.chosen = np.zeros((0, 2))  # each target's alpha and ridge

    def __call__(self, X: TensorType) -> tf.Tensor:
        if not len(self.intercepts):
            raise InputError("The elastic net has not been fitted. Call magg.fit, or its own fit.")
        each = tf.tensordot(X, self.coefficients.T, 1) + self.intercepts
        if len(self.codes):
            each *= tf.cast(tf.abs(X[..., -1:] - self.codes) < 0.5, each.dtype)
        return tf.reduce_sum(each, axis=-1, keepdims=True)

    def fit(
        self, X: ArrayLike, Y: ArrayLike, *, targets: bool = False, seed: int = 0
    ) -> ElasticNet:
        """Fit to arrays. With `targets`, they are as `Targets.stack` gives them."""
        X, y = np.asarray(X, float), np.asarray(Y, float).ravel()
        dims = list(range(X.shape[1] - targets) if self.active_dims is None else self.active_dims)
        self.codes = np.unique(X[:, -1]) if targets else np.zeros(0)
        groups = [X[:, -1] == code for code in self.codes] or [np.ones(len(X), bool)]
        self.coefficients = np.zeros((len(groups), X.shape[1]))
        self.intercepts = np.zeros(len(groups))
        self.chosen = np.full((len(groups), 2), np.nan)
        for t, rows in enumerate(group & ~np.isnan(y) for group in groups):
            if rows.sum() > 1 and dims:
                net, self.chosen[t] = self._best(X[rows][:, dims], y[rows], seed)
                self.coefficients[t, dims], self.intercepts[t] = net.coef_, net.intercept_
        return self

    def fit_bags(self, bags: BagData, scaling: Scaling, seed: int) -> None:
        """Fit to the bags' means in standard units. Counts and proportions are left to the GP."""
        if self.active_dims is None:
            self.active_dims = tuple(bags.column_dims(bags.features))
        y = np.full(len(bags), np.nan)
        for name, rows in bags.by_target().items():
            target, units = bags[rows], scaling.for_target(name)
            if not KINDS[target.kind].linked:
                y[rows] = units.standard_levels(KINDS[target.kind].levels(target))
        if np.isnan(y).all():
            raise InputError(
                f"The elastic net is for means and totals, not a {bags.kind}. Drop it."
            )
        self.fit(scaling.pixels(bags).means(), y, targets=bool(bags.targets), seed=seed)

    def _best(self, X: Array, y: Array, seed: int) -> tuple[Any, tuple[float, float]]:
        from sklearn import linear_model
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.model_selection import KFold

        # scikit-learn's alpha is alpha * (1 + ridge), and its l1_ratio (1 - ridge) / (1 + ridge).
        folds, fits = KFold(min(_FOLDS, len(y)), shuffle=True, random_state=seed), []
        for ridge in _RIDGES if self.ridge is None else [self.ridge]:
            given = {} if self.alpha is None else {"alphas": [self.alpha * (1 + ridge)]}
            net = linear_model.ElasticNetCV(
                l1_ratio=(1 - ridge) / (1 + ridge), cv=folds, tol=1e-7, max_iter=5000, **given
            )
            with warnings.catch_warnings():  # the smallest alphas of a path need not converge
                warnings.simplefilter("ignore", ConvergenceWarning)
                net.fit(X, y)
            error = np.reshape(net.mse_path_, (-1, folds.n_splits)).mean(axis=1).min()
            fits.append((error, net, (net.alpha_ / (1 + ridge), ridge)))
        return min(fits, key=lambda item: item[0])[1:]


def as_elastic_net(mean_function: object) -> ElasticNet | None:
    return mean_function if isinstance(mean_function, ElasticNet) else None
