"""Ground where a covariate or the weights have no data: what is refused, and what is said."""

import warnings
from collections.abc import Set
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import Caution, InputError, InputWarning, listed
from ..geometry.polygons import SLIVER
from ..tabular.rows import Array

EMPTY, NEAREST = "empty", "nearest"  # what a user may say of the gaps in weights; in a covariate
_RIM = 1.5  # pixels from the data, within which a pixel that a border crosses is no hole
_OF_THE_MAP = 0.005  # holes in weights are refused beyond this share, or a `SLIVER` of one region
_OF_A_REGION = 0.001  # and beyond this they are a caution
_FILLED_MAP, _FILLED_REGION = 0.02, 0.25  # shares beyond which a covariate's are a caution


def is_hole(away: Array, share: Array) -> Array:
    """Whether pixels lie in a hole, by their distance from the data and their share in a region.

    A raster that was clipped to the regions lacks some pixels on their rim, and those are none.
    """
    return (away > _RIM) | ((away > 0) & (share > 0.999))


class Gaps(NamedTuple):
    """The ground on which one covariate, or the weights, has no data."""

    found: str  # in words, with no full stop
    covered: Array  # [B]: the share of each region that has data
    holes: Array  # [B]: that which lies in holes


class GapRules(NamedTuple):
    """What is known of a job, by which its gaps are judged."""

    filled: Set[str]  # the covariates whose gaps are to take the nearest value
    empty: bool  # whether gaps in the weights are empty ground
    amounts: bool  # whether a count or a total is mapped, which is 0 where nothing weighs
    weighted: bool  # whether some ground may have no weight, and so need no covariates

    def judge_weights(self, gaps: Gaps, areas: pd.Series) -> None:
        """Refuse the gaps in the weights, or warn of them. `areas` are the regions', by id."""
        if self.empty:
            return
        holes = np.where(gaps.covered < 0.5, 1 - gaps.covered, gaps.holes)
        least = _least_covered(gaps, areas.index, holes > _OF_A_REGION)
        say = f'If nothing is there, give the weights gaps = "{EMPTY}".'
        large = holes.max() > SLIVER or np.average(holes, weights=areas) > _OF_THE_MAP
        if self.amounts and large:
            raise InputError(
                f"{gaps.found}, which would be mapped as a certain 0. {least} {say} If not, give "
                "weights that cover the regions: a tile or some rows may be missing."
            )
        finding = f"{gaps.found}; they have no weight. {least}"
        doubtful = holes.max() > (_OF_A_REGION if self.amounts else SLIVER)
        message = Caution(finding, f"{say} If not, fill them.") if doubtful else finding
        warnings.warn(message, InputWarning, stacklevel=1)

    def judge_covariate(self, name: str, gaps: Gaps, areas: pd.Series) -> None:
        if name in self.filled:
            return
        least, share = _least_covered(gaps, areas.index), np.average(gaps.holes, weights=areas)
        say = f'If that will do, give it gaps = "{NEAREST}". If not, fill them or leave it out.'
        if share > 0.5 and not self.weighted:
            raise InputError(
                f"{gaps.found}: {share:.0%} of the ground, which would take the nearest value. "
                f"{least} {say}"
            )
        finding = f"{gaps.found}; they take the nearest value. {least}"
        doubtful = share > _FILLED_MAP or gaps.holes.max() > _FILLED_REGION
        warnings.warn(Caution(finding, say) if doubtful else finding, InputWarning, stacklevel=1)


def _least_covered(gaps: Gaps, ids: pd.Index, named: Array | bool = False) -> str:
    """Name the three least covered regions, and any others that are `named` or have no data."""
    order = np.argsort(gaps.covered, kind="stable")
    wanted = (named | (gaps.covered <= 0))[order] | (np.arange(len(order)) < 3)
    worst = (f"{ids[b]} ({gaps.covered[b]:.1%})" for b in order[wanted] if gaps.covered[b] < 1)
    return f"Least covered: {listed(worst)}."
