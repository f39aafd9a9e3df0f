"""Observed values as a model takes them: shares from percentages, and counts from their ranges."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ..errors import InputError, refuse
from ..kinds import KINDS
from ..kinds.base import Observed
from ..kinds.proportion import EXACT_TRIALS, PERCENTAGES, SHARES, as_shares
from ..kinds.ranges import expected_in_ranges
from ..tabular.rows import Array

GivenAs: TypeAlias = str | Mapping[str, str | None] | None  # for all sources, or by source


class Evidence(Observed, Protocol):
    """A `BagData` of one target, with its sources."""

    def by_source(self) -> dict[str, Array]: ...


_Bags = TypeVar("_Bags", bound=Evidence)


def as_modelled(bags: Evidence, given_as: GivenAs) -> dict[str, Any]:
    """Return the `y`, `trials` and `standard_error` to model. Each source is read by itself."""
    _check_ranges(bags)
    y, trials = bags.y.copy(), None if bags.trials is None else bags.trials.copy()
    noisy = bags.standard_error is not None or bags.is_suppressed.any()
    errors = np.zeros(len(y)) if bags.standard_error is None else bags.standard_error.copy()
    if (
        trials is None
        and len(bags.by_source()) > 1
        and KINDS[bags.kind].precision_column == "trials"
    ):
        trials = np.full(len(y), np.nan)  # since one source may have outcomes, and another shares
    for name, rows in bags.by_source().items():
        untried = trials is None or (bool(name) and np.isnan(trials[rows]).all())
        own_trials = None if trials is None or untried else trials[rows]
        about = {"response": bags.response, "kind": bags.kind, "ids": bags.ids[rows]}
        source: Any = SimpleNamespace(**about, y=y[rows], trials=own_trials)
        stated = given_as.get(name) if isinstance(given_as, Mapping) else given_as
        y[rows], whole = _converted(source, stated)
        errors[rows] /= whole
        if trials is not None and untried:  # as outcomes of 0 and 1, or as exact shares
            outcomes = np.isin(np.nan_to_num(y[rows]), (0, 1)).all() and not errors[rows].any()
            trials[rows] = 1 if outcomes else EXACT_TRIALS
        if bags.ranges is not None and len(hidden := rows[bags.is_suppressed[rows]]):
            y[hidden], variance = expected_in_ranges(
                y[rows], bags.exposure[rows], bags.ranges[rows]
            )
            errors[hidden] = np.sqrt(variance)
    return {"y": y, "trials": trials, "standard_error": errors if noisy else None}


def without_range_errors(bags: _Bags) -> _Bags:
    """Return the bags less the errors that stand for ranges. A prediction is of the real count."""
    if bags.ranges is None or bags.standard_error is None:
        return bags
    errors = np.where(bags.is_suppressed, 0, bags.standard_error)
    return replace(bags, standard_error=errors)  # type: ignore[type-var]


def _converted(source: Observed, given_as: str | None) -> tuple[Array, Array | float]:
    """Return a source's responses as they are modelled, and what they were divided by."""
    kind = KINDS[source.kind]
    if given_as is not None and (kind.precision_column != "trials" or kind.discrete):
        raise InputError(f"given_as is for a proportion, and this is a {source.kind}. Remove it.")
    y = kind.responses(source) if given_as is None else as_shares(source, given_as)
    if given_as == PERCENTAGES:
        return y, 100
    if given_as == SHARES or y is source.y or source.trials is None:
        return y, 1
    return y, np.where(source.trials > 0, source.trials, 1)


def _check_ranges(bags: Evidence) -> None:
    if bags.ranges is None:
        return
    if bags.ranges.shape != (len(bags.ids), 2) or not KINDS[bags.kind].discrete:
        raise InputError("ranges are for counts. Give the least and the most of each bag, or NaN.")
    (least, most), given = bags.ranges.T, ~np.isnan(bags.ranges).all(axis=1)
    whole = (bags.ranges == np.round(bags.ranges)).all(axis=1) & np.isfinite(least)
    fault = f"The range of {bags.response!r} holds no count in"
    unfit = given & ~(whole & (least >= 0) & (least <= most))
    refuse(bags.ids, unfit, fault, "Give two whole numbers from 0, the least first.")
    fault = f"{bags.response!r} has both a value and a range in"
    refuse(bags.ids, given & ~np.isnan(bags.y), fault, "Leave one of them empty.")
