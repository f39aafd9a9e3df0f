"""Reading the bags that a config names. No TensorFlow is needed."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ..bags.data import BagData
from ..bags.joining import concatenate
from ..bags.knowledge import AUTO, Knowledge
from ..bags.layout import Layout, classes_in
from ..bags.parts import check_cells
from ..bags.points import bags_of
from ..bags.resolution import subsample
from ..bags.schema import time_text
from ..bags.support import check_informative
from ..bags.targets import stack
from ..bags.variation import coordinates
from ..bags.wholes import describe_wholes
from ..errors import InputError, listed
from ..geometry.grid import Grid
from ..geometry.output_grid import grid_of_points, output_grid
from ..io import Covariate, read_bags, read_points
from ..io.observations import Observations
from ..io.pixel_tables import read_pixel_tables
from ..io.points import read_point_table
from ..io.regions import read_shapes
from ..io.truths import truths_for
from ..kinds import KINDS
from ..kinds.proportion import EXACT_TRIALS
from ..protocols.methods import varying_columns
from ..tabular.columns import column
from .config import Config
from .preflight import check_limits, problems
from .sections import ObservationsSection
from .units import units_of

_LARGE = 2**20  # cells


class Inputs(NamedTuple):
    bags: BagData
    fitted: BagData  # the observed ones, subsampled if the config asks, and any given points
    grid: Grid | None = None
    zones: gpd.GeoDataFrame | None = None
    table: pd.DataFrame | None = None  # the pixels or the new points, as they were given
    points: BagData | None = None  # those new points
    slopes: Grid | None = None  # of the maps of varying coefficients, where there is no `grid`
    units: Mapping[str, str] = MappingProxyType({})  # by response and column, where they are known

    @property
    def is_large(self) -> bool:
        """Whether its fit is worth keeping for the same command to go on from."""
        return self.bags.geography.is_sampled or bool(self.grid and self.grid.whole.size > _LARGE)


def read_inputs(config: Config, like: Layout | None = None) -> Inputs:
    """Everything that the config names, read and checked: to fit, or for a model `like` this."""
    try:
        inputs = _read(config, like)
    except InputError as error:
        faults = problems(config) if config.form == "landscape" and not like else []
        faults = list(dict.fromkeys([str(error), *faults]))
        if len(faults) == 1:
            raise
        raise InputError("\n  - ".join([f"There are {len(faults)} problems.", *faults])) from error
    inputs = inputs._replace(units=units_of(config, inputs.bags))
    if varying_columns(inputs.bags, config.model.varying) and inputs.grid is None:
        bags, wanted = inputs.bags, config.output
        grid = grid_of_points(coordinates(bags), bags.plane, wanted.read_grid(), wanted.resolution)
        inputs = inputs._replace(slopes=grid)
    if like:
        for target in inputs.bags.each_target():
            like.check(target)
        return inputs._replace(bags=like.with_fitted_knowledge(inputs.bags))
    check_informative(inputs.bags)
    limits = _subsample_limits(config, inputs.bags)
    fitted = (
        subsample(inputs.fitted, limits, seed=config.training.seed) if limits else inputs.fitted
    )
    return inputs._replace(fitted=fitted.observed())


def _subsample_limits(config: Config, bags: BagData) -> dict[str, int]:
    """Return each layer's `subsample`.

    A raster or a table is one layer, and so is each column of zones.
    """
    limits = []
    for covariate in config.covariates:
        count = len(covariate.columns) if covariate.columns and config.form == "landscape" else 1
        limits += [covariate.subsample] * count
    return {name: most for name, most in zip(bags.layers, limits, strict=False) if most}


def _read(config: Config, like: Layout | None) -> Inputs:
    if config.form == "points":
        return _from_points(config, like)
    if config.form == "tables":
        return _from_tables(config, like)
    return _from_landscape(config, like)


def _from_tables(config: Config, like: Layout | None) -> Inputs:
    seen = config.observations[0]
    bags, table = read_pixel_tables(
        seen.path,
        [covariate.pixel_columns for covariate in config.covariates],
        seen.responses,
        id=str(seen.id),
        weights=seen.weights.path.name if seen.weights else None,
        time_column=seen.time,
        options=seen.table_options,
        like=like,
        part=seen.part,
        subgroup=seen.subgroup,
    )
    stated = [covariate for covariate in config.covariates if covariate.effect != AUTO]
    effects = {name: covariate.effect for covariate in stated for name in covariate.columns or ()}
    bags = bags.with_knowledge(Knowledge(effects=effects)).with_bounds(seen.minimum, seen.maximum)
    return Inputs(bags, bags, table=table)


def _from_landscape(config: Config, like: Layout | None) -> Inputs:
    wanted, zones = config.output, config.read_zones()
    cells, parts = wanted.read_grid(), list[BagData]()
    units = cells or wanted.resolution or zones  # on which any shapes are measured

    def placed(source: Covariate) -> Covariate:
        return replace(source, on=units) if source.measure else source

    covariates = [placed(covariate.source) for covariate in config.covariates]
    for names, sections in config.by_responses():
        options = _shared_options(names, sections)
        options["weights"] = options["weights"] and placed(options["weights"].source)
        sources = [_source(config, seen, names) for seen in sections]
        known = parts[0] if parts and not like else like
        parts.append(read_bags(sources, covariates, **options, time=config.time, like=known))
    bags = stack(*parts) if len(parts) > 1 else parts[0]
    for truth in config.validation.truth:  # now, and not after the fit
        list(truths_for(bags, truth.path, **truth.options))
    if not config.has_map:
        return Inputs(bags, bags, zones=zones)
    grid = output_grid(bags.geography.landscapes, cells, wanted.resolution, lazy=True)
    check_cells(bags, grid.whole.size)
    return Inputs(bags, bags, grid, zones)


def _shared_options(names: list[str], sections: list[ObservationsSection]) -> dict[str, Any]:
    """Return what the sources of some responses have in common. One of them may say it for all."""
    options: dict[str, Any] = {"response": names}
    for key in "kind", "weights", "downsample", "pixels", "minimum", "maximum", "subgroup":
        given = [
            _of_responses(seen, key, names) for seen in sections if key in seen.model_fields_set
        ]
        if any(value != given[0] for value in given):
            raise InputError(
                f"The sections that observe {listed(names)} differ in {key}. They are of one "
                "surface, so give them the same."
            )
        options[key] = given[0] if given else getattr(sections[0], key)
    return options


def _of_responses(seen: ObservationsSection, key: str, names: list[str]) -> Any:
    """Return a section's key for just some of its responses."""
    if key == "kind":
        return [{one.name: one.kind for one in seen.responses}[name] for name in names]
    given = getattr(seen, key)
    if isinstance(given, dict):
        return {k: v for k, v in given.items() if k in names or k not in seen.response}
    return given


