"""Footprints, lines and points, measured on each pixel of a grid or on each of some zones.

The shapes come some at a time, and only the running results are kept.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from ..arrays import Array
from .coverage import covered_by_each, crossed
from .crs import metres_in_unit, transformer
from .grid import Grid
from .polygons import edges_of_lines
from .projection import reproject
from .raster import Raster
from .zoning import ZoneColumn, ZoneIndex, Zoning

MEASURES = COUNT, AREA, LENGTH, DISTANCE = "count", "area", "length", "distance"
_POWERS = {COUNT: 0, LENGTH: 1, AREA: 2}  # of the unit of length
_KILOMETRE = 1000.0


@dataclass(frozen=True, eq=False)
class OnPixels:
    grid: Grid
    full_grid: Grid  # of which that is a part
    plane: CRS
    usual_area: float

    @cached_property
    def areas(self) -> Array:
        return self.grid.areas(self.grid.whole, self.plane).ravel()

    def places(self) -> Array:
        return np.column_stack([c.ravel() for c in self.grid.centres(self.grid.whole, self.plane)])

    def amounts(self, shapes: gpd.GeoSeries, measure: str) -> tuple[Array, Array]:
        """Some pixels, and how much of the shapes lies in each, in the plane's units."""
        grid, (height, width) = self.grid, self.grid.shape
        placed = grid.in_pixels(shapes)
        left, top, right, bottom = shapely.bounds(placed).T
        placed = placed[(right >= 0) & (left < width) & (bottom >= 0) & (top < height)]
        if measure == COUNT:
            column, row = np.floor(shapely.get_coordinates(placed)).astype(np.int64).T
            return row * width + column, np.ones(len(row))
        if measure == AREA:
            _, position, share = covered_by_each(placed, grid.whole)
            return position, share * self.areas[position]
        edges = edges_of_lines(shapely.get_parts(placed))
        edges = edges.some((edges.start != edges.end).any(axis=1))
        moved = transformer(grid.crs, self.plane).transform
        start, end = (np.array(moved(*grid.xy(*xy.T))) for xy in edges[:2])
        stretch = np.hypot(*(end - start)) / np.hypot(*(edges.end - edges.start).T)
        edge, position, length = crossed(edges._replace(owner=np.arange(len(stretch))), grid.whole)
        return position, length * stretch[edge]

    def holding(self, name: str, values: Array) -> Raster:
        return Raster(name, values.reshape(1, *self.grid.shape), self.grid, self.full_grid)


@dataclass(frozen=True, eq=False)
class OnZones:
    zoning: Zoning
    plane: CRS
    usual_area: float

    @cached_property
    def _index(self) -> ZoneIndex:
        return ZoneIndex(reproject(self.zoning.shapes, self.plane).to_numpy())

    @property
    def areas(self) -> Array:
        return self._index.areas

    def places(self) -> Array:
        zones = self._index.zones
        middles = shapely.centroid(zones)
        inner = np.where(shapely.contains(zones, middles), middles, shapely.point_on_surface(zones))
        return shapely.get_coordinates(inner)

    def amounts(self, shapes: gpd.GeoSeries, measure: str) -> tuple[Array, Array]:
        """Some zones, and how much of the shapes lies in each, in the plane's units."""
        placed = _on_plane(shapes, self.plane)
        if measure == COUNT:
            zone = self._index.holding(placed)
            return zone[zone >= 0], np.ones(np.count_nonzero(zone >= 0))
        parts = self._index.split(placed)
        if measure == AREA:
            return parts.zone, shapely.area(parts.shapes)
        # A road along a border lies in both zones, which share it.
        lengths = shapely.length(parts.shapes)
        twice = np.bincount(parts.owner, lengths, len(placed)) > (1 + 1e-9) * shapely.length(placed)
        some = twice[parts.owner]
        borders = shapely.boundary(self._index.zones[parts.zone[some]])
        lengths[some] -= shapely.length(shapely.intersection(parts.shapes[some], borders)) / 2
        return parts.zone, lengths

    def holding(self, name: str, values: Array) -> ZoneColumn:
        return ZoneColumn(name, self.zoning, values)


Units = OnPixels | OnZones


def totals(chunks: Iterable[gpd.GeoSeries], measure: str, units: Units) -> Array:
    """In each unit: the number of shapes, their metres or their square metres.

    A shape is counted at its centroid. The length of a polygon is that of its outline.
    """
    found = np.zeros(len(units.areas))
    for shapes in chunks:
        own = shapes.to_numpy()
        if measure == COUNT:
            many = shapely.get_type_id(own) == shapely.GeometryType.MULTIPOINT
            own = np.append(shapely.centroid(own[~many]), shapely.get_parts(own[many]))
        elif measure == LENGTH:
            own = np.where(shapely.get_dimensions(own) == 2, shapely.boundary(own), own)
        np.add.at(found, *units.amounts(gpd.GeoSeries(own, crs=shapes.crs), measure))
    return found * metres_in_unit(units.plane) ** _POWERS[measure]


def densities(chunks: Iterable[gpd.GeoSeries], measure: str, units: Units) -> Array:
    """`totals` in kilometres, for each square kilometre. So an area is a share of the ground."""
    ground = units.areas * (metres_in_unit(units.plane) / _KILOMETRE) ** 2
    return totals(chunks, measure, units) / _KILOMETRE ** _POWERS[measure] / ground


def distances(chunks: Iterable[gpd.GeoSeries], units: Units) -> Array:
    """In metres, from the middle of each unit to the nearest shape; 0 inside one.

    The nearest shape is found by points along the outlines, a sixteenth of a usual unit apart.
    """
    places, step = units.places(), np.sqrt(units.usual_area) / 16
    points, found = shapely.points(places), np.full(len(places), np.inf)
    inside = shapely.STRtree(points)
    for shapes in chunks:
        if not len(placed := _on_plane(shapes, units.plane)):
            continue
        dense = shapely.segmentize(placed, max(step, shapely.length(placed).sum() / 2**22))
        xy, owner = shapely.get_coordinates(dense, return_index=True)
        away, nearest = KDTree(xy, compact_nodes=False, balanced_tree=False).query(places)
        near = np.flatnonzero(away < found + step)
        exact = shapely.distance(points[near], placed[owner[nearest[near]]])
        found[near] = np.minimum(found[near], exact)
        found[inside.query(placed[shapely.area(placed) > step**2], "intersects")[1]] = 0
    return found * metres_in_unit(units.plane)


def _on_plane(shapes: gpd.GeoSeries, plane: CRS) -> Array:
    """Less those that the plane cannot show."""
    placed = reproject(shapes, plane).to_numpy()
    return placed[np.isfinite(shapely.bounds(placed)).all(axis=1)]
