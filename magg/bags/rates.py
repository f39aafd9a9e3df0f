"""Which targets have a rate, and the thresholds that are asked of each."""

from ..errors import InputError, listed
from ..kinds import KINDS
from .data import BagData
from .knowledge import Limit, numbers_by_target


def has_rates(bags: BagData) -> bool:
    """Whether the bags of one target are amounts with weights. A part has a share instead."""
    first = bags[bags.by_target_and_time()[0][:1]].landscape
    kind = KINDS[bags.kind]
    return kind.extensive and not kind.composed and bool(first and first.weights is not None)


def thresholds_by_target(
    bags: BagData, threshold: Limit, rate_threshold: Limit
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each target's threshold, and that of its rate, where it has them."""
    kinds = {name: bags.kinds[name] for name in bags.by_target()}
    rated = [name for name, rows in bags.by_target().items() if has_rates(bags[rows[:1]])]
    of_rates = numbers_by_target(rate_threshold, "rate_threshold", kinds, rated)
    if strays := [name for name in of_rates if name not in rated]:
        raise InputError(
            f"rate_threshold is for counts and totals with weights, and {listed(strays)} has no "
            "rate. Give weights, or use threshold."
        )
    return numbers_by_target(threshold, "threshold", kinds, [*kinds]), of_rates
