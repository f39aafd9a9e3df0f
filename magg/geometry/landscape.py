"""Regions, rasters and zones together, cut into the pieces on which every covariate is constant."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..compute import digest
from ..tabular.rows import Array, distinct, group_means
from .coverage import covered_by_each
from .crs import transformer
from .grid import Grid, Window
from .overview import Overview
from .pixels import TilePixels
from .polygons import only_polygons
from .projection import reproject
from .raster import Raster
from .zoning import Parcels, ZoneColumn, Zoning

_TILE = 1024  # pixels on a side that are cut at once
_TOGETHER = 2048  # parcels likewise
_PREPARED = threading.Lock()  # GEOS lets only one thread at a time use a prepared shape


class OverlayPieces(NamedTuple):
    """Parts of shapes. Each lies in one block of a grid, and has one value of each covariate."""

    row: Array  # [P], of the block
    column: Array  # [P]
    X: Array  # [P, D]: the covariates, then x and y
    weight: Array  # [P]
    area: Array  # [P]
    pixels: Array  # [P]. A whole zone is at least one, however small
    owner: Array  # [P]: the shape
    zones: Array  # [P, 2]: the number and the log weight of its finest zone; [P, 0] with none

    def take(self, rows: Array | slice) -> OverlayPieces:
        return OverlayPieces(*(field[rows] for field in self))

    @classmethod
    def joined(cls, parts: list[OverlayPieces]) -> OverlayPieces:
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Landscape:
    regions: gpd.GeoSeries  # indexed by id
    covariates: tuple[Raster | ZoneColumn, ...]
    weights: Raster | ZoneColumn | None
    plane: CRS  # where x, y and areas are measured
    coverage: pd.DataFrame | None = None  # the share of each region where each source has data
    downsample: str = "mean"
    labels: tuple[float, ...] = ()  # the time and the target of its bags, if they have them
    excluded: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # classes, by column
    fine_grid: Grid | None = None  # where there is no raster, or none as fine as the zones
    sample: int | None = None  # if its bags hold no more than about so many pixels each
    overview: Overview | None = None  # then: what they leave out of each place's surroundings

    @property
    def columns(self) -> list[str]:
        """The names of the covariates' columns."""
        return [name for raster in self.covariates for name in raster.columns]

    @property
    def sources(self) -> list[Raster | ZoneColumn]:
        """The covariates, and then any weights."""
        return [*self.covariates, *filter(None, [self.weights])]

    # Rasters and zones are told apart here. Both give their `values_at` and `density_at` pixels.

    @property
    def rasters(self) -> list[Raster]:
        """The sources that are rasters."""
        return [source for source in self.sources if isinstance(source, Raster)]

    @property
    def zone_columns(self) -> list[ZoneColumn]:
        """The sources that are columns of zones."""
        return [source for source in self.sources if isinstance(source, ZoneColumn)]

    @property
    def raster_weights(self) -> Raster | None:
        return next((raster for raster in self.rasters if raster is self.weights), None)

    @property
    def zone_weights(self) -> ZoneColumn | None:
        return next((column for column in self.zone_columns if column is self.weights), None)

    @cached_property
    def checksum(self) -> str:
        """A digest of its fields, but for the shapes that are cut and what cutting them finds."""
        settings = _fields_but(self, "regions", "coverage", "overview", "covariates", "weights")
        rasters = [(_fields_but(one, "bands"), one.checksum) for one in self.rasters]
        zones = [
            (_fields_but(one, "zoning"), one.checksum, one.zoning.shapes.crs)
            for one in self.zone_columns
        ]
        return digest(settings, self.columns, rasters, zones, self.weights is None, self.unit_area)

    def on_plane(self, plane: CRS) -> Landscape:
        if (overview := self.overview) is not None:
            xy = transformer(self.plane, plane).transform(*overview.xy.T)
            overview = overview._replace(xy=np.column_stack(xy))
        return replace(self, plane=plane, overview=overview)

    def for_tiles(self) -> Landscape:
        """Return it with only what cutting needs, which is what a cluster's workers are sent."""
        bare = replace(self, regions=self.regions.iloc[:0], coverage=None, overview=None)
        vars(bare).update(
            {name: getattr(self, name) for name in ("finest", "unit_area", "_middle")}
        )
        return bare

    @cached_property
    def finest(self) -> Raster | None:
        """The raster with the smallest pixels, if there are any rasters."""
        areas = {raster: float(f"{self.pixel_area(raster.grid):.4g}") for raster in self.rasters}
        return min(areas, key=areas.__getitem__, default=None)

    @cached_property
    def zonings(self) -> list[Zoning]:
        """The different sets of zones."""
        return [*{one.zoning.fingerprint: one.zoning for one in self.zone_columns}.values()]

    def zoning_of(self, column: ZoneColumn) -> int:
        """Return the position of a column's zones among the `zonings`."""
        return [zoning.fingerprint for zoning in self.zonings].index(column.zoning.fingerprint)

    @property
    def grid(self) -> Grid:
        """The grid on which the regions are cut. Its cells are the bags' pixels."""
        if self.fine_grid is not None:
            return self.fine_grid
        assert self.finest is not None
        return self.finest.grid

    @cached_property
    def unit_area(self) -> float:
        """The area of one pixel."""
        return self.pixel_area(self.grid)

    def pixel_area(self, grid: Grid) -> float:
        """Return the area of a grid's pixel in the middle of the regions."""
        return grid.pixel_area(*self._middle, self.plane)

    def pixels_on(self, grid: Grid) -> float:
        """How many of a grid's the regions cover, added up."""
        return float(shapely.area(grid.in_pixels(self.regions)).sum())

    @cached_property
    def _middle(self) -> tuple[float, float]:
        inner = reproject(self.regions.representative_point(), self.plane).total_bounds
        return (inner[0] + inner[2]) / 2, (inner[1] + inner[3]) / 2

    def parcels(self, shapes: Array, grid: Grid) -> Parcels:
        """Shapes in a grid's pixel coordinates, cut by all the zones."""
        with _PREPARED:
            return Parcels.from_shapes(shapes, [zoning.on(grid) for zoning in self.zonings])

    def cut(
        self,
        shapes: shapely.Geometry | Array,
        grid: Grid,
        block: int | Array,
        within: Window | None = None,
    ) -> Iterator[OverlayPieces]:
        """The pieces of a shape or several, which are given in the grid's pixel coordinates.

        Each raster is read at the centres of the grid's pixels. Those with equal values in a
        block of `block` x `block` pixels become one piece. Each shape may have its own `block`.
        """
        shapes = np.atleast_1d(np.asarray(shapes, object))
        if within and self.zonings:
            frame = shapely.box(within.left, within.top, within.right, within.bottom)
            shapes = only_polygons(shapely.intersection(shapes, frame))
        return self.pieces(self.parcels(shapes, grid), grid, block, within)

    def pieces(
        self, parcels: Parcels, grid: Grid, block: int | Array, within: Window | None = None
    ) -> Iterator[OverlayPieces]:
        """Cut shapes that are parcels already, as `cut` does."""
        left, top, right, bottom = shapely.bounds(parcels.shapes).T
        if not np.isfinite(left).any():
            return
        window = Window.around(shapely.total_bounds(parcels.shapes))
        for tile in (window.within(within) if within else window).tiles(_TILE):
            across = (right >= tile.left) & (left <= tile.right)
            near = parcels.take(across & (bottom >= tile.top) & (top <= tile.bottom))
            parcel, position, share = covered_by_each(near.shapes, tile)
            if len(position):
                owner, keys = near.owner[parcel], [one.fingerprint for one in self.zonings]
                zone = dict(zip(keys, near.zone[parcel].T, strict=True))
                gap = dict(zip(keys, near.gap[parcel].T, strict=True))
                row, column = np.divmod(position, tile.shape[1])
                pixels = TilePixels(grid, tile, row, column, share, owner, zone, gap)
                yield self._in_blocks(pixels, block if isinstance(block, int) else block[owner])

    def pieces_by_run(
        self, parcels: Parcels, runs: Array, blocks: Array, within: Window | None = None
    ) -> Iterator[OverlayPieces]:
        """The pieces on its own grid, of whole `runs` at a time: rising numbers, by owner.

        Parcels share the fixed cost of a cut if they are very many and lie in one tile, or if
        only what is `within` one is wanted.
        """
        count, bounds = len(parcels.owner), shapely.total_bounds(parcels.shapes)
        ends = np.append(np.flatnonzero(np.diff(runs[parcels.owner], prepend=-1)), count)
        if within or (count > _TOGETHER and np.prod(bounds[2:] - bounds[:2]) < _TILE**2):
            ends = np.unique(ends[np.searchsorted(ends, [*range(0, count, _TOGETHER), count])])
        for rows in pairwise(ends):
            if tiles := list(self.pieces(parcels.take(slice(*rows)), self.grid, blocks, within)):
                pieces = OverlayPieces.joined(tiles)
                order = np.argsort(runs[pieces.owner], kind="stable")
                yield pieces if (np.diff(order) > 0).all() else pieces.take(order)

    def _in_blocks(self, pixels: TilePixels, block: int | Array) -> OverlayPieces:
        grid, tile, row, column, share, owner, zones, _ = pixels
        area = share * grid.areas(tile, self.plane)[row, column]
        bands = [band for one in self.covariates for band in one.values_at(pixels)]
        weight = area * self.weights.density_at(pixels, self.plane) if self.weights else area
        for name, codes in self.excluded.items():
            weight = np.where(np.isin(bands[self.columns.index(name)], codes), 0, weight)
        for zoning, zone in zip(self.zonings, zones.values(), strict=True):
            share = np.maximum(share, area / zoning.areas(self.plane)[zone].clip(min=area))
        place = grid.centres_at(tile, row, column, self.plane)
        row, column = (row + tile.top) // block, (column + tile.left) // block
        finest = self._finest_zones(pixels)
        if np.all(block == 1):
            X = np.column_stack([*bands, *place])
            return OverlayPieces(row, column, X, weight, area, share, owner, finest)
        owners = [owner] if owner[0] != owner[-1] else []
        group, first = distinct(row, column, *bands, *owners, *finest.T[:1])
        X = np.column_stack(
            [*(band[first] for band in bands), group_means(group, np.array(place).T, area)]
        )
        weight, area, share = (np.bincount(group, part) for part in (weight, area, share))
        sizes = weight, area, share
        return OverlayPieces(row[first], column[first], X, *sizes, owner[first], finest[first])

    def _finest_zones(self, pixels: TilePixels) -> Array:
        """Return each pixel's zone in the finest zoning and that zone's log weight, [N, 2].

        Zones weigh by their area, unless they carry the weights.
        """
        if not self.zonings:
            return np.empty((len(pixels.row), 0))
        finest, weights = max(self.zonings, key=lambda one: len(one.shapes)), self.zone_weights
        zone, sizes = pixels.zone[finest.fingerprint], finest.areas(self.plane)
        if weights and weights.zoning.fingerprint == finest.fingerprint:
            sizes = weights.values
        return np.column_stack([zone, np.log(sizes[zone].clip(min=1e-300))])


def _fields_but(item: Landscape | Raster | ZoneColumn, *skipped: str) -> dict[str, object]:
    return {one.name: getattr(item, one.name) for one in fields(item) if one.name not in skipped}
