"""Kernels on tasks that are related by a tree or a graph."""

from collections.abc import Mapping, Sequence
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from numpy.typing import ArrayLike

from ..errors import InputError, listed
from ..tabular.rows import Array
from .categorical import Indexed


class Hierarchy(Indexed):
    """A kernel on tasks in a tree, such as towns in counties: each is its parent plus a step.

        k = (I - A)^-1 diag(variances) (I - A')^-1,    A[child, parent] = 1

    So two tasks share the variances of their common ancestors. Read the tasks' column as
    `categorical`, or outside magg's models make it with `encode`.

    Args:
        parents: each task's parent, or None for a root.
        variances: of the steps: one for all, or one for each task.
        active_dims: the column that holds the task. Default: the last.
        name: what summaries and plots call it. Default: the class's name.

    Examples:
        >>> Hierarchy({"Ayr": "Scotland", "Oban": "Scotland"}).table()
                  Ayr  Oban  Scotland
        Ayr       2.0   1.0       1.0
        Oban      1.0   2.0       1.0
        Scotland  1.0   1.0       1.0
    """

    def __init__(
        self,
        parents: Mapping[Any, Any],
        variances: TensorType = 1.0,
        active_dims: Sequence[int] | slice | None = None,
        name: str | None = None,
    ) -> None:
        tasks = [*parents, *(parent for parent in parents.values() if parent is not None)]
        super().__init__(dict.fromkeys(tasks), active_dims, name)
        self.lineage = np.zeros((len(self.labels),) * 2)  # (I - A)^-1: a task and its ancestors
        for row, task in enumerate(self.labels):
            while task is not None:
                if self.lineage[row, self.labels.index(task)]:
                    raise InputError(f"{task!r} is its own ancestor. Give a tree.")
                self.lineage[row, self.labels.index(task)], task = 1, parents.get(task)
        each = variances * np.ones(len(self.labels))
        self.variances = gpflow.Parameter(each, transform=gpflow.utilities.positive())

    def matrix(self) -> tf.Tensor:
        lineage = tf.constant(self.lineage, self.variances.dtype)
        return tf.matmul(lineage * self.variances, lineage, transpose_b=True)


class GraphLaplacian(Indexed):
    """A kernel on tasks in a network, such as districts, by which joined ones are alike.

        k = variance * pinv(D + R - M),    D = diag(the row sums of M)

    Args:
        tasks: their names.
        weights: M, the symmetric weights of the edges, with a row and a column for each task.
        regulariser: the diagonal of R. Where it is 0 throughout, the tasks' effects sum to 0.
        variance: of the effects.
        active_dims: the column that holds the task. Default: the last.
        name: what summaries and plots call it. Default: the class's name.

    Examples:
        >>> GraphLaplacian(["a", "b"], [[0, 1], [1, 0]], regulariser=1.0).table().round(2)
              a     b
        a  0.67  0.33
        b  0.33  0.67
    """

    def __init__(
        self,
        tasks: Sequence[Any],
        weights: ArrayLike,
        regulariser: Array | float = 0.0,
        variance: TensorType = 1.0,
        active_dims: Sequence[int] | slice | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(tasks, active_dims, name)
        M, count = np.asarray(weights, float), len(self.labels)
        if M.shape != (count, count) or not np.allclose(M, M.T) or (M < 0).any():
            raise InputError(
                f"The weights must be symmetric and 0 or more, with a row for each of: "
                f"{listed(self.labels)}."
            )
        if (np.asarray(regulariser) < 0).any():
            raise InputError(f"The regulariser is {regulariser}. Give 0 or more.")
        laplacian = np.diag(M.sum(axis=1) + regulariser) - M
        self.inverse = np.linalg.pinv(laplacian, 1e-12, hermitian=True)
        self.variance = gpflow.Parameter(variance, transform=gpflow.utilities.positive())

    def matrix(self) -> tf.Tensor:
        return self.variance * self.inverse
