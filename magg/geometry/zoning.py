"""Polygons that do not overlap, such as census tracts, and the columns that they carry."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from ..tabular.rows import Array
from .grid import Grid
from .pixels import TilePixels
from .polygons import only_polygons
from .projection import reproject

_ROUNDING = 1e-9  # of the smaller of two shapes: an intersection so small is none
_KEPT_GRIDS = 3


class Parts(NamedTuple):
    """The parts of some shapes, each in one zone. They are in the order of the shapes."""

    shapes: Array  # [P]
    owner: Array  # [P]: the shape
    zone: Array  # [P]

    def take(self, rows: Array) -> Parts:
        return Parts(*(field[rows] for field in self))

    def joined(self, other: Parts) -> Parts:
        both = Parts(*map(np.concatenate, zip(self, other, strict=True)))
        return both.take(np.argsort(both.owner, kind="stable"))


class ZoneIndex:
    """An index of zones, ready to cut other shapes that have the same coordinates."""

    def __init__(self, zones: Array) -> None:
        self.zones, self.areas, self.tree = zones, shapely.area(zones), shapely.STRtree(zones)
        shapely.prepare(zones)

    def holding(self, points: Array) -> Array:
        """The zone of each point, or -1."""
        point, zone = self.tree.query(points)
        inside = shapely.intersects(self.zones[zone], points[point])
        zones = np.full(len(points), -1)
        zones[point[inside]] = zone[inside]
        return zones

    def split(self, shapes: Array) -> Parts:
        """Cut polygons or lines by the zones. A part may only touch its zone.

        An intersection is slow, and zones mostly nest. So none is taken where one holds the other,
        nor with the neighbours of a shape that whole zones fill.
        """
        holder = self.holding(shapely.point_on_surface(shapes))
        held = holder >= 0
        held[held] = _covers(self.zones[holder[held]], shapes[held])
        rest = np.flatnonzero(~held)
        larger = shapes[rest]
        shapely.prepare(larger)
        owner, zone = self.tree.query(larger)
        inner = shapely.intersects(larger[owner], self._inner_points[zone])
        inner[inner] = _covers(larger[owner[inner]], self.zones[zone[inner]])
        filled = np.bincount(owner, self.areas[zone] * inner, len(rest))
        across = ~inner & (filled <= (1 - _ROUNDING) * shapely.area(larger))[owner]
        across[across] = shapely.intersects(larger[owner[across]], self.zones[zone[across]])
        parts = self.zones[zone]
        parts[across] = shapely.intersection(larger[owner[across]], parts[across])
        whole = Parts(shapes[held], np.flatnonzero(held), holder[held])
        return whole.joined(Parts(parts, rest[owner], zone).take(inner | across))

    @cached_property
    def _inner_points(self) -> Array:
        return shapely.point_on_surface(self.zones)

    def filled(self, shapes: Array) -> tuple[Parts, Array]:
        """Cut polygons by the zones, and mark the parts in no zone. Those go with the nearest."""
        parts, whole = self.split(shapes), shapely.area(shapes)
        areas = shapely.area(parts.shapes)
        real = areas > _ROUNDING * np.minimum(whole[parts.owner], self.areas[parts.zone])
        parts = parts.take(real)._replace(shapes=only_polygons(parts.shapes[real]))
        missing = whole - np.bincount(parts.owner, areas[real], len(shapes))
        short = np.flatnonzero(missing > 10 * _ROUNDING * whole)
        spans = (slice(*np.searchsorted(parts.owner, [s, s + 1])) for s in short)
        inside = np.array([shapely.union_all(self.zones[parts.zone[s]]) for s in spans], object)
        outside = shapely.difference(shapes[short], inside)
        gaps, which = shapely.get_parts(outside, return_index=True)
        real = shapely.area(gaps) > _ROUNDING * whole[short[which]]
        gaps, owner = gaps[real], short[which[real]]
        nearest = self.tree.nearest(shapely.point_on_surface(gaps))
        both = parts.joined(Parts(gaps, owner, -1 - nearest))
        gap = both.zone < 0
        return both._replace(zone=np.where(gap, -1 - both.zone, both.zone)), gap


def _covers(outer: Array, inner: Array) -> Array:
    """Say whether each outer shape covers its inner one.

    It is slow where borders meet, so the plain cases are settled first.
    """
    covered = shapely.equals_identical(outer, inner)
    margins = (shapely.bounds(inner) - shapely.bounds(outer)) * [1, 1, -1, -1]
    unsettled = ~covered & (margins >= 0).all(axis=1)
    covered[unsettled] = shapely.covers(outer[unsettled], inner[unsettled])
    return covered


@dataclass(frozen=True, eq=False)
class Zoning:
    name: str  # of its file, for messages
    shapes: gpd.GeoSeries  # in their own CRS
    follows_regions: bool = False  # whether they were cut along the regions' borders
    _indexes: dict[Grid, ZoneIndex] = field(default_factory=dict, init=False, repr=False)
    _areas: dict[CRS, Array] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Drop the indexes, since a copy's zones would no longer be prepared."""
        return vars(self) | {"_indexes": {}}

    @cached_property
    def fingerprint(self) -> bytes:
        """A digest of the polygons, so that equal ones cut the regions only once."""
        return fingerprint(self.shapes)

    def on(self, grid: Grid) -> ZoneIndex:
        """Return the zones in a grid's pixel coordinates, ready to cut other shapes."""
        if grid not in self._indexes:
            if len(self._indexes) == _KEPT_GRIDS:
                self._indexes.clear()
            self._indexes[grid] = ZoneIndex(grid.in_pixels(self.shapes))
        return self._indexes[grid]

    def areas(self, plane: CRS) -> Array:
        if plane not in self._areas:
            self._areas[plane] = shapely.area(reproject(self.shapes, plane).to_numpy())
        return self._areas[plane]


