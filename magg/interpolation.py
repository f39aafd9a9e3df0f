"""`interpolate`: from one set of polygons to another, in one call."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from .bags.data import BagData
from .bags.knowledge import Flag, Limit
from .bags.schema import Response
from .bags.subgroups import is_subgroup
from .bags.support import check_informative
from .defaults import default_model
from .errors import Caution, InputError, InputWarning, listed
from .evaluation.cautions import cautions
from .geometry.polygons import SLIVER, valid
from .geometry.projection import plane_of, reproject
from .io import Covariate, read_bags
from .io.covariate import as_covariates, names_in
from .io.numerals import cleaned
from .io.paths import FilePath, is_path, label
from .io.ranges import with_ranges
from .io.spreadsheets import NO_OPTIONS
from .io.vectors import read_polygons
from .kinds import KINDS, Composition, Count, Mean, Proportion, Total
from .kinds.base import tail_probability
from .maps.bands import band_name
from .maps.parts.zones import part_columns
from .maps.zones import draw_zones, zone_shapes
from .protocols import Model
from .tabular.columns import beside, numbers
from .tabular.rows import Array
from .training import fit

_FEWEST_UNITS = 100  # in the average source, when an amount that is not whole is counted
_PERCENT = 100
_MISSING = ("unknown", "predict", "zero")


class _Reading(NamedTuple):
    """How a variable is modelled."""

    kind: str
    unit: float = 1.0  # of the response that is fitted, in the variable's own
    minimum: float | None = None
    maximum: float | None = None
    guessed_maximum: bool = False


def _reading(name: str, values: Array, extensive: bool, stated: dict[str, Any]) -> _Reading:
    """What the user has `stated` of its kind, minimum and maximum; and the rest from its values."""
    known, kind = values[np.isfinite(values)], stated["kind"]
    if not len(known):
        raise InputError(f"{name!r} is empty in every source. Give it values.")
    if kind is not None:
        if KINDS[kind].extensive != extensive:
            wanted = "extensive" if KINDS[kind].extensive else "intensive"
            raise InputError(f"{name!r} is a {kind}. Name it among the {wanted}_variables.")
        if KINDS[kind].precision_column == "trials" and not extensive:  # its maximum is the whole
            return _Reading(kind, stated["maximum"] or (_PERCENT if known.max() > 1 else 1.0))
        return _Reading(kind, 1.0, stated["minimum"], stated["maximum"])
    below, signed = np.unique(known[known < 0]), Total.name if extensive else Mean.name
    if len(below) == 1 and not below[0] % 1 and stated["minimum"] is None:
        raise InputError(
            f"{name!r} holds {below[0]:g}, and no other negative value. If that marks a missing "
            f'one, make it NaN. If it is real, give kind="{signed}".'
        )
    if stated["minimum"] or stated["maximum"] is not None or len(below):
        least = 0 if stated["minimum"] is None and not len(below) else stated["minimum"]
        return _Reading(signed, 1.0, least, stated["maximum"])
    if extensive:
        whole = np.allclose(known, known.round(), rtol=1e-5, atol=0)
        return _Reading(Count.name, 1.0 if whole else min(known.mean() / _FEWEST_UNITS, 1.0))
    if known.min() > 0 and known.max() < 1:
        return _Reading(Proportion.name, guessed_maximum=True)
    most = next((most for most in (1, _PERCENT) if known.max() <= most * (1 + 1e-9)), None)
    return _Reading(Mean.name, 1.0, 0, most and max(most, known.max()), most is not None)


def interpolate(
    source: FilePath | gpd.GeoDataFrame,
    target: FilePath | gpd.GeoDataFrame,
    extensive_variables: str | Sequence[str] | None = None,
    intensive_variables: str | Sequence[str] | None = None,
    *,
    covariates: Any = (),
    weights: Any = None,
    allocate_total: bool = True,
    level: float = 0.95,
    draws: int = 200,
    seed: int = 0,
    kind: str | Mapping[str, str] | None = None,
    minimum: Limit = None,
    maximum: Limit = None,
    missing: Literal["unknown", "predict", "zero"] = "unknown",
    subgroup: Flag = None,
    whole_numbers: bool = False,
) -> gpd.GeoDataFrame:
    """Estimate columns of some polygons for other polygons, as tobler's `area_interpolate` does.

    Each variable gets a default model of its own, whose cautions are given as warnings. Unless you
    say otherwise, one that is never negative stays so, and an intensive one that lies from 0 to 1,
    or from 0 to 100, stays there.

    Args:
        source: the polygons that have values, as a GeoDataFrame or a path, in any CRS.
        target: the polygons that want them, likewise.
        extensive_variables: columns that add up, such as people. Their sums are kept, and a
            cell such as <5 is a count in that range. Default: none.
        intensive_variables: columns that are averages, such as a rate. Their means are kept.
            Default: none.
        covariates: what may explain them: names of columns of `target`, or else of `source`; or as
            in `read_bags`.
        weights: who or what is counted or averaged over, likewise. Default: area.
        allocate_total: whether all of a source's amount goes to the targets, even where they cover
            only a part of it. If not, that part gets its share. So it does in any case where they
            only graze the source: they cover under a tenth of it, and none lies mostly in it.
            A subgroup never gets more than their people.
        level: the probability that an interval holds the real value.
        draws: how many posterior draws are taken. An sd is then right to about 1 / sqrt(2 draws).
        seed: of the random numbers. The same seed gives the same result.
        kind: as in `read_bags`, or a dict of kinds by variable. A variable with a kind has no
            bounds but those that you give. A "proportion" may be in percent. Those that are a
            "composition" are mapped together, and also get shares. Default: its values tell.
        minimum: the least that an average can be, or 0 for an amount; or a dict of them by
            variable. Default: see above.
        maximum: the most, likewise. Default: see above.
        missing: what the amount of a source with no value is: "unknown", so that the targets that
            reach it get NaN; one to "predict", which adds to the total; or "zero". An average is
            always predicted there.
        subgroup: whether a count is of the weights' own people, and never exceeds them; or a dict
            of that by variable. Default: as in `read_bags`.
        whole_numbers: whether each count `v` also gets `v_whole`, which keeps the sources' sums.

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
    tail_probability(level)
    source, target = read_polygons(source, "the source"), read_polygons(target, "the target")
    amounts, averages = names_in(extensive_variables), names_in(intensive_variables)
    if not (amounts or averages):
        raise InputError("There is nothing to interpolate. Name extensive or intensive variables.")
    if both := [name for name in amounts if name in averages]:
        raise InputError(f"{listed(both)} is named as extensive and as intensive. Keep one.")
    if missing not in _MISSING:
        raise InputError(f"missing is {missing!r}. Use one of: {listed(_MISSING)}.")
    names = [*amounts, *averages]
    options_given = {"kind": kind, "minimum": minimum, "maximum": maximum}
    for key, given in (options_given | {"subgroup": subgroup}).items():
        if strays := set(given) - set(names) if isinstance(given, Mapping) else None:
            raise InputError(f"{key} names {listed(strays)}. Use any of: {listed(names)}.")
    counts = {name: Response(name, Count.name) for name in amounts}
    plain = with_ranges(source, [*counts.values()], "the source", NO_OPTIONS)
    plain, readings = cleaned(plain, names, "the source"), {}
    ranges = {
        name: ends for name, one in counts.items() if (ends := one.ranges_in(plain)) is not None
    }
    for name in names:
        stated = {key: _of(given, name) for key, given in options_given.items()}
        y = numbers(plain, name, "the source")
        is_count = name in ranges and stated["kind"] != Composition.name
        reading = _Reading(Count.name) if is_count else _reading(name, y, name in amounts, stated)
        readings[name] = y, reading
    covariates = [_resolved(one, source, target) for one in as_covariates(covariates)]
    weights = None if weights is None else _resolved(as_covariates([weights])[0], source, target)
    ids = source.index.to_flat_index() if source.index.is_unique else None
    columns, parts = {}, [name for name in names if KINDS[readings[name][1].kind].composed]

    def sources_of(some: list[str]) -> tuple[gpd.GeoDataFrame, Array]:
        values = {name: readings[name][0] for name in some}
        regions = gpd.GeoDataFrame(values, ids, geometry=source.geometry.array)
        for name in (name for name in some if name in ranges):
            regions[counts[name].range_columns] = ranges[name]
        return _with_missing(regions, some, target, missing if some[0] in amounts else None)

    if parts:
        regions, unknown = sources_of(parts)
        whole: dict[str, Any] = {"weights": weights, "subgroup": _of(subgroup, parts[0])}
        joint = read_bags(regions, covariates, response=parts, kind=Composition.name, **whole)
        wanted = zone_shapes(target), level, dict[str, float](), whole_numbers, draws, None, seed
        found = part_columns(_fitted(joint, seed), joint, *wanted, allocate=allocate_total)
        for band, values in found.items():
            if band[-1] != "coverage":
                columns[band_name(band).removesuffix("_mean")] = np.where(unknown, np.nan, values)
    for name in (name for name in names if name not in parts):
        (regions, unknown), reading = sources_of([name]), readings[name][1]
        options = {key: getattr(reading, key) for key in options_given}
        options |= {"covariates": covariates, "response": name, "weights": weights}
        is_count, bags = KINDS[reading.kind].discrete, None
        if is_count and (weights is not None or _of(subgroup, name)):
            bags = read_bags(regions, subgroup=_of(subgroup, name), **options)
            reading = reading._replace(unit=1.0) if is_subgroup(bags) else reading
        if bags is None or reading.unit != 1:
            scaled = regions.assign(**{name: regions[name] / reading.unit})
            bags = read_bags(scaled, subgroup=False if is_count else None, **options)
        model = _fitted(bags, seed)
        drawn = draw_zones(model, bags, target, draws, True, seed, allocate=allocate_total)
        summary = drawn.summary(level)
        for part in "mean", "sd", "lower", "upper":
            column = name if part == "mean" else f"{name}_{part}"
            columns[column] = np.where(unknown, np.nan, reading.unit * summary[part])
        if whole_numbers and drawn.in_whole_numbers:
            columns[f"{name}_whole"] = np.where(
                unknown, np.nan, drawn.in_whole_numbers(reading.unit)
            )
        if reading.guessed_maximum:
            _warn_of_cap(name, reading.maximum or 1, summary["upper"])
    return beside(target, columns)


