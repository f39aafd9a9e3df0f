"""`score`: how near a result comes to a fine truth, beside the flat map."""

import warnings
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..errors import Caution, InputError, InputWarning
from ..io.truths import truths_for
from ..kinds import KINDS, Kind
from ..kinds.base import tail_probability
from ..maps.flat import flat_map
from .pairing import paired

MAP, FLAT = "map", "flat map"
_LEAST_INSIDE = 0.5, 0.99  # of a unit that is scored: an average, and an amount


def score(
    result: Any,
    truth: Any,
    bags: BagData,
    *,
    column: str | None = None,
    target: str | None = None,
    time: float | str | datetime | None = None,
    level: float = 0.95,
    **drawing: Any,
) -> pd.DataFrame:
    """Score a result against a fine truth, beside the flat map: an accuracy fit to be published.

    The flat map spreads each region's value evenly over its weight. Cells or zones are left out if
    they lie outside the observed regions, or are such regions themselves. Where the result and the
    truth have different units, the finer is added up or averaged by area, and limits are scored
    only if that is the truth. So give the model, where you have it.

    Args:
        result: a fitted model, which is mapped on the truth's own units; maps or zones from magg;
            the folder of a run; or a raster, or zones with a column `mean`, from any other method.
        truth: a raster in any form; or polygons or points, as a path or a GeoDataFrame.
        bags: from `read_bags`: those that were mapped.
        column: the truth's column, variable or band. Default: the response's, or the only band.
        target: which is scored. Default: the only one.
        time: likewise. Default: the only one, or all those that a raster of the truth has.
        level: that of the result's intervals.
        **drawing: for a model: `draws`, `seed` and `conserve`, as in `disaggregate`.

    Returns:
        A row for the map and one for the flat map. `units` counts what was scored. `rmse`, `mae`
        and `bias` are in the response's units, and `error_ratio` is the MAE over the flat map's.
        Counts have `misplaced`, half the absolute error over the total. Limits have `coverage`,
        and `interval_score`: their width, plus any miss over the probability of one tail.

    Examples:
        >>> import magg
        >>> districts, cover, _, people = magg.simulate.country()
        >>> bags = magg.read_bags(districts, cover, response="people", kind="count")
        >>> magg.score(0.9 * people, people, bags)["misplaced"].round(2).tolist()
        [0.05, 0.47]
    """
    tail, tables = tail_probability(level), []
    for band, when, known in truths_for(bags, truth, column, target, time):
        kind = KINDS[band.kind]
        units, table = paired(result, known, band, when, level, drawing, bags)
        flat = flat_map(band, units)
        kept = (flat.coverage >= _LEAST_INSIDE[kind.extensive]) & ~flat.is_given
        tables.append(table.assign(flat=flat.values)[kept].dropna(subset=["truth", "mean", "flat"]))
    table = pd.concat(tables)
    if table.empty:
        raise InputError(
            "No cell or zone of the truth can be scored: each lies outside the observed regions, "
            "or is one of them. Check its CRS, and that it is finer than they are."
        )
    scores = pd.DataFrame(
        [_errors(table[name], table["truth"], kind) for name in ("mean", "flat")], [MAP, FLAT]
    )
    scores["error_ratio"] = scores["mae"] / scores["mae"][FLAT]
    if "lower" in table and table["lower"].notna().all():
        missed = (table["lower"] - table["truth"]).clip(lower=0)
        missed += (table["truth"] - table["upper"]).clip(lower=0)
        scores.loc[MAP, "coverage"] = np.mean(missed <= 1e-6 * table["truth"].abs())
        scores.loc[MAP, "interval_score"] = np.mean(table["upper"] - table["lower"] + missed / tail)
    _warn_of_other_units(scores, table, band.response)
    return scores.rename_axis("method")


def _errors(estimate: pd.Series, truth: pd.Series, kind: Kind) -> dict[str, float]:
    miss = estimate - truth
    errors = {"units": len(miss), "rmse": np.mean(miss**2) ** 0.5, "mae": miss.abs().mean()}
    errors["bias"] = miss.mean()
    return errors | ({"misplaced": miss.abs().sum() / 2 / truth.sum()} if kind.discrete else {})


def _warn_of_other_units(scores: pd.DataFrame, table: pd.DataFrame, name: str) -> None:
    """Warn if the flat map's error is nearly all one offset, since the regions then disagree."""
    if len(table) > 30 and abs(scores["bias"][FLAT]) > 0.95 * scores["mae"][FLAT] > 0:
        finding = (
            f"The truth of {name} averages {table['truth'].mean():,.4g} where the regions give "
            f"{table['flat'].mean():,.4g}, so the scores mostly measure that difference."
        )
        warnings.warn(Caution(finding, "Check its units and its date."), InputWarning, stacklevel=3)
