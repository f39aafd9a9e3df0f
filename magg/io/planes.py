"""The plane on which x, y and areas are measured."""

import warnings
from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Geod

from ..bags.data import BagData
from ..bags.layer import Layer
from ..bags.ragged import Array
from ..errors import InputError, InputWarning
from .crs import WGS84, metres_in_unit, on_earth, same_crs, transformer
from .reprojection import as_drawn, densified, reproject

_AREA, _DISTANCE = 0.01, 0.02  # errors that are borne, the second beyond those of the best plane
_WORTH_SAYING, _SAMPLE, _STEP = 2.0, 400, 100.0
_EARTH = Geod(ellps="WGS84")


def plane_of(shapes: gpd.GeoSeries) -> CRS:
    """`plane_for` the outlines of some shapes."""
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
    if not len(places := degrees[1:][np.isfinite(degrees[1:]).all(axis=1)]):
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
        message = (
            "The places span too much of the Earth for one plane, on which some distances are "
            "doubled or halved. Areas are right. For true distances, map each continent apart."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    return planes[chosen]


def _azimuthal(centre: Array) -> CRS:
    return CRS(f"+proj=laea +lat_0={centre[1]:.6f} +lon_0={centre[0]:.6f} +datum=WGS84 +units=m")


def _middle_on_sphere(places: Array) -> Array:
    """It knows nothing of the date line or the poles."""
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


def on_plane(bags: BagData, plane: str | None) -> BagData:
    """The bags with their x, y and areas carried to another plane."""
    if not (plane and bags.plane) or same_crs(old := CRS(bags.plane), new := CRS(plane)):
        return bags

    def moved(layer: Layer) -> Layer:
        values = layer.values.copy()
        for pair in (pair for pair in bags.places.values() if set(pair) <= set(layer.columns)):
            xy = [layer.columns.index(name) for name in pair]
            values[:, xy] = np.column_stack(transformer(old, new).transform(*values[:, xy].T))
        return replace(layer, values=values)

    exposure = bags.exposure.copy()
    for rows in bags.slices() if bags.landscapes else ():
        if (ground := bags[rows[0]].landscape) and ground.weights is None:
            exposure[rows] *= (metres_in_unit(old) / metres_in_unit(new)) ** 2
    return replace(
        bags,
        layers={name: moved(layer) for name, layer in bags.layers.items()},
        overlay=bags.overlay and moved(bags.overlay),
        exposure=exposure,
        landscapes=tuple(replace(ground, plane=new) for ground in bags.landscapes),
        reader=bags.reader and replace(bags.reader, plane=plane),
        crs=bags.crs and plane,
    )
