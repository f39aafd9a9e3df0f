"""What can be refused in seconds: jobs that cannot fit, and every faulty file at once."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import shapely

from ..bags.data import BagData
from ..errors import InputError
from ..geometry.grid import Grid
from ..geometry.output_grid import check_size, square_grid
from ..io.covariate import Covariate
from ..io.legends import knowledge_of
from ..io.measures import check_measure
from ..io.rasters import read_grid, read_raster
from ..io.regions import read_observations, read_regions
from ..io.times import periods
from ..io.vectors import label
from ..io.zones import ZoneReader
from ..kinds import KINDS
from ..methods import MOST_EXACT, automatic_method, common_places
from .config import Config
from .sections import ObservationsSection

_TENSORFLOW = 1.3  # GB


def check_limits(config: Config, regions: Any) -> None:
    """Before any raster is cut."""
    if config.model.method == "exact" and len(regions) > MOST_EXACT:
        raise InputError(
            f"The exact model takes at most {MOST_EXACT:,} bags, and there are {len(regions):,}. "
            'Use method = "variational".'
        )
    if config.output.resolution and config.form == "landscape":
        check_size(square_grid(regions.geometry, config.output.resolution))


def gigabytes(config: Config, bags: BagData, grid: Grid | None) -> float:
    """The peak memory to expect, roughly. docs/large-jobs.md has the formula."""
    rows = sum(
        layer.values.size + 4 * len(layer.values)
        for layer in [*bags.layers.values(), bags.overlay]
        if layer
    )
    cells = min(grid.whole.size, 2**24) * len(bags.by_target_and_time()) if grid else 0
    seen = bags.observed() if bags.is_observed.any() else bags
    count, gaussian = len(seen), all(KINDS[kind].gaussian for kind in bags.kinds)
    separable = config.model.kernel == "multi-target" and bags.standard_error is None
    kronecker, method = separable and common_places(seen) is not None, config.method
    if method == "auto":
        method = automatic_method(seen, gaussian=gaussian, kronecker=kronecker)
    exact, places = method == "exact", count // len(seen.by_target()) if kronecker else count
    pairs = 8 * 60 * places**2 if exact else min(30_000 * count, 1e9) * bool(bags.reader)
    return _TENSORFLOW + (8 * 3 * rows + 8 * 9 * cells + min(800 * cells, 2**28) + pairs) / 1e9


def check_memory(config: Config, bags: BagData, grid: Grid | None) -> None:
    have = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
        if hasattr(os, "sysconf")
        else np.inf
    )
    if (needed := gigabytes(config, bags, grid)) > 1.5 * have:
        raise InputError(
            f"This job needs about {needed:.0f} GB, and the machine has {have:.0f}. Use method = "
            '"variational", coarser rasters or a BagStore (docs/large-jobs.md).'
        )


def problems(config: Config) -> list[str]:
    """Each file's first fault, found without cutting any bags."""
    found: list[str] = []

    def tried(probe: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return probe()
        except InputError as error:
            found.append(str(error))
            return None

    for seen in config.observations:
        frame = tried(seen.read_shapes)
        if frame is not None:
            tried(partial(_responses, seen, frame))
            tried(partial(check_limits, config, frame))
        for source in (raster.source for raster in (*config.covariates, seen.weights) if raster):
            if "{time}" in str(source.source):
                continue
            if source.is_raster:
                tried(partial(_raster, source, frame))
            elif frame is not None:
                weights = seen.weights is not None and source == seen.weights.source
                tried(partial(_shapes, source, frame, seen.time, weights))
    tried(config.output.read_grid)
    tried(config.read_zones)
    return list(dict.fromkeys(found))


def _responses(seen: ObservationsSection, frame: Any) -> None:
    responses, where = seen.responses, (str(seen.path), label(seen.table, ""))
    table = seen.table and read_observations(seen.table, frame, seen.id, responses, seen.time)
    for period in periods(frame, table, seen.time, where):
        read_regions(period.regions, seen.id, responses, period.table, where)


def _shapes(source: Covariate, frame: Any, time: str | None, weights: bool) -> None:
    if source.measure:
        return check_measure(source, weights)
    reader = ZoneReader(frame.geometry, time)
    for one in reader.opened(source, weights):
        if time is None:
            knowledge_of(one, reader.read(one, weights))
    return None


def _raster(source: Covariate, frame: Any) -> None:
    if frame is None or shapely.is_missing(frame.geometry.to_numpy()).all():
        read_grid(source.source, source.variable)
    else:
        knowledge_of(source, read_raster(source, frame.geometry, ""))
