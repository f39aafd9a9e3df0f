"""`interpolate`: from one set of polygons to another, in one call."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np

from .arrays import Array
from .columns import beside, numbers
from .defaults import default_model
from .errors import InputError, InputWarning, listed
from .evaluation.cautions import cautions
from .io import Covariate, read_bags
from .io.covariate import as_covariates, names_in
from .io.vectors import read_polygons
from .kinds import Count, Mean, Proportion, Total
from .kinds.base import tail_of
from .maps.zones import draw_zones
from .training import fit

_MANY = 1e6  # units in the average source, when an amount that is not whole is counted


class _Reading(NamedTuple):
    """How a variable is modelled."""

    kind: str
    unit: float = 1.0  # of the response that is fitted, in the variable's own
    minimum: float | None = None
    maximum: float | None = None

    @classmethod
    def of(cls, values: Array, extensive: bool) -> "_Reading":
        known = values[np.isfinite(values)]
        if not len(known) or known.min() < 0:
            return cls(Total.name if extensive else Mean.name)
        if not extensive and known.min() > 0 and known.max() < 1:
            return cls(Proportion.name)
        if not extensive:
            return cls(Mean.name, minimum=0, maximum=1 if known.max() <= 1 else None)
        return cls(Count.name, known.mean() / _MANY if (known % 1).any() else 1.0)


def interpolate(
    source: Any,
    target: Any,
    extensive_variables: str | Sequence[str] | None = None,
    intensive_variables: str | Sequence[str] | None = None,
    *,
    covariates: Any = (),
    weights: Any = None,
    allocate_total: bool = True,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Estimate columns of some polygons for other polygons, as tobler's `area_interpolate` does.

    Each variable gets a default model of its own, whose cautions are given as warnings. One that is
    never negative stays so, and an intensive one that lies from 0 to 1 stays there.

    Args:
        source: the polygons that have values, as a GeoDataFrame or a path, in any CRS.
        target: the polygons that want them, likewise.
        extensive_variables: columns that add up, such as people. Their sums are kept.
            Default: none.
        intensive_variables: columns that are averages, such as a rate. Their means are kept.
            Default: none.
        covariates: what may explain them: names of columns of `target`, or as in `read_bags`.
        weights: who or what is counted or averaged over, likewise. Default: area.
        allocate_total: whether all of a source's amount goes to the targets, even where they cover
            only a part of it. If not, that part gets its share.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.

    Returns:
        The target's rows and columns. Each variable `v` adds `v`, `v_sd`, `v_lower` and `v_upper`,
        which are NaN outside the sources. A column that has such a name gets `_input` added.

    Examples:
        >>> import magg
        >>> rng, truth = np.random.default_rng(0), np.tile(np.arange(20.0), (20, 1))
        >>> source, target = (magg.simulate.regions(truth, count, rng) for count in (20, 5))
        >>> found = magg.interpolate(source, target[["geometry"]], intensive_variables="mean")
        >>> (found["mean"] - target["mean"]).abs().max() < 0.3
        True
    """
    tail_of(level)
    source, target = read_polygons(source, "the source"), read_polygons(target, "the target")
    amounts, averages = names_in(extensive_variables), names_in(intensive_variables)
    if not (amounts or averages):
        raise InputError("There is nothing to interpolate. Name extensive or intensive variables.")
    if both := [name for name in amounts if name in averages]:
        raise InputError(f"{listed(both)} is named as extensive and as intensive. Keep one.")
    values = {name: numbers(source, name, "the source") for name in (*amounts, *averages)}
    covariates = [_of_target(one, target) for one in as_covariates(covariates)]
    weights = None if weights is None else _of_target(as_covariates([weights])[0], target)
    found, ids = {}, source.index.to_flat_index() if source.index.is_unique else None
    for name, y in values.items():
        kind, unit, minimum, maximum = _Reading.of(y, name in amounts)
        regions = gpd.GeoDataFrame({name: y / unit}, ids, geometry=source.geometry.array)
        options: Any = {"kind": kind, "weights": weights, "minimum": minimum, "maximum": maximum}
        bags = read_bags(regions, covariates, response=name, **options)
        bags.check_informative()
        history = fit(model := default_model(bags), bags, progress=False, seed=seed)
        for caution in cautions(model, bags, history):
            warnings.warn(caution, InputWarning, stacklevel=2)
        drawn = draw_zones(model, bags, target, draws, True, seed, allocate=allocate_total)
        summary = drawn.summary(level)
        found[name] = unit * summary["mean"]
        found |= {f"{name}_{part}": unit * summary[part] for part in ("sd", "lower", "upper")}
    return beside(target, found)


def _of_target(covariate: Covariate, target: gpd.GeoDataFrame) -> Covariate:
    """A column's name stands for that column, and shapes are measured on the target's polygons."""
    if isinstance(covariate.source, str) and covariate.source in target.columns:
        return replace(covariate, source=target, columns=covariate.source)
    return (
        replace(covariate, on=target) if covariate.measure and covariate.on is None else covariate
    )
