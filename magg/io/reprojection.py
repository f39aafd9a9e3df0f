"""Polygons in another CRS: whole across its seam, and valid."""

import warnings

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from ..bags.ragged import Array
from .crs import metres_in_unit, same_crs, transformer
from .longitudes import Cylinder
from .polygons import has_step, polygons_of, valid

_TORN = 200_000  # metres. An edge of 5 km that comes out longer has crossed the seam


def reproject(shapes: gpd.GeoSeries, crs: CRS, centre: float | None = None) -> gpd.GeoSeries:
    """Where x repeats, the shapes come within half a turn of `centre`, or else side by side."""
    moved, cylinder = shapes.to_numpy(), Cylinder.of(crs)
    if not same_crs(shapes.crs, crs):
        dense = densified(shapes)
        moved = _whole(dense, shapes.crs, crs)
        if crs.is_projected and not cylinder:
            torn = has_step(moved, _TORN / metres_in_unit(crs))
            moved[torn] = _cut_at_seam(dense[torn], shapes.crs, crs) if torn.any() else []
    if cylinder:
        moved = cylinder.gathered(moved) if centre is None else cylinder.about(moved, centre)
    return gpd.GeoSeries(valid(moved), shapes.index, crs)


def near(shapes: gpd.GeoSeries, others: gpd.GeoSeries) -> gpd.GeoSeries:
    """The shapes less what lies far from some others, where their CRS might not show it."""
    bounds = reproject(others, shapes.crs).total_bounds
    if not np.isfinite(bounds).all():
        return shapes
    margin = 0.1 * (bounds[2:] - bounds[:2]).max()
    frame = shapely.box(*bounds + margin * np.array([-1, -1, 1, 1]))
    kept = reproject(shapes, shapes.crs, frame.centroid.x).to_numpy()
    beyond = ~shapely.covers(frame, kept)
    kept[beyond] = [*map(polygons_of, shapely.intersection(kept[beyond], frame))]
    return gpd.GeoSeries(kept, shapes.index, shapes.crs)


def as_drawn(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Shapes from a file, with any edge that jumps the seam taken the short way round."""
    drawn = shapes.force_2d().to_numpy()
    if cylinder := Cylinder.of(shapes.crs):
        torn = cylinder.torn(drawn)
        drawn[torn] = cylinder.gathered(np.array([*map(cylinder.joined, drawn[torn])], object))
    return gpd.GeoSeries(drawn, shapes.index, shapes.crs)


def densified(shapes: gpd.GeoSeries) -> Array:
    """With a vertex every 5 km or so, since long edges bend in another CRS."""
    return shapely.segmentize(shapes.to_numpy(), 0.05 if shapes.crs.is_geographic else 5000)


def _whole(dense: Array, source: CRS, target: CRS) -> Array:
    moved = shapely.transform(dense, transformer(source, target).transform, interleaved=False)
    if cylinder := Cylinder.of(target):
        torn = has_step(moved, cylinder.turn / 2)
        moved[torn] = [cylinder.joined(shape) for shape in moved[torn]]
    return moved


def _cut_at_seam(dense: Array, source: CRS, target: CRS) -> Array:
    """A world map such as Mollweide's ends half a turn from its central meridian."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a PROJ string holds less than the CRS
        middle = float(target.to_dict().get("lon_0", 0))
    degrees = target.geodetic_crs
    assert degrees is not None
    cylinder = Cylinder.of(degrees)
    assert cylinder is not None
    cut, reach = cylinder.about(_whole(dense, source, degrees), middle), cylinder.turn / 2 - 1e-7
    inside = shapely.transform(
        shapely.segmentize(cut, 0.05),
        lambda x, y: (np.clip(x, middle - reach, middle + reach), y),
        interleaved=False,
    )
    return _whole(inside, degrees, target)