def fingerprint(shapes: gpd.GeoSeries) -> bytes:
    parts = shapely.get_coordinates(shapes.array), shapely.get_num_coordinates(shapes.array)
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()


@dataclass(frozen=True, eq=False)
class ZoneColumn:
    """A value for each zone: a covariate, or weights that are spread evenly over each."""

    name: str
    zoning: Zoning
    values: Array  # [Z]
    categorical: bool = False
    legend: Mapping[float, str] = field(default_factory=dict)  # of classes that were given as text
    empty: Mapping[int, str] = field(default_factory=dict)  # the zones that were filled, by name

    @property
    def columns(self) -> list[str]:
        return [self.name]

    @property
    def classes(self) -> Array:
        return np.unique(self.values[np.isfinite(self.values)])

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.zoning.fingerprint + self.values.tobytes()).hexdigest()

    def values_at(self, pixels: TilePixels) -> Array:
        """Return its values [1, N] in the zones that hold some pixels."""
        return self.values[None, pixels.zone[self.zoning.fingerprint]]

    def density_at(self, pixels: TilePixels, plane: CRS) -> Array:
        """Return its weight for each unit of area at some pixels: 0 between the zones."""
        zone, gap = pixels.zone[self.zoning.fingerprint], pixels.gap[self.zoning.fingerprint]
        return self.values[zone] / self.zoning.areas(plane)[zone] * ~gap


class Parcels(NamedTuple):
    """The parts of some shapes that each lie in one zone of every zoning."""

    shapes: Array  # [P]
    owner: Array  # [P]: the shape, rising
    zone: Array  # [P, K]: in each zoning
    gap: Array  # [P, K]: whether it lies in no zone, and that is only the nearest

    @classmethod
    def from_shapes(cls, shapes: Array, indexes: list[ZoneIndex]) -> Parcels:
        none = np.empty((len(shapes), 0), int)
        parcels = cls(shapes, np.arange(len(shapes)), none, none > 0)
        for index in indexes:
            parts, gap = index.filled(parcels.shapes)
            _, owner, zones, gaps = parcels.take(parts.owner)
            columns = np.column_stack([zones, parts.zone]), np.column_stack([gaps, gap])
            parcels = cls(parts.shapes, owner, *columns)
        return parcels

    def take(self, rows: Array | slice) -> Parcels:
        return Parcels(*(field[rows] for field in self))
