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
from ..geometry.raster import Raster
from ..geometry.zoning import ZoneColumn
from . import stacking
from .cutting import cut_bags
from .data import BagData
from .geography import Geography
from .joining import concatenate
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
    return stacking.stack([_with_all_covariates(bags, targets, known, plane) for bags in targets])


def _knowledge(targets: Sequence[BagData]) -> Knowledge:
    """Join the targets' knowledge, noting which targets have each column that not all have."""
    users, every = dict[str, set[str]](), {bags.response for bags in targets}
    for bags in targets:
        for column in bags.geography.landscapes[0].columns if bags.geography.landscapes else ():
            users.setdefault(column, set()).update(
                bags.knowledge.targets.get(column, [bags.response])
            )
    some = {column: tuple(sorted(names)) for column, names in users.items() if names != every}
    return replace(reduce(or_, (bags.knowledge for bags in targets)), targets=some)


def _with_all_covariates(
    bags: BagData, targets: Sequence[BagData], known: Knowledge, plane: str | None
) -> BagData:
    """The bags cut again, if they lack others' covariates or lie on another plane."""
    if plane is None or not all(part.geography.landscapes for part in targets):
        return on_plane(bags, plane)
    parts, crs = [], crs_of(plane)
    for part in (bags[rows] for rows in bags.by_target_and_time()) if bags.time else [bags]:
        landscape = part.landscape
        assert landscape is not None
        covariates = _all_covariates(landscape, targets)
        if covariates != landscape.covariates or not same_crs(landscape.plane, crs):
            regions = landscape.regions.loc[part.ids]
            wider = replace(landscape, regions=regions, covariates=covariates, plane=crs, labels=())
            knowledge = replace(known, excluded=landscape.excluded)
            wider = replace(wider, fine_grid=fine_grid(wider))
            again = cut_bags(wider, knowledge, known.unused_by(part.response))
            if part.time:
                again = stacking.with_time(again, part.time, landscape.labels[0])
            kept = ("layers", "overlay", "exposure", "geography", "categorical")
            part = replace(part, **{name: getattr(again, name) for name in kept})
        parts.append(
            replace(part, geography=Geography((part.landscape or landscape,)), knowledge=known)
        )
    return concatenate(parts) if len(parts) > 1 else parts[0]


def _all_covariates(
    landscape: Landscape, targets: Sequence[BagData]
) -> tuple[Raster | ZoneColumn, ...]:
    """Return a landscape's covariates, with the other targets' at the nearest time."""

    def apart(other: Landscape) -> float:
        return sum(abs(a - b) for a, b in zip(other.labels, landscape.labels, strict=False))

    by_name: dict[str, Any] = {}
    for other in (*(min(bags.geography.landscapes, key=apart) for bags in targets), landscape):
        for one in other.covariates:
            first = by_name.setdefault(one.name, one)
            if (first.columns, first.categorical) != (one.columns, one.categorical):
                raise InputError(
                    f"The targets' covariates called {one.name!r} differ: {listed(first.columns)} "
                    f"and {listed(one.columns)}, or only one is categorical. Name them apart."
                )
    return tuple((by_name | {one.name: one for one in landscape.covariates}).values())
