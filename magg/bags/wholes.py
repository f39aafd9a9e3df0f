"""The whole of a composition: its weights, or else a count that is mapped too."""

from dataclasses import replace

import numpy as np

from ..kinds import Count
from ..tabular.rows import Array
from .data import BagData
from .parts import TOTAL, adds_up_to, is_composition, part_ends, part_rows
from .stacking import unstacked
from .subgroups import is_subgroup


def weights_are_whole(bags: BagData) -> bool:
    """Whether the parts add up to the weights in every region that is observed."""
    first = part_rows(bags)[:, 0]
    if bags.trials is None or not bags.is_weighted or False in bags.knowledge.subgroups.values():
        return False
    wholes = np.broadcast_to(bags.trials[first, None], (2, len(first), 1))
    return bool(adds_up_to(wholes, bags.exposure[first])[bags.is_observed[first]].all())


def whole_of(bags: BagData) -> BagData:
    """Return the bags of the whole, as a count. Those of one part are enough to predict it."""
    rows = part_rows(bags) if len(bags.by_target()) > 1 else np.arange(len(bags))[:, None]
    first = bags[rows[:, 0]]
    y = np.full(len(first), np.nan) if first.trials is None else first.trials
    ranges = errors = None
    # A whole that was given is a whole number, and a sum of expected counts is not.
    hidden = bags.is_suppressed[rows].any(axis=1) & (y % 1 > 0)
    if hidden.any() and bags.standard_error is not None and rows.shape[1] > 1:
        ranges = np.where(hidden, part_ends(bags).sum(axis=2), np.nan).T
        errors = hidden * np.sqrt(np.sum(bags.standard_error[rows] ** 2, axis=1))
    flags = bags.knowledge.subgroups.values()
    stated = {TOTAL: all(flags)} if flags else {}
    return replace(
        unstacked(first),
        response=TOTAL,
        kind=Count.name,
        y=y,
        trials=None,
        standard_error=errors,
        ranges=ranges,
        knowledge=replace(bags.knowledge, targets={}, subgroups=stated),
    )


def describe_wholes(bags: BagData) -> list[str]:
    """Say what is taken for the whole of a composition, and which counts are subgroups."""
    lines, counts = [], [*bags.each_target()]
    if is_composition(bags) and weights_are_whole(bags):
        return ["the parts add up to the weights, and do so in every cell and zone"]
    if is_composition(bags):
        counts = [whole_of(bags)]
        lines += [f"the parts' {TOTAL} is not the weights, and is mapped too"]
    return lines + [
        f"{one.response} is taken for a subgroup of the weights, and never exceeds them (if it "
        "can, give subgroup = false)"
        for one in counts
        if is_subgroup(one)
    ]


def mapped_together(bags: BagData) -> list[Array]:
    """Return the positions of the bags of each map: one band, or all the parts at one time.

    Those of a composition come part after part, with the regions in the same order.
    """
    if not is_composition(bags):
        return bags.by_target_and_time()
    rows = part_rows(bags)
    return [rows[some].T.ravel() for some in bags[rows[:, 0]].by_target_and_time()]
