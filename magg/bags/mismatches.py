"""Where zones and regions do not match: gaps between the zones, and slivers along the borders."""

import warnings
from collections.abc import Set

import numpy as np
import shapely

from ..arrays import Array
from ..errors import InputWarning, listed, refuse
from ..geometry.landscape import Landscape
from ..geometry.polygons import SLIVER
from ..geometry.zoning import Parcels, ZoneColumn

_THIN = 200  # a sliver's squared perimeter is over so many times its area: 50 times as long as wide
_WORTH_SAYING = 1e-6  # of a region


def covered_shares(landscape: Landscape, parcels: Parcels, unused: Set[str]) -> list[Array]:
    """The share of each region that lies in each zoning. Any mismatch is counted in a warning.

    The `unused` covariates are those of other targets, which need not cover these regions.
    """
    ids, areas, found = landscape.regions.index, shapely.area(parcels.shapes), []
    whole = np.bincount(parcels.owner, areas, len(ids))
    weights = landscape.weights if isinstance(landscape.weights, ZoneColumn) else None
    columns = [
        c for c in landscape.covariates if isinstance(c, ZoneColumn) and c.name not in unused
    ]
    for k, zoning in enumerate(landscape.zonings):
        gap, name = parcels.gap[:, k], zoning.name
        found.append(share := 1 - np.bincount(parcels.owner, areas * gap, len(ids)) / whole)
        outcomes = []
        if any(landscape.zoning_of(column) == k for column in columns):
            remedy = "Give zones that cover them, or drop them. Scattered shapes need a measure."
            refuse(ids, share < SLIVER, f"No zone of {name} covers these regions", remedy)
            outcomes.append("take the nearest zone's covariates")
        if weights and landscape.zoning_of(weights) == k:
            outcomes.append("have no weight")
        if outcomes and (short := np.flatnonzero(share < 1 - _WORTH_SAYING)).size:
            worst = (f"{ids[b]} ({share[b]:.2%})" for b in short[np.argsort(share[short])])
            message = (
                f"{name} leaves {np.isin(parcels.owner[gap], short).sum():,} gaps in "
                f"{len(short):,} regions; they {' and '.join(outcomes)}. Least covered: "
                f"{listed(worst, 3)}."
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        if outcomes and not zoning.follows_regions:
            _count_slivers(landscape, parcels, k, weights)
    return found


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
        own = landscape.zoning_of(weights)
        density = weights.values / landscape.zonings[own].on(landscape.grid).areas
        amounts, what = areas * density[parcels.zone[:, own]] * ~parcels.gap[:, own], "weight"
    whole = np.bincount(parcels.owner, amounts, len(ids)).clip(min=1e-300)
    share = np.bincount(parcels.owner, amounts * sliver, len(ids)) / whole
    if share.max() > _WORTH_SAYING:
        message = (
            f"In {zoning.name}, zones reach over the regions' borders in "
            f"{len(np.unique(pair[sliver])):,} slivers, which count by their area. They hold the "
            f"most {what} in {ids[share.argmax()]}: {share.max():.2%}. If that is too much, snap "
            "the borders together."
        )
        warnings.warn(message, InputWarning, stacklevel=5)
