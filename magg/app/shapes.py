"""The regions, the points and the zones that a config names."""

import tempfile
import warnings
from pathlib import Path

import geopandas as gpd

from ..bags.tables import numbers
from ..errors import InputError, InputWarning
from ..io.crs import crs_of
from ..io.regions import repaired
from ..io.responses import columns_of, counts_of, responses_of
from ..io.tables import is_table, read_table
from ..io.vectors import check_crs_is_used, for_geopackage, read_polygons, write_polygons
from .config import Config, Observations

_REHEARSED = 100  # zones


def read_shapes(seen: Observations) -> gpd.GeoDataFrame:
    """Polygons; or the rows of a table, as points among the rasters."""
    if not (seen.x and seen.y and is_table(seen.path)):
        frame = read_polygons(seen.path, "the regions", seen.layer, crs=seen.crs, id=seen.id)
        check_crs_is_used(frame, seen.crs, str(seen.path))
        return frame
    responses, labels = responses_of(**seen.options()), [seen.id] if seen.id else []
    options = {"counts": counts_of(responses), "labels": labels, "time": seen.time}
    table = read_table(seen.path, seen.x, [seen.x, seen.y], columns_of(responses), **options)  # type: ignore[arg-type]
    xy = (numbers(table, name, str(seen.path)) for name in (seen.x, seen.y))
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy), crs=crs_of(seen.crs))


def read_zones(config: Config) -> gpd.GeoDataFrame | None:
    """Repaired, and known to be fit for a GeoPackage. With no CRS they take the regions' `crs`."""
    path, layer, crs = config.output.zones, config.output.zones_layer, config.observations[0].crs
    if path is None:
        return None
    try:
        zones = read_polygons(path, "the zones", layer)
    except InputError:
        zones = read_polygons(path, "the zones", layer, crs=crs)
        message = f"{path} has no CRS that fits it, and is taken to be in the regions': {crs}."
        warnings.warn(message, InputWarning, stacklevel=2)
    zones.geometry = repaired(zones.geometry, zones.index.to_numpy(), str(path)).array
    zones = for_geopackage(zones)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            write_polygons(zones.head(_REHEARSED), Path(scratch, "zones.gpkg"))
        except OSError as error:
            raise InputError(f"With the columns of {path}, {error}. Drop or mend those.") from error
    return zones
