"""The most times, targets, columns and classes that a default model takes."""

import pandas as pd

from ..errors import InputError
from .data import BagData

MOST_TIMES, MOST_TARGETS, MOST_COLUMNS, MOST_CLASSES = 1000, 50, 2000, 5000


def class_counts(bags: BagData) -> dict[str, int]:
    """Count the classes of each categorical covariate."""
    layers = (bags.marginal(bags.column_dims([name])) for name in bags.categorical)
    counts = (len(pd.unique(layer.values[:, 0])) for layer in layers)
    return dict(zip(bags.categorical, counts, strict=True))


def check_size(bags: BagData, *, variational: bool) -> None:
    """Refuse bags whose fit or maps would not end. Points are no burden by their times.

    A `variational` model has an inducing value for each class of each target.
    """
    targets, columns = len(bags.by_target()), len(bags.features) + len(bags.categorical)
    if targets > MOST_TARGETS:
        raise InputError(
            f"There are {targets:,} targets, and a model takes at most {MOST_TARGETS}. Fit them in "
            "groups of those that go together."
        )
    if columns > MOST_COLUMNS:
        raise InputError(
            f"There are {columns:,} bands and columns, and a model takes at most {MOST_COLUMNS:,}. "
            "Give their first principal components."
        )
    if bags.time and not bags.one_pixel_each:
        times = len(pd.unique(bags.index.get_level_values("time")))
        if times > MOST_TIMES:
            raise InputError(
                f"The regions have {times:,} times, and a model takes at most {MOST_TIMES:,}. Sum "
                "them over longer periods, or fit some at a time."
            )
    counts = class_counts(bags) if variational else {}
    if targets * sum(counts.values()) > MOST_CLASSES:
        name, each = max(counts, key=counts.__getitem__), f" for each of {targets} targets"
        raise InputError(
            f"{name!r} has {counts[name]:,} classes{each * (targets > 1)}, and a variational model "
            f"takes at most {MOST_CLASSES:,} in all. Merge them into broader ones; or if they are "
            "numbers, give categorical = false."
        )
