"""Making a user's shapes fit to be cut: valid, with an area, and apart where they must be."""

import warnings

import geopandas as gpd
import numpy as np
import shapely

from ..errors import Caution, InputError, InputWarning, listed
from ..tabular.rows import Array
from .crs import Cylinder
from .grid import Grid
from .polygons import has_step, only_polygons, overlaps, polygons_of, valid
from .projection import as_drawn, reproject

_SURELY_ACROSS = 340 / 360  # of a turn: an edge so long needs no word that it crosses the seam
_ROUNDING = 1e-9  # of a zone's area
_MOST_OVERLAP = 0.05  # likewise: a digitising error is more of a zone than of a region


def repaired(shapes: gpd.GeoSeries, ids: Array, where: str, points: bool = False) -> gpd.GeoSeries:
    """Valid polygons with an area, and perhaps `points`; or an error that lists all the others."""
    given = shapes.force_2d().to_numpy()
    drawn = as_drawn(shapes).to_numpy()
    broken, mended = ~shapely.is_valid(drawn) & ~shapely.is_missing(drawn), valid(drawn)
    dots = points & (shapely.get_type_id(mended) == 0) & ~shapely.is_empty(mended)
    flat = ~((shapely.area(mended) > 0) | dots) | ~shapely.is_valid(mended)
    if flat.any():
        raise InputError(
            f"In {where}, these have no area (they are empty, points or lines): "
            f"{listed(ids[flat])}. Give them polygons, or drop them."
        )
    if broken.any():
        message = f"In {where}, these invalid polygons were repaired: {listed(ids[broken])}."
        warnings.warn(message, InputWarning, stacklevel=3)
    if cylinder := Cylinder.from_crs(shapes.crs):
        doubtful = cylinder.torn(given) & ~has_step(given, _SURELY_ACROSS * cylinder.turn)
        if doubtful.any():
            message = Caution(
                f"In {where}, these have an edge that spans over 270 degrees, which is taken the "
                f"short way round the Earth: {listed(ids[doubtful])}.",
                "If that is wrong, add a vertex half way along it.",
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    return gpd.GeoSeries(
        [s if dot else polygons_of(s) for s, dot in zip(mended, dots, strict=True)], crs=shapes.crs
    )


def widened(shapes: gpd.GeoSeries, grid: Grid) -> gpd.GeoSeries:
    """Replace each point by the pixel that holds it: a bag of one."""
    dots = (shapes.geom_type == "Point").to_numpy()
    if not dots.any():
        return shapes
    column, row = np.floor(shapely.get_coordinates(grid.in_pixels(shapes[dots]))).T
    shapes = shapes.copy()
    shapes[dots] = reproject(grid.boxes(row, column), shapes.crs).to_numpy()
    return reproject(shapes, shapes.crs)


def without_slivers(shapes: Array, rows: Array, where: str) -> Array:
    """Remove the small overlaps of zones. The earlier one keeps the ground."""
    first, second, share = overlaps(shapes)
    much = share > _MOST_OVERLAP
    if much.any():
        pairs = (f"{a} and {b}" for a, b in zip(rows[first[much]], rows[second[much]], strict=True))
        raise InputError(
            f"In {where}, zones overlap by up to {share.max():.0%} of the smaller: "
            f"{listed(pairs)}. A place can have only one value. Cut the overlaps away, or give "
            "each level of the zones on its own."
        )
    first, second, apart = first[share > _ROUNDING], second[share > _ROUNDING], shapes.copy()
    if len(first):
        message = (
            f"In {where}, {len(first):,} pairs of zones overlap in slivers, of up to "
            f"{share.max():.2g} of the smaller one's area. Each sliver goes to the earlier row."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    while len(first):
        later, pair = np.unique(second, return_index=True)
        apart[later] = only_polygons(shapely.difference(apart[later], shapes[first[pair]]))
        first, second = np.delete(first, pair), np.delete(second, pair)
    return apart
