"""Where zones and regions do not match: gaps between the zones, and slivers along the borders."""

import warnings
from collections.abc import Set

import numpy as np
import pandas as pd
import shapely

from ..errors import Caution, InputWarning, listed, refuse
from ..geometry.landscape import Landscape
from ..geometry.polygons import SLIVER
from ..geometry.zoning import Parcels, ZoneColumn
from ..tabular.rows import Array
from .gaps import GapRules, Gaps

_THIN = 200  # a sliver's squared perimeter is over so many times its area: 50 times as long as wide
_WORTH_SAYING = 1e-6  # of a region


def covered_shares(
    landscape: Landscape, parcels: Parcels, unused: Set[str], rules: GapRules | None
) -> list[Array]:
    """The share of each region that lies in each zoning. Any mismatch is judged by the `rules`.

    The `unused` covariates are those of other targets, which need not cover these regions.
    """
    ids, areas, shares = landscape.regions.index, shapely.area(parcels.shapes), []
    whole = np.bincount(parcels.owner, areas, len(ids))
    weights = landscape.zone_weights
    columns = [c for c in landscape.zone_columns if c is not weights and c.name not in unused]
    for k, zoning in enumerate(landscape.zonings):
        shares.append(1 - np.bincount(parcels.owner, areas * parcels.gap[:, k], len(ids)) / whole)
        users = [c for c in (*columns, weights) if c and landscape.zoning_of(c) == k]
        if any(column is not weights for column in users):
            remedy = "Give zones that cover them, or drop them. Scattered shapes need a measure."
            fault = f"No zone of {zoning.name} covers these regions"
            refuse(ids, shares[k] < SLIVER, fault, remedy)
        if not rules:
            continue
        for column in users:
            gaps = _gaps_of(column, landscape, parcels, areas)
            if gaps and column is weights:
                rules.judge_weights(gaps, pd.Series(whole, ids))
            elif gaps:
                rules.judge_covariate(column.name, gaps, pd.Series(whole, ids))
        if users and not zoning.follows_regions:
            _count_slivers(landscape, parcels, k, weights)
    return shares


def _gaps_of(
    column: ZoneColumn, landscape: Landscape, parcels: Parcels, areas: Array
) -> Gaps | None:
    """The ground between its zones, and any whose cell is empty. `areas` are the parcels'."""
    k, count = landscape.zoning_of(column), len(landscape.regions)
    between, zone = parcels.gap[:, k], parcels.zone[:, k]

    def share(parts: Array) -> Array:
        return np.bincount(parcels.owner, areas * parts, count) / np.bincount(parcels.owner, areas)

    empty = ~between & np.isin(zone, [*column.empty])
    short = share(between | empty) > _WORTH_SAYING
    if not short.any():
        return None
    findings, name = [], column.zoning.name
    if gaps := np.sum(between & short[parcels.owner]):
        findings.append(f"{name} leaves {gaps:,} gaps in {short.sum():,} regions")
    zones = np.unique(zone[empty])
    if len(zones):
        rows = listed(column.empty[number] for number in zones)
        findings.append(f"{column.name!r} of {name} is empty in {len(zones):,} zones ({rows})")
    # A thin gap is of borders that were drawn apart. And the smallest zone may weigh the most.
    holes = share(empty | (between & (shapely.length(parcels.shapes) ** 2 <= _THIN * areas)))
    if column is landscape.weights:
        mostly_inside = areas > 0.5 * column.zoning.on(landscape.grid).areas[zone]
        holes[parcels.owner[empty & mostly_inside]] = 1
    return Gaps(", and ".join(findings), 1 - share(between | empty), holes)


def _count_slivers(
    landscape: Landscape, parcels: Parcels, k: int, weights: ZoneColumn | None
) -> None:
    zoning, ids = landscape.zonings[k], landscape.regions.index
    areas, zones = shapely.area(parcels.shapes), zoning.on(landscape.grid).areas
    pair = np.unique(parcels.owner * len(zones) + parcels.zone[:, k], return_inverse=True)[1]
    inside = ~parcels.gap[:, k]
    slight = inside & (np.bincount(pair, areas * inside)[pair] < SLIVER * zones[parcels.zone[:, k]])
    sliver = slight & (shapely.length(parcels.shapes) ** 2 > _THIN * areas)
    amounts, what = areas, "area"
    if weights:
        weighing = landscape.zoning_of(weights)
        density = weights.values / landscape.zonings[weighing].on(landscape.grid).areas
        amounts = areas * density[parcels.zone[:, weighing]] * ~parcels.gap[:, weighing]
        what = "weight"
    whole = np.bincount(parcels.owner, amounts, len(ids)).clip(min=1e-300)
    share = np.bincount(parcels.owner, amounts * sliver, len(ids)) / whole
    if share.max() > _WORTH_SAYING:
        finding = (
            f"In {zoning.name}, zones reach over the regions' borders in "
            f"{len(np.unique(pair[sliver])):,} slivers, which count by their area. They hold the "
            f"most {what} in {ids[share.argmax()]}: {share.max():.2%}."
        )
        remedy = "If that is too much, snap the borders together."
        message = Caution(finding, remedy) if share.max() > SLIVER else f"{finding} {remedy}"
        warnings.warn(message, InputWarning, stacklevel=5)
