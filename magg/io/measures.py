"""Covariates and weights that are measured from footprints, lines or points, in bounded memory."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyogrio
import shapely
from pyarrow import parquet

from ..bags.gaps import EMPTY
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry import measures
from ..geometry.measures import AREA, DISTANCE, LENGTH, MEASURES, Units
from ..geometry.raster import Raster
from ..geometry.voids import Voids
from ..geometry.zoning import ZoneColumn
from .covariate import Covariate
from .sources import is_path
from .vectors import PARQUET, label, layer_in, read_polygons, reading

_AT_ONCE = 2**16  # shapes
_LEAST_DIMENSIONS = {AREA: 2, LENGTH: 1}


def read_measure(covariate: Covariate, units: Units, weights: bool = False) -> Raster | ZoneColumn:
    measure, source = str(covariate.measure), covariate.source
    where = label(source, "some shapes")
    check_measure(covariate, weights)
    chunks = (_measurable(shapes, measure, where) for shapes in _chunks(covariate))
    if measure == DISTANCE:
        values = measures.distances(chunks, units)
    else:
        values = (measures.totals if weights else measures.densities)(chunks, measure, units)
    if not (np.isfinite(values).all() and (measure == DISTANCE or values.any())):
        raise InputError(f"None of {where} lies in the regions. Check the CRS of both.")
    stem = covariate.layer or (Path(source).stem if is_path(source) else "")
    return units.holding(covariate.name or f"{stem}_{measure}".lstrip("_"), values)


def tell_of_voids(weights: Raster | ZoneColumn, regions: gpd.GeoSeries, units: Units) -> None:
    """Measured weights cannot tell empty ground from ground that their file leaves out."""
    voids = Voids.of(weights, regions, units.plane, units.usual_area)
    if voids.share:
        message = (
            f"The weights {weights.name!r} are 0 on about {voids.share:.0%} of the regions' "
            "ground. A count or a total is mapped as a certain 0 there."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    if voids.cut_off:
        message = Caution(
            f"The shapes of the weights {weights.name!r} seem to stop short: they end abruptly, "
            f"and leave {voids.cut_off:.1%} of the ground or more with none. It lies in: "
            f"{listed(regions.index[voids.regions])}.",
            f'Check that the file is whole. If nothing is there, give them gaps = "{EMPTY}".',
        )
        warnings.warn(message, InputWarning, stacklevel=1)


def check_measure(covariate: Covariate, weights: bool) -> None:
    where, measure = label(covariate.source, "some shapes"), covariate.measure
    if measure not in MEASURES:
        raise InputError(f"The measure of {where} is {measure!r}. Use one of: {listed(MEASURES)}.")
    if weights and measure == DISTANCE:
        raise InputError(f"A distance to {where} is no weight. Use count, area or length.")
    if covariate.columns or covariate.categorical or covariate.table is not None:
        raise InputError(
            f"{where} is measured, so columns, categorical and table are not used. Remove them, or "
            "give the file twice."
        )


def _measurable(shapes: gpd.GeoSeries, measure: str, where: str) -> gpd.GeoSeries:
    """Less the empty ones, and with any collections in their parts."""
    own = shapes.to_numpy()
    own = own[~(shapely.is_missing(own) | shapely.is_empty(own))]
    if measure in _LEAST_DIMENSIONS:
        mixed = shapely.get_type_id(own) == shapely.GeometryType.GEOMETRYCOLLECTION
        if (thin := shapely.get_dimensions(own) < _LEAST_DIMENSIONS[measure]).any():
            raise InputError(
                f"{where} holds {own[thin][0].geom_type}s, which have no {measure}. Drop them, or "
                "measure their count or their distance."
            )
        own = np.append(own[~mixed], shapely.get_parts(own[mixed]))
    return gpd.GeoSeries(own, crs=shapes.crs)


def _chunks(covariate: Covariate) -> Iterator[gpd.GeoSeries]:
    """With a CRS that has been checked."""
    source = covariate.source
    if is_path(source):
        chunks = _from_file(Path(source), covariate.layer)
    else:
        every = getattr(source, "geometry", None)
        if not isinstance(every, gpd.GeoSeries):
            raise InputError(f"A {type(source).__name__} has no shapes. Give a GeoDataFrame.")
        chunks = (every.iloc[i : i + _AT_ONCE] for i in range(0, len(every), _AT_ONCE))
    for shapes in (shapes for shapes in chunks if len(shapes)):
        frame = gpd.GeoDataFrame(geometry=shapes)
        frame.attrs["path"] = label(source, "the shapes to measure")
        yield read_polygons(frame, "", crs=covariate.crs).geometry


def _from_file(path: Path, layer: str | None) -> Iterator[gpd.GeoSeries]:
    with reading(path):
        if path.suffix.lower() in PARQUET:
            yield from _from_parquet(path)
            return
        source, layer = layer_in(path, layer)
        options: Any = {"columns": [], "batch_size": _AT_ONCE, "use_pyarrow": True}
        with pyogrio.open_arrow(source, layer=layer, **options) as (about, batches):
            if about["geometry_type"] is None:
                raise ValueError("it has no geometry")
            for batch in batches:
                yield _from_wkb(batch[about["geometry_name"] or "wkb_geometry"], about["crs"])


def _from_parquet(path: Path) -> Iterator[gpd.GeoSeries]:
    with parquet.ParquetFile(path) as file:
        if b"geo" not in (tags := file.schema_arrow.metadata or {}):
            raise ValueError("it has no geometry")
        geo = json.loads(tags[b"geo"])
        name = geo["primary_column"]
        if geo["columns"][name]["encoding"] != "WKB":
            yield gpd.read_parquet(path, columns=[name]).geometry
            return
        for batch in file.iter_batches(_AT_ONCE, columns=[name]):
            yield _from_wkb(batch[name], geo["columns"][name].get("crs", "OGC:CRS84"))


def _from_wkb(cells: Any, crs: Any) -> gpd.GeoSeries:
    cells = getattr(cells, "storage", cells)  # of an extension type
    return gpd.GeoSeries(shapely.from_wkb(cells.to_numpy(zero_copy_only=False)), crs=crs)
