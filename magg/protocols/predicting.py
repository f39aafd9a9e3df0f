"""The protocols of models that predict whole bags."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..bags.data import BagData
from ..bags.scaling import bounded_kind
from ..bags.subgroups import is_subgroup
from ..kinds.base import tail_probability
from ..kinds.ranges import chances_within, moments_of, quantile_of
from ..tabular.rows import Array

# By the ids of a model and of some bags: those bags, and what the model has worked out for them.
SHARED_WORK = ContextVar[dict[tuple[int, int], Any] | None]("shared", default=None)


@contextmanager
def sharing_work() -> Iterator[None]:
    """Let predictions of the same bags share their work in this block, where no model changes."""
    token = SHARED_WORK.set({})
    try:
        yield
    finally:
        SHARED_WORK.reset(token)


class Predictor(Protocol):
    """A model that predicts whole bags, as `cross_validate` and `cautions` need.

    Examples:
        >>> import magg
        >>> from magg.protocols import require
        >>> model, bags = magg.simulate.example_model(), magg.simulate.example_bags()
        >>> list(require(model, Predictor).predict_bags(bags))
        ['observed', 'mean', 'sd', 'lower', 'upper']
    """

    def predict_bags(
        self, bags: BagData, *, noise: bool = True, level: float = 0.95
    ) -> pd.DataFrame:
        """An `interval_table` at this `level`, of a new observation of each of the `bags`.

        Without `noise` it is of the bag's expected value.
        """

    def predict_log_density(self, bags: BagData) -> ArrayLike:
        """Return the log density [B] of the response of each of the `bags`, in its own units."""


class LeaveOneOut(Protocol):
    """A model that predicts each of its own `bags` from the others, with no refit.

    Cautions and the report use that in place of fitted values, which flatter a model.

    Examples:
        >>> import magg
        >>> from magg.protocols import require
        >>> len(require(magg.simulate.example_model(), LeaveOneOut).leave_one_out())
        30
    """

    bags: BagData  # those that were fitted

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """An `interval_table` at this `level`, of each of them."""


class Diagnosed(Protocol):
    """A model that has figures of its own to report.

    Examples:
        >>> from magg.protocols import Model, require
        >>> class Forest(Model):
        ...     def fit_scores(self):
        ...         return {"out_of_bag_rmse": 0.4}
        >>> require(Forest(), Diagnosed).fit_scores()
        {'out_of_bag_rmse': 0.4}
    """

    def fit_scores(self) -> dict[str, float]:
        """Figures of its own for summary.json and the report, such as how well chains mix."""


def interval_table(
    bags: BagData, mean: Array, sd: Array, *, level: float, noise: bool
) -> pd.DataFrame:
    """The table that a model's `predict_bags` returns, with limits that suit the bags' kind.

    Args:
        bags: those that were predicted.
        mean: of each, in the response's units.
        sd: of each, likewise.
        level: the probability that an interval holds the real value.
        noise: whether they are of observations, whose limits are whole if they are counts. A
            suppressed count is then held to its range.

    Returns:
        `observed`, `mean`, `sd`, `lower` and `upper`, by `bags.index`.

    Examples:
        >>> import magg
        >>> bags = magg.BagData.from_arrays([[1.0]], [11.0])
        >>> interval_table(bags, np.array([10.0]), np.ones(1), level=0.95, noise=True).round(2)
            observed  mean   sd  lower  upper
        id
        0       11.0  10.0  1.0   8.04  11.96
    """
    lower, upper, most = np.full((3, len(bags)), np.inf)
    for name, rows in bags.by_target().items():
        kind = bounded_kind(bags, name)
        lower[rows], upper[rows] = kind.limits(mean[rows], sd[rows], level, real=noise)
        if kind.discrete and is_subgroup(bags[rows] if bags.targets else bags):
            most[rows] = bags.exposure[rows]
    mean, lower, upper = (np.minimum(values, most) for values in (mean, lower, upper))
    columns = {"observed": bags.published, "mean": mean, "sd": sd, "lower": lower, "upper": upper}
    table, hidden = pd.DataFrame(columns, index=bags.index), bags.is_suppressed
    if noise and bags.ranges is not None and hidden.any():
        counts = chances_within(mean[hidden], sd[hidden] ** 2, *bags.ranges[hidden].T)
        (mean, variance), tail = moments_of(*counts), tail_probability(level)
        lower = np.minimum(quantile_of(*counts, tail), np.floor(mean))
        upper = np.maximum(quantile_of(*counts, 1 - tail), np.ceil(mean - 1e-9))
        table.iloc[np.flatnonzero(hidden), 1:] = np.column_stack(
            [mean, variance**0.5, lower, upper]
        )
    return table
