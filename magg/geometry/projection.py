"""Polygons in another CRS, whole across its seam; and the plane on which to measure them."""

import warnings

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod

from ..errors import Caution, InputError, InputWarning
from ..tabular.rows import Array
from .crs import WGS84, Cylinder, metres_in_unit, on_earth, same_crs, transformer
from .polygons import has_step, polygons_of, valid

_TORN = 200_000  # metres. An edge of 5 km that comes out longer has crossed the seam
_AREA, _DISTANCE = 0.01, 0.02  # errors that are borne, the second beyond those of the best plane
_WORTH_SAYING, _SAMPLE, _STEP = 2.0, 400, 100.0
_EARTH = Geod(ellps="WGS84")


def reproject(shapes: gpd.GeoSeries, crs: CRS, centre: float | None = None) -> gpd.GeoSeries:
    """Carry shapes into another CRS.

    Where x repeats, the shapes come within half a turn of `centre`, or else side by side.
    """
    moved, cylinder = shapes.to_numpy(), Cylinder.from_crs(crs)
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
    if (frame := _frame(others, shapes.crs)) is None:
        return shapes
    kept = reproject(shapes, shapes.crs, frame.centroid.x).to_numpy()
    beyond = ~shapely.covers(frame, kept)
    kept[beyond] = [*map(polygons_of, shapely.intersection(kept[beyond], frame))]
    return gpd.GeoSeries(kept, shapes.index, shapes.crs)


def nearby(shapes: gpd.GeoSeries, others: gpd.GeoSeries) -> Array:
    """Whether each shape reaches the surroundings of some others."""
    if (frame := _frame(others, shapes.crs)) is None:
        return np.zeros(len(shapes), bool)
    return shapely.intersects(frame, reproject(shapes, shapes.crs, frame.centroid.x).to_numpy())


def _frame(shapes: gpd.GeoSeries, crs: CRS) -> shapely.Geometry | None:
    """A box around them, with a margin. None if the CRS cannot show them."""
    bounds = reproject(shapes, crs).total_bounds
    if not np.isfinite(bounds).all():
        return None
    margin = 0.1 * (bounds[2:] - bounds[:2]).max()
    return shapely.box(*bounds + margin * np.array([-1, -1, 1, 1]))


def as_drawn(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Shapes from a file, with any edge that jumps the seam taken the short way round."""
    drawn = shapes.force_2d().to_numpy()
    if cylinder := Cylinder.from_crs(shapes.crs):
        torn = cylinder.torn(drawn)
        drawn[torn] = cylinder.gathered(np.array([*map(cylinder.joined, drawn[torn])], object))
    return gpd.GeoSeries(drawn, shapes.index, shapes.crs)


def densified(shapes: gpd.GeoSeries) -> Array:
    """Give shapes a vertex every 5 km or so, since long edges bend in another CRS."""
    return shapely.segmentize(shapes.to_numpy(), 0.05 if shapes.crs.is_geographic else 5000)


def _whole(dense: Array, source: CRS, target: CRS) -> Array:
    moved = shapely.transform(dense, transformer(source, target).transform, interleaved=False)
    if cylinder := Cylinder.from_crs(target):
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
    cylinder = Cylinder.from_crs(degrees)
    assert cylinder is not None
    cut, reach = cylinder.about(_whole(dense, source, degrees), middle), cylinder.turn / 2 - 1e-7
    inside = shapely.transform(
        shapely.segmentize(cut, 0.05),
        lambda x, y: (np.clip(x, middle - reach, middle + reach), y),
        interleaved=False,
    )
    return _whole(inside, degrees, target)


def plane_of(shapes: gpd.GeoSeries) -> CRS:
    """Choose the plane on which to measure some shapes."""
    outlines = densified(reproject(as_drawn(shapes), shapes.crs))
    return plane_for(shapes.crs, shapely.get_coordinates(outlines))


def plane_for(crs: CRS, xy: Array) -> CRS:
    """A CRS in which areas and distances are true at some places [N, 2]: `crs`, if it is one.

    Otherwise it is an azimuthal equal-area projection about their middle.
    """
    xy = xy[np.isfinite(xy).all(axis=1)]
    if not (on_earth(crs) and len(xy)):
        return crs
    ends = xy[[*xy.argmin(axis=0), *xy.argmax(axis=0)]]
    middle = (xy.min(axis=0) + xy.max(axis=0)) / 2
    sample = np.vstack([middle, ends, xy[:: len(xy) // _SAMPLE + 1]])
    degrees = np.array(transformer(crs, WGS84).transform(*sample.T)).T
    places = degrees[1:][np.isfinite(degrees[1:]).all(axis=1)]
    if not len(places):
        raise InputError(
            f"Places such as {xy[0, 0]:.7g}, {xy[0, 1]:.7g} are not on the Earth in {crs.name!r}. "
            "Check the CRS."
        )
    centres = [c for c in (degrees[0], _middle_on_sphere(places)) if np.isfinite(c).all()]
    planes = [crs] * crs.is_projected + [*map(_azimuthal, centres)]
    errors = np.array([_distortion(plane, places) for plane in planes])
    if crs.is_projected and errors[0, 0] > _AREA:
        planes, errors = planes[1:], errors[1:]
    chosen = int(np.argmax(errors[:, 1] <= errors[:, 1].min() + _DISTANCE))
    if errors[chosen, 1] > np.log(_WORTH_SAYING):
        message = Caution(
            "The places span too much of the Earth for one plane, on which some distances are "
            "doubled or halved. Areas are right.",
            "For true distances, map each continent apart.",
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return planes[chosen]


def _azimuthal(centre: Array) -> CRS:
    return CRS(f"+proj=laea +lat_0={centre[1]:.6f} +lon_0={centre[0]:.6f} +datum=WGS84 +units=m")


def _middle_on_sphere(places: Array) -> Array:
    """Find the middle of some places on a sphere, which has no date line and no poles."""
    lon, lat = np.radians(places.T)
    points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = (points.min(axis=1) + points.max(axis=1)) / 2
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _distortion(plane: CRS, places: Array) -> tuple[float, float]:
    """The largest errors of an area and of a distance, as the logarithms of their ratios."""

    def projected(lon: Array, lat: Array) -> Array:
        return np.array(transformer(WGS84, plane).transform(lon, lat)).T * metres_in_unit(plane)

    lon, lat = places.T
    here, one = projected(lon, lat), np.ones(len(lon))
    there = [projected(*_EARTH.fwd(lon, lat, way * one, _STEP * one)[:2]) for way in (0, 90)]
    if not np.isfinite([here, *there]).all():
        return np.inf, np.inf
    stretch = np.linalg.svd(np.stack(there, axis=1) - here[:, None], compute_uv=False) / _STEP
    # A seam between the places shows only in long distances.
    apart = _EARTH.inv(lon[0] * one, lat[0] * one, lon, lat)[2]
    long = np.hypot(*(here - here[0]).T)[apart > _STEP] / apart[apart > _STEP]
    stretch, long = np.log(stretch.clip(min=1e-9)), np.log(long.clip(min=1e-9))
    return np.abs(stretch.sum(axis=1)).max(), np.abs([*stretch.ravel(), *long]).max()