def _source(config: Config, seen: ObservationsSection, names: list[str]) -> Observations:
    """Return a section as a source of some of its responses, if it is within the job's limits."""
    source, own = seen.source, [one for one in seen.responses if one.name in names]
    if not source.is_raster and (config.model.method == "exact" or config.output.resolution):
        check_limits(config, read_shapes(source, own, seen.time))
    if len(own) == len(seen.response):
        return source
    keys = "trials", "standard_error", "given_as"
    changes: dict[str, Any] = {
        key: {r.name: getattr(r, key) for r in own if getattr(r, key)} for key in keys
    }
    return replace(source, **changes, suppressed=max(one.suppressed or () for one in own) or None)


def _from_points(config: Config, like: Layout | None) -> Inputs:
    seen, wanted = config.observations[0], config.output
    keys = "id", "crs", "features", "categorical", "group", "time", "places", "derived"
    options = {"x": seen.x or "x", "y": seen.y or "y", **seen.options(*keys)}
    if like:
        options = {"like": like, "given_as": seen.given_as}
    options |= {key: getattr(seen, key) for key in ("decimal", "nodata", "encoding", "sheet")}
    bags = read_points(seen.path, **options)
    bags = bags.with_bounds(seen.minimum, seen.maximum)
    if config.model.kernel != "multi-target":  # which may have a Kronecker structure
        check_limits(config, bags.observed() if not like else [])
    if like and wanted.given:
        raise InputError("A saved model is not fitted again, so it cannot use given. Remove that.")
    if wanted.points is None:
        return Inputs(bags, bags)
    point_columns = bags.geography.points
    assert point_columns is not None
    # Only the responses that are `given` are read, so the others cannot reach the fit.
    table = read_point_table(point_columns, wanted.points, seen.encoding)
    reader = replace(point_columns, id=None)
    for name in set(wanted.given) - set(reader.derived):
        column(table, name, str(wanted.points))
    points = bags_of(reader, table, str(wanted.points), responses=wanted.given)
    if np.isnan(points.y).all():
        return Inputs(bags, bags, table=table, points=points)
    more = replace(points, ids=np.array([f"new {row + 1}" for row in points.ids], object))
    return Inputs(bags, concatenate([bags, more]), table=table, points=points)


