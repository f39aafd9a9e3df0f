"""Footprints, lines and points, measured on each pixel of a grid or on each of some zones.

The shapes come some at a time, and only the running results are kept.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, cached_property

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from scipy.spatial import KDTree

from ..tabular.rows import Array, offsets_of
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
_EDGES_AT_ONCE, _MOST_POINTS, _MOST_MARKS = 2**19, 2**21, 2**20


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
        """Measure shapes: return some pixels, and how much lies in each, in the plane's units."""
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
        edges = edges.take((edges.start != edges.end).any(axis=1))
        moved = transformer(grid.crs, self.plane).transform
        start, end = (np.array(moved(*grid.xy(*xy.T))) for xy in edges[:2])
        stretch = np.hypot(*(end - start)) / np.hypot(*(edges.end - edges.start).T)
        edge, position, length = crossed(edges._replace(owner=np.arange(len(stretch))), grid.whole)
        return position, length * stretch[edge]

    def locate(self, chosen: Array, lattice: Grid, points: Array) -> tuple[Array, Array]:
        """Return which lattice points lie in `chosen` pixels, and where those are, [2, N]."""
        grid, (height, width) = self.grid, self.grid.shape
        column, row = np.nan_to_num(grid.pixels(*lattice.centres(lattice.whole, grid.crs)))
        under = row.astype(int).clip(0, height - 1) * width + column.astype(int).clip(0, width - 1)
        cells = np.flatnonzero(chosen)
        row, column = np.divmod(cells[:: len(cells) // _MOST_MARKS + 1], width)
        centres = gpd.GeoSeries.from_xy(*grid.xy(column + 0.5, row + 0.5), crs=grid.crs)
        places = reproject(centres, lattice.crs)
        marks = np.array(lattice.pixels(places.x.to_numpy(), places.y.to_numpy()))
        return chosen[under], marks[::-1]

    def as_source(self, name: str, values: Array) -> Raster:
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
        """Measure shapes: return some zones, and how much lies in each, in the plane's units."""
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

    def locate(self, chosen: Array, lattice: Grid, points: Array) -> tuple[Array, Array]:
        """Return which lattice points lie in `chosen` zones, and where those are, [2, N]."""
        index = ZoneIndex(lattice.in_pixels(self.zoning.shapes))
        marks = shapely.get_coordinates(shapely.point_on_surface(index.zones[chosen])).T
        return np.append(chosen, False)[index.holding(points)].reshape(lattice.shape), marks[::-1]

    def as_source(self, name: str, values: Array) -> ZoneColumn:
        return ZoneColumn(name, self.zoning, values)


Units = OnPixels | OnZones


def totals(chunks: Iterable[gpd.GeoSeries], measure: str, units: Units) -> Array:
    """Total the shapes in each unit: their number, their metres or their square metres.

    A shape is counted at its centroid. The length of a polygon is that of its outline.
    """
    sums = np.zeros(len(units.areas))
    for shapes in chunks:
        geometries = shapes.to_numpy()
        if measure == COUNT:
            many = shapely.get_type_id(geometries) == shapely.GeometryType.MULTIPOINT
            geometries = np.append(
                shapely.centroid(geometries[~many]), shapely.get_parts(geometries[many])
            )
        elif measure == LENGTH:
            geometries = np.where(
                shapely.get_dimensions(geometries) == 2, shapely.boundary(geometries), geometries
            )
        np.add.at(sums, *units.amounts(gpd.GeoSeries(geometries, crs=shapes.crs), measure))
    return sums * metres_in_unit(units.plane) ** _POWERS[measure]


def densities(chunks: Iterable[gpd.GeoSeries], measure: str, units: Units) -> Array:
    """Return the `totals` in kilometres, for each square kilometre.

    So an area is a share of the ground.
    """
    square_km = units.areas * (metres_in_unit(units.plane) / _KILOMETRE) ** 2
    return totals(chunks, measure, units) / _KILOMETRE ** _POWERS[measure] / square_km


def distances(chunks: Iterable[gpd.GeoSeries], units: Units) -> Array:
    """Measure the metres from the middle of each unit to the nearest shape; 0 inside one.

    The nearest edges are found by points along them, a sixteenth of a usual unit apart.
    """
    places, step = units.places(), np.sqrt(units.usual_area) / 16
    nearest, waiting = np.full(len(places), np.inf), list[Array]()
    inside = cache(lambda: shapely.STRtree(shapely.points(places)))
    for shapes in chunks:
        placed = _on_plane(shapes, units.plane)
        wide = placed[shapely.area(placed) > step**2]
        if len(wide):
            nearest[inside().query(wide, "intersects")[1]] = 0
        waiting.append(_segments(placed))
        if sum(map(len, waiting)) > _EDGES_AT_ONCE:
            nearest = np.minimum(nearest, _distances_to(np.vstack(waiting), places, step))
            waiting = []
    if any(map(len, waiting)):
        nearest = np.minimum(nearest, _distances_to(np.vstack(waiting), places, step))
    return nearest * metres_in_unit(units.plane)


def _segments(shapes: Array) -> Array:
    """The ends [E, 2, 2] of all edges. A point is an edge of no length."""
    several = shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT
    parts = np.append(shapes[~several], shapely.get_parts(shapely.get_parts(shapes[several])))
    points, lines, polygons = (parts[shapely.get_dimensions(parts) == d] for d in range(3))
    start, end, _ = edges_of_lines(np.append(lines, shapely.get_rings(polygons)))
    xy = shapely.get_coordinates(points)
    return np.stack([np.vstack([start, xy]), np.vstack([end, xy])], axis=1)


def _distances_to(segments: Array, places: Array, step: float) -> Array:
    start, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    lengths = np.hypot(*along.T)
    counts = (lengths // max(step, lengths.sum() / _MOST_POINTS)).astype(np.int64) + 1
    edge = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(edge)) - offsets_of(counts)[edge] + 0.5) / counts[edge]
    tree = KDTree(start[edge] + share[:, None] * along[edge], 32, False, balanced_tree=False)
    candidates = []
    for segment in edge[tree.query(places, [1, min(2, len(edge))], workers=-1)[1].T]:  # at a corner
        offset, squared = places - start[segment], (lengths[segment] ** 2).clip(min=1e-300)
        reached = (np.einsum("nd,nd->n", offset, along[segment]) / squared).clip(0, 1)
        candidates.append(np.hypot(*(offset - reached[:, None] * along[segment]).T))
    return np.minimum(*candidates)


def _on_plane(shapes: gpd.GeoSeries, plane: CRS) -> Array:
    """Project shapes onto the plane, less those that it cannot show."""
    placed = reproject(shapes, plane).to_numpy()
    return placed[np.isfinite(shapely.bounds(placed)).all(axis=1)]
