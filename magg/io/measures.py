"""Covariates and weights that are measured from footprints, lines or points, in bounded memory."""

import warnings
from collections.abc import Iterator

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..bags.gaps import EMPTY
from ..errors import Caution, InputError, InputWarning, listed
from ..geometry import measures
from ..geometry.measures import AREA, DISTANCE, LENGTH, MEASURES, Units
from ..geometry.raster import Raster
from ..geometry.voids import Voids
from ..geometry.zoning import ZoneColumn
from .covariate import Covariate
from .parts import shapes_in
from .paths import is_path, label, located
from .vectors import read_polygons

_AT_ONCE = 2**16  # shapes
_LEAST_DIMENSIONS = {AREA: 2, LENGTH: 1}


def read_measure(
    covariate: Covariate, units: Units, regions: gpd.GeoSeries, weights: bool = False
) -> Raster | ZoneColumn:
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
    stem = covariate.layer or (located(source).stem if is_path(source) else "")
    name = covariate.name or f"{stem}_{measure}".lstrip("_")
    if weights and not covariate.gaps:
        _warn_of_voids(name, Voids.from_weights(values, units, regions), regions.index)
    return units.as_source(name, values)


def _warn_of_voids(name: str, voids: Voids, ids: pd.Index) -> None:
    """Warn of ground with no weight, which may be empty or only left out of the shapes' file."""
    if voids.share:
        message = (
            f"The weights {name!r} are 0 on about {voids.share:.0%} of the regions' "
            "ground. A count or a total is mapped as a certain 0 there."
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    if voids.cut_off:
        message = Caution(
            f"The shapes of the weights {name!r} seem to stop short: they end abruptly, "
            f"and leave {voids.cut_off:.1%} of the ground or more with none. It lies in: "
            f"{listed(ids[voids.regions])}.",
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
    """Return shapes without the empty ones, and with any collections in their parts."""
    kept = shapes.to_numpy()
    kept = kept[~(shapely.is_missing(kept) | shapely.is_empty(kept))]
    if measure in _LEAST_DIMENSIONS:
        mixed = shapely.get_type_id(kept) == shapely.GeometryType.GEOMETRYCOLLECTION
        thin = shapely.get_dimensions(kept) < _LEAST_DIMENSIONS[measure]
        if thin.any():
            raise InputError(
                f"{where} holds {kept[thin][0].geom_type}s, which have no {measure}. Drop them, or "
                "measure their count or their distance."
            )
        kept = np.append(kept[~mixed], shapely.get_parts(kept[mixed]))
    return gpd.GeoSeries(kept, crs=shapes.crs)


def _chunks(covariate: Covariate) -> Iterator[gpd.GeoSeries]:
    """Yield a covariate's shapes some at a time, with a CRS that has been checked."""
    source = covariate.source
    if is_path(source):
        chunks = shapes_in(located(source), covariate.layer, _AT_ONCE)
    else:
        every = getattr(source, "geometry", None)
        if not isinstance(every, gpd.GeoSeries):
            raise InputError(f"A {type(source).__name__} has no shapes. Give a GeoDataFrame.")
        chunks = (every.iloc[i : i + _AT_ONCE] for i in range(0, len(every), _AT_ONCE))
    shapes = None
    for shapes in filter(len, chunks):
        frame = gpd.GeoDataFrame(geometry=shapes)
        frame.attrs["path"] = label(source, "the shapes to measure")
        yield read_polygons(frame, "", crs=covariate.crs).geometry
    if shapes is None:
        raise InputError(f"There are no shapes in {label(source, 'the frame')}. Give some.")
