"""What can be refused in seconds: jobs beyond a limit, and every faulty file at once."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import geopandas as gpd
import shapely

from ..errors import InputError
from ..geometry.output_grid import check_size, square_grid
from ..io.covariate import Covariate
from ..io.legends import knowledge_of
from ..io.measures import check_measure
from ..io.rasters import read_grid, read_raster
from ..io.regions import read_shapes, read_values
from ..io.zones import ZoneReader
from ..protocols.methods import MOST_EXACT
from .config import Config
from .sections import ObservationsSection


def check_limits(config: Config, regions: Any) -> None:
    """Refuse a job that is beyond a limit, before any raster is cut."""
    if config.model.method == "exact" and len(regions) > MOST_EXACT:
        raise InputError(
            f"The exact model takes at most {MOST_EXACT:,} bags, and there are {len(regions):,}. "
            'Use method = "variational".'
        )
    if config.output.resolution and config.form == "landscape":
        check_size(square_grid(regions.geometry, config.output.resolution), lazy=True)


def problems(config: Config) -> list[str]:
    """Each file's first fault, found without cutting any bags."""
    faults: list[str] = []

    def tried(probe: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return probe()
        except InputError as error:
            faults.append(str(error))
            return None

    for seen in config.observations:
        frame = None if seen.source.is_raster else tried(partial(_regions, seen))
        if frame is not None and not seen.part:
            tried(
                partial(
                    read_values,
                    seen.source,
                    frame,
                    seen.responses,
                    seen.time,
                    len(config.observations) > 1,
                )
            )
            tried(partial(check_limits, config, frame))
        for source in (raster.source for raster in (*config.covariates, seen.weights) if raster):
            if "{time}" in str(source.source):
                continue
            weights = seen.weights is not None and source == seen.weights.source
            if source.is_raster:
                tried(partial(_raster, source, frame, weights))
            elif frame is not None:
                tried(partial(_shapes, source, frame, seen.time, weights))
    tried(config.output.read_grid)
    tried(config.read_zones)
    return list(dict.fromkeys(faults))


def _regions(seen: ObservationsSection) -> gpd.GeoDataFrame:
    return read_shapes(seen.source, seen.responses, seen.time)


def _shapes(source: Covariate, frame: gpd.GeoDataFrame, time: str | None, weights: bool) -> None:
    if source.measure:
        return check_measure(source, weights)
    reader = ZoneReader(frame.geometry, time)
    for one in reader.opened(source, weights):
        if time is None:
            knowledge_of(one, reader.read(one, weights))
    return None


def _raster(source: Covariate, frame: gpd.GeoDataFrame | None, weights: bool) -> None:
    if frame is None or shapely.is_missing(frame.geometry.to_numpy()).all():
        read_grid(source)
    else:
        knowledge_of(source, read_raster(source, frame.geometry, "", weights=weights))