def _of(given: Any, name: str) -> Any:
    """Return an option's value for one variable."""
    return given.get(name) if isinstance(given, Mapping) else given


def _fitted(bags: BagData, seed: int) -> Model:
    check_informative(bags)
    model = default_model(bags)
    history = fit(model, bags, progress=False, seed=seed)
    for caution in cautions(model, bags, history):
        warnings.warn(caution, InputWarning, stacklevel=3)
    return model


def _with_missing(
    regions: gpd.GeoDataFrame, names: list[str], target: gpd.GeoDataFrame, missing: str | None
) -> tuple[gpd.GeoDataFrame, Array]:
    """The sources to read, and which targets cannot be known. An average has no `missing`."""
    empty = regions.drop(columns="geometry").isna().all(axis=1).to_numpy()  # nor has a range
    unknown = np.zeros(len(target), bool)
    if missing == "zero":
        return regions.assign(**{name: regions[name].mask(empty, 0) for name in names}), unknown
    if not empty.any() or missing == "predict":
        return regions, unknown
    which = listed(map(repr, names))
    message = f"These sources have no value of {which}: {listed(regions.index[empty])}."
    if missing is None:
        warnings.warn(f"{message} They are predicted.", InputWarning, stacklevel=3)
        return regions, unknown
    plane = plane_of(regions.geometry)
    holes, shapes = (
        valid(reproject(one.geometry, plane).to_numpy()) for one in (regions[empty], target)
    )
    shape, hole = shapely.STRtree(holes).query(shapes, "intersects")
    shared = shapely.area(shapely.intersection(shapes[shape], holes[hole]))
    smaller = np.minimum(shapely.area(shapes[shape]), shapely.area(holes[hole]))
    unknown[shape[shared > SLIVER * smaller]] = True
    warnings.warn(
        f"{message} The {unknown.sum():,} targets that reach them get NaN. To fill them, give "
        'missing="predict" or missing="zero".',
        InputWarning,
        stacklevel=3,
    )
    return regions[~empty], unknown


def _warn_of_cap(name: str, most: float, upper: Array) -> None:
    """Warn where a maximum that was only guessed holds some result down."""
    if (upper > 0.95 * most).any():
        message = Caution(
            f"No source has {name!r} above {most:g}, which is taken for the most that it can be.",
            f'If it can be more, give kind="{Mean.name}" and minimum=0.',
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _resolved(
    covariate: Covariate, source: gpd.GeoDataFrame, target: gpd.GeoDataFrame
) -> Covariate:
    """A column's name stands for that column, and shapes are measured on the target's polygons."""
    name = label(covariate.source, "")
    if is_path(covariate.source) and not (covariate.columns or covariate.measure):
        for frame in (frame for frame in (target, source) if name in frame.columns):
            return replace(covariate, source=frame, columns=name)
        if name.isidentifier() and not os.path.exists(name):
            columns = listed(dict.fromkeys([*target, *source]), 20)
            raise InputError(f"{name!r} is no file, and no column. Use one of: {columns}.")
    return (
        replace(covariate, on=target) if covariate.measure and covariate.on is None else covariate
    )
