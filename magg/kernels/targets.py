"""Several targets that are correlated with one another."""

from collections.abc import Iterable, Sequence

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
from gpflow import kernels as gpk
from gpflow.base import TensorType
from numpy.typing import ArrayLike

from ..errors import InputError
from ..tabular.rows import Array
from .categorical import Categorical, Indexed
from .marks import in_standard_units


class Targets(Indexed):
    """A kernel of the correlations between several targets. Multiply another kernel by it.

        k(a, b) = scales[a] scales[b] (S'S)[a, b]

    Column o of S is (cos p1, sin p1 cos p2, ..., sin p1 ... sin po, 0, ...), so any m(m - 1) / 2
    angles p give a valid correlation matrix.

    Args:
        names: of the m targets, such as `bags.targets`.
        active_dims: the column that holds the target: `bags.dims("target")`. Default: the last.
        name: what summaries and plots call it. Default: the class's name.
        scales: where each target's sd starts, as a share of that of its observations.
        angles: where they start, in radians. Right angles make the targets uncorrelated.

    Examples:
        >>> Targets(["tv", "radio"], angles=np.pi / 3).correlations()
                tv  radio
        tv     1.0    0.5
        radio  0.5    1.0
    """

    def __init__(
        self,
        names: Iterable[str],
        active_dims: Sequence[int] | slice | None = None,
        name: str | None = None,
        *,
        scales: TensorType = 1.0,
        angles: TensorType = np.pi / 2,
    ) -> None:
        super().__init__(names, active_dims, name)
        count, positive = len(self.labels), gpflow.utilities.positive()
        self.scales = gpflow.Parameter(scales * np.ones(count), transform=positive)
        self.angles = gpflow.Parameter(angles * np.ones(count * (count - 1) // 2))

    def matrix(self) -> tf.Tensor:
        return self.scales[:, None] * self._correlation() * self.scales

    def correlations(self) -> pd.DataFrame:
        """The correlations between the targets, as a square table."""
        return pd.DataFrame(self._correlation().numpy(), list(self.labels), list(self.labels))

    def stack(
        self, X: Array | Sequence[Sequence[float]], Y: pd.DataFrame | ArrayLike
    ) -> tuple[np.ndarray, np.ndarray]:
        """Data for a stock GPflow model: a row for each value in Y [N, m] that is not NaN.

        A DataFrame's columns are taken by name. The target goes in a last column of X.
        """
        Y = np.asarray(Y[list(self.labels)] if isinstance(Y, pd.DataFrame) else Y, float)
        if Y.shape != (len(X), len(self.labels)):
            raise InputError(f"Y has the shape {Y.shape}. Give {(len(X), len(self.labels))}.")
        rows, y = np.vstack([self.label(X, name) for name in self.labels]), Y.T.ravel()
        return rows[~np.isnan(y)], y[~np.isnan(y), None]

    def label(self, X: Array | Sequence[Sequence[float]], target: str) -> np.ndarray:
        """The inputs at which such a model predicts one target."""
        return np.column_stack([np.asarray(X, float), np.repeat(self.encode(target), len(X))])

    def _correlation(self) -> tf.Tensor:
        below = np.tri(len(self.labels), k=-1, dtype=bool)
        places = np.where(below, below.cumsum().reshape(below.shape), 0)
        angles = tf.gather(tf.pad(self.angles, [[1, 0]]), places)  # a row for each column of S
        # The product of the sines before each, by doubling. TensorFlow's would divide by 0.
        sines, reach = _shifted(tf.sin(angles), 1), 1
        while reach < len(below):
            sines, reach = sines * _shifted(sines, reach), 2 * reach
        entries = sines * tf.cos(angles)
        return tf.matmul(entries, entries, transpose_b=True)


def _shifted(rows: tf.Tensor, by: int) -> tf.Tensor:
    """Move each row to the right, with 1 in the places that it leaves."""
    return tf.slice(tf.pad(rows, [[0, 0], [by, 0]], constant_values=1), [0, 0], rows.shape)


def multi_target(
    targets: Targets,
    *,
    covariates: Sequence[int] = (),
    space: Sequence[int] = (),
    group: Sequence[int] = (),
    time: Sequence[int] = (),
) -> gpk.Kernel:
    """The multi-target paper's kernel, of squared exponentials.

        k = (k_covariates + k_space * [same group] + k_time) * k_targets

    Each list gives the columns of one part, as `bags.dims` does. A part with none is left out.

    Args:
        targets: the kernel that correlates the targets.
        covariates: each gets its own length scale.
        space: x and y.
        group: a column of classes, such as urban and rural, within which space is shared.
        time: its column.

    Returns:
        A GPflow kernel, in standard units.

    Examples:
        >>> targets = Targets(["tv", "radio"], [2], angles=np.pi / 3)
        >>> tv, radio = (targets.label([[0.0, 0.0]], name) for name in ("tv", "radio"))
        >>> multi_target(targets, space=[0, 1])(tv, radio).numpy()
        array([[0.5]])
    """
    parts: list[gpk.Kernel] = []
    if len(covariates):
        reach = np.full(len(covariates), len(covariates) ** 0.5)
        parts.append(gpk.RBF(1.0, reach, active_dims=list(covariates), name="covariates"))
    if len(space):
        parts.append(gpk.RBF(active_dims=list(space), name="space"))
    if len(space) and len(group):
        same = Categorical(active_dims=list(group), name="group")
        gpflow.set_trainable(same, False)
        parts[-1] = gpk.Product([parts[-1], same], name="space")
    if len(time):
        parts.append(gpk.RBF(active_dims=list(time), name="time"))
    if not parts or (len(group) and not len(space)):
        raise InputError("Give the columns of covariates, space or time; and space with a group.")
    return in_standard_units(gpk.Sum(parts) * targets)
