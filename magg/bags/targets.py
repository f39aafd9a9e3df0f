"""`stack`: bags that were read apart, as the targets of one model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

from ..errors import InputError, listed
from ..geometry.crs import crs_of, same_crs
from ..geometry.landscape import Landscape
from ..geometry.output_grid import fine_grid
from . import stacking
from .cutting import cut_bags
from .data import BagData
from .geography import Geography
from .knowledge import Knowledge
from .layout import on_plane


def stack(*parts: BagData) -> BagData:
    """Join several responses, the *targets*, so that one model learns from them all.

    Each keeps its own regions and kind. Bags from `read_bags` may each have their own covariates,
    which then act on that target alone; covariates of one name are taken to be the same. Other bags
    need the same columns, in the same order.

    Args:
        *parts: bags whose responses have different names.

    Returns:
        All the bags, with a last column, `target`, that says which response each is of.

    Examples:
        >>> import magg
        >>> wheat = magg.BagData.from_arrays([[1.0], [5.0]], [2.1, 4.8], response="wheat")
        >>> pests = magg.BagData.from_arrays([[2.0]], [30], response="pests", kind="count")
        >>> magg.stack(wheat, pests)
        BagData(3 bags, mean 'wheat', count 'pests'; x: 3 pixels)
    """
    if not parts:
        raise InputError("There is nothing to stack. Give some bags.")
    targets = [stacking.unstacked(b[rows]) for b in parts for rows in b.by_target().values()]
    known, plane = _knowledge(targets), parts[0].plane
    return stacking.stack([_matched(bags, targets, known, plane) for bags in targets])


def _knowledge(targets: Sequence[BagData]) -> Knowledge:
    """All that is known, with the targets of each column that not all of them have."""
    users, every = dict[str, set[str]](), {bags.response for bags in targets}
    for bags in targets:
        for column in bags.geography.landscapes[0].columns if bags.geography.landscapes else ():
            users.setdefault(column, set()).update(
                bags.knowledge.targets.get(column, [bags.response])
            )
    some = {column: tuple(sorted(own)) for column, own in users.items() if own != every}
    return replace(reduce(or_, (bags.knowledge for bags in targets)), targets=some)


def _matched(
    bags: BagData, targets: Sequence[BagData], known: Knowledge, plane: str | None
) -> BagData:
    """The bags cut again, if they lack others' covariates or lie on another plane."""
    if plane is None or not all(own.geography.landscapes for own in targets):
        return on_plane(bags, plane)
    parts, crs = [], crs_of(plane)
    for own in (bags[rows] for rows in bags.by_target_and_time()) if bags.time else [bags]:
        ground = own.landscape
        assert ground is not None
        covariates = _all_covariates(ground, targets)
        if covariates != ground.covariates or not same_crs(ground.plane, crs):
            regions = ground.regions.loc[own.ids]
            wider = replace(ground, regions=regions, covariates=covariates, plane=crs, labels=())
            told = replace(known, excluded=ground.excluded)
            wider = replace(wider, fine_grid=fine_grid(wider))
            again = cut_bags(wider, told, known.unused_by(own.response))
            if own.time:
                again = stacking.with_time(again, own.time, ground.labels[0])
            kept = ("layers", "overlay", "exposure", "geography", "categorical")
            own = replace(own, **{name: getattr(again, name) for name in kept})
        parts.append(replace(own, geography=Geography((own.landscape or ground,)), knowledge=known))
    return stacking.concatenate(parts) if len(parts) > 1 else parts[0]


def _all_covariates(ground: Landscape, targets: Sequence[BagData]) -> tuple[Any, ...]:
    """Its own, and the other targets' at the nearest time; in the order in which they come."""

    def apart(other: Landscape) -> float:
        return sum(abs(a - b) for a, b in zip(other.labels, ground.labels, strict=False))

    found: dict[str, Any] = {}
    for other in (*(min(bags.geography.landscapes, key=apart) for bags in targets), ground):
        for one in other.covariates:
            first = found.setdefault(one.name, one)
            if (first.columns, first.categorical) != (one.columns, one.categorical):
                raise InputError(
                    f"The targets' covariates called {one.name!r} differ: {listed(first.columns)} "
                    f"and {listed(one.columns)}, or only one is categorical. Name them apart."
                )
    return tuple((found | {one.name: one for one in ground.covariates}).values())