def describe(inputs: Inputs) -> list[str]:
    """What was found in the inputs, in a line for each thing."""
    bags = inputs.bags
    lines = [
        f"{name}: " * bool(name) + _describe_responses(target[rows] if name else target)
        for target in bags.each_target()
        for name, rows in target.by_source().items()
    ]
    if bags.time:
        times = np.unique(bags.index.get_level_values("time"))
        ends = " to ".join(dict.fromkeys(map(time_text, times[[0, -1]])))
        lines.append(f"{_times(len(times))}: {ends}")
    lines += [_describe_layer(bags, name) for name in bags.layers if name not in bags.labels]
    lines += _describe_weights(bags) + describe_wholes(bags) + _describe_knowledge(bags)
    if sizes := [landscape.sample for landscape in bags.geography.landscapes if landscape.sample]:
        lines.append(f"sample: about {max(sizes):,} pixels of a region are fitted; all are mapped")
    if inputs.grid:
        (height, width), size = inputs.grid.shape, inputs.grid.cell_size
        lines.append(f"map: {width:,} x {height:,} cells of {size}, in {inputs.grid.crs.name}")
    if inputs.zones is not None:
        lines.append(f"zones: {len(inputs.zones):,}")
    if inputs.points is not None and inputs.table is not None:
        lines.append(f"new points: {len(inputs.table):,}")
    return lines


def _describe_responses(bags: BagData) -> str:
    y, what = bags.y[~np.isnan(bags.published)], "points" if bags.is_point_data else "regions"
    count = f"{len(bags):,} {what}"
    if bags.time and not bags.is_point_data:
        count = f"{len(set(bags.ids)):,} regions at {_times(len(bags.by_target_and_time()))}"
    kind = "count" if KINDS[bags.kind].composed else bags.kind
    line = f"{count}, {len(y):,} with a {kind} of {bags.response}"
    total = f", {y.sum():,.10g} in all" if KINDS[bags.kind].extensive else ""
    has_trials = bags.trials is not None and (bags.trials != EXACT_TRIALS).any()
    total += ", as shares of their trials" * bool(has_trials and not KINDS[bags.kind].composed)
    line += f": {y.min():,.7g} to {y.max():,.7g}{total}" if len(y) else ""
    hidden, noisy = bags.is_suppressed, bags.is_observed & ~bags.is_exact & ~bags.is_suppressed
    line += f"; {noisy.sum():,} with a standard error" * bool(noisy.any())
    return line + f"; {hidden.sum():,} more in ranges" * bool(hidden.any())


def _describe_weights(bags: BagData) -> list[str]:
    lines = []
    for target in bags.each_target():
        first = target[target.by_target_and_time()[0]] if target.time else target
        if first.landscape and (weights := first.landscape.weights):
            total = f"{first.exposure.sum():,.7g} in the regions" + " at first" * bool(bags.time)
            lines.append(f"weights: {weights.name}, {total}")
    return list(dict.fromkeys(lines))


def _describe_knowledge(bags: BagData) -> list[str]:
    known, lines = bags.knowledge, []
    for name, ends in known.bounds.items():
        pairs = zip(("at least", "at most"), ends, strict=True)
        lines.append(
            f"{name} is {' and '.join(f'{w} {v:,.7g}' for w, v in pairs if np.isfinite(v))}"
        )
    for name in bags.categorical:
        codes, excluded = classes_in(bags, name), known.excluded.get(name, ())
        for what, some in (
            ("classes of", np.setdiff1d(codes, excluded)),
            ("excluded from", excluded),
        ):
            if len(some) and (name in known.legends or some is excluded):
                lines.append(
                    f"{what} {name}: {listed((known.class_name(name, c) for c in some), 50)}"
                )
    lines += [f"{name} acts on: {listed(targets)}" for name, targets in known.targets.items()]
    return lines + [f"the effect of {name}: {effect}" for name, effect in known.effects.items()]


def _times(count: int) -> str:
    return f"{count:,} time{'s' * (count > 1)}"


def _describe_layer(bags: BagData, name: str) -> str:
    layer = bags.layers[name]
    ranges = [
        f"{len(np.unique(values))} classes"
        if label in bags.categorical
        else f"{label} {values.min():.7g} to {values.max():.7g}"
        for label, values in zip(layer.columns, layer.values.T, strict=True)
    ]
    size = "" if bags.is_point_data else f"{layer.pixels.sum():,.0f} pixels; "
    for source in bags.geography.landscapes[0].zone_columns if bags.geography.landscapes else ():
        if source.name == name and source is not bags.geography.landscapes[0].weights:
            size = f"{len(source.values):,} zones; "
    covered = [g.coverage[name].min() for g in bags.geography.landscapes if name in g.coverage]  # type: ignore[index, operator]
    line = f"{name}: {size}{listed(ranges, 30)}"
    if not covered:
        return line
    least = "all" if np.allclose(covered, 1) else f"{min(covered):.1%} or more"
    return f"{line}; covers {least} of every region"
