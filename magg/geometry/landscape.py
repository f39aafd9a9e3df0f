"""Regions, rasters and zones together, cut into the pieces on which every covariate is constant."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..compute import digest
from ..errors import InputError
from ..tabular.rows import Array, distinct, group_means
from .coverage import covered_by_each
from .crs import same_crs, transformer
from .grid import Grid, Window
from .overview import Overview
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

    def some(self, rows: Any) -> OverlayPieces:
        return OverlayPieces(*(field[rows] for field in self))

    @classmethod
    def joined(cls, parts: list[OverlayPieces]) -> OverlayPieces:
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
        """Of the covariates."""
        return [name for raster in self.covariates for name in raster.columns]

    @property
    def sources(self) -> list[Raster | ZoneColumn]:
        """The covariates, and then any weights."""
        return [*self.covariates, *filter(None, [self.weights])]

    @cached_property
    def checksum(self) -> str:
        """Of all its fields, but for the shapes that are cut and what is found by cutting them."""
        skipped = "regions", "coverage", "overview", "covariates", "weights"
        own = {one.name: getattr(self, one.name) for one in fields(self) if one.name not in skipped}
        return digest(own, [*map(_described, self.sources)], self.weights is None, self.unit_area)

    def on_plane(self, plane: CRS) -> Landscape:
        if (overview := self.overview) is not None:
            xy = transformer(self.plane, plane).transform(*overview.xy.T)
            overview = overview._replace(xy=np.column_stack(xy))
        return replace(self, plane=plane, overview=overview)

    def for_tiles(self) -> Landscape:
        """With only what cutting needs, which is what a cluster's workers are sent."""
        bare = replace(self, regions=self.regions.iloc[:0], coverage=None, overview=None)
        vars(bare).update(
            {name: getattr(self, name) for name in ("finest", "unit_area", "_middle")}
        )
        return bare

    @cached_property
    def finest(self) -> Raster | None:
        """Of the rasters, if there are any."""
        rasters = (one for one in self.sources if not isinstance(one, ZoneColumn))
        return min(rasters, key=lambda one: float(f"{self.pixel_area(one.grid):.4g}"), default=None)

    @cached_property
    def zonings(self) -> list[Zoning]:
        """The different sets of zones."""
        found = [one.zoning for one in self.sources if isinstance(one, ZoneColumn)]
        return list({zoning.fingerprint: zoning for zoning in found}.values())

    def zoning_of(self, column: ZoneColumn) -> int:
        """Its place among the `zonings`."""
        return [zoning.fingerprint for zoning in self.zonings].index(column.zoning.fingerprint)

    @property
    def grid(self) -> Grid:
        """The one on which the regions are cut. Its cells are the bags' pixels."""
        if self.fine_grid is not None:
            return self.fine_grid
        assert self.finest is not None
        return self.finest.grid

    @cached_property
    def unit_area(self) -> float:
        """The area of one pixel."""
        return self.pixel_area(self.grid)

    def pixel_area(self, grid: Grid) -> float:
        """In the middle of the regions."""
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
            return Parcels.of(shapes, [zoning.on(grid) for zoning in self.zonings])

    def cut(
        self, shapes: Any, grid: Grid, block: int | Array, within: Window | None = None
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
        """`cut`, of shapes that are parcels already."""
        left, top, right, bottom = shapely.bounds(parcels.shapes).T
        if not np.isfinite(left).any():
            return
        window = Window.around(shapely.total_bounds(parcels.shapes))
        for tile in (window.within(within) if within else window).tiles(_TILE):
            across = (right >= tile.left) & (left <= tile.right)
            near = parcels.some(across & (bottom >= tile.top) & (top <= tile.bottom))
            parcel, position, share = covered_by_each(near.shapes, tile)
            if len(position):
                own = (field[parcel] for field in (near.owner, near.zone, near.gap))
                pixels = _Pixels(grid, tile, *np.divmod(position, tile.shape[1]), share, *own)
                yield self._in_blocks(
                    pixels, block if isinstance(block, int) else block[pixels.owner]
                )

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
            if found := list(self.pieces(parcels.some(slice(*rows)), self.grid, blocks, within)):
                pieces = OverlayPieces.joined(found)
                order = np.argsort(runs[pieces.owner], kind="stable")
                yield pieces if (np.diff(order) > 0).all() else pieces.some(order)

    def _in_blocks(self, pixels: _Pixels, block: Any) -> OverlayPieces:
        grid, tile, row, column, share, owner, zones, _ = pixels
        area = share * grid.areas(tile, self.plane)[row, column]
        bands = [band for one in self.covariates for band in self._bands(one, pixels)]
        weight = area if self.weights is None else area * self._density(self.weights, pixels)
        for name, codes in self.excluded.items():
            weight = np.where(np.isin(bands[self.columns.index(name)], codes), 0, weight)
        for zoning, zone in zip(self.zonings, zones.T, strict=True):
            share = np.maximum(share, area / zoning.areas(self.plane)[zone].clip(min=area))
        place = grid.centres_at(tile, row, column, self.plane)
        row, column = (row + tile.top) // block, (column + tile.left) // block
        finest = self._finest_zones(zones)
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

    def _finest_zones(self, zones: Array) -> Array:
        """From the pixels' zones in each zoning. They weigh by area, unless they have weights."""
        if not self.zonings:
            return np.empty((len(zones), 0))
        which = int(np.argmax([len(zoning.shapes) for zoning in self.zonings]))
        sizes, weights = self.zonings[which].areas(self.plane), self.weights
        if isinstance(weights, ZoneColumn) and self.zoning_of(weights) == which:
            sizes = weights.values
        return np.column_stack([zones[:, which], np.log(sizes[zones[:, which]].clip(min=1e-300))])

    def _bands(self, source: Raster | ZoneColumn, pixels: _Pixels) -> Array:
        if isinstance(source, ZoneColumn):
            return source.values[None, pixels.zone[:, self.zoning_of(source)]]
        return source.at(*_under(source, pixels))[0].T

    def _density(self, weights: Raster | ZoneColumn, pixels: _Pixels) -> Array:
        """The weight for each unit of area: 0 where the weights have no data."""
        if isinstance(weights, ZoneColumn):
            which = self.zoning_of(weights)
            zone, areas = pixels.zone[:, which], self.zonings[which].areas(self.plane)
            return weights.values[zone] / areas[zone] * ~pixels.gap[:, which]
        density = np.zeros(len(pixels.row))
        for which, part, row, column in weights.parts(*_under(weights, pixels)):
            held, own = part.holds(row, column), np.zeros(len(row))
            if held.any():
                row, column = row[held], column[held]
                span = Window(row.min(), row.max() + 1, column.min(), column.max() + 1)
                areas = part.grid.areas(span, self.plane)[row - span.top, column - span.left]
                own[held] = part.bands[0, row, column] / areas
            density[which] = own
        if density.min() < 0:
            raise InputError(f"The weights {part.name!r} fall below 0. Tag that value as nodata.")
        return density


def _described(source: Any) -> Any:
    """All its fields, with its checksum in place of its values and of where they lie."""
    names = (one.name for one in fields(source) if one.name not in ("bands", "path", "zoning"))
    crs = source.zoning.shapes.crs if isinstance(source, ZoneColumn) else None
    return {name: getattr(source, name) for name in names}, source.checksum, crs


class _Pixels(NamedTuple):
    """Those of one tile that some parcels touch: one for each parcel in each."""

    grid: Grid
    tile: Window
    row: Array  # in the tile
    column: Array
    share: Array
    owner: Array  # these three as in `Parcels`
    zone: Array
    gap: Array


def _under(raster: Raster, pixels: _Pixels) -> tuple[Array, Array]:
    """The raster's pixels under the centres of some others."""
    grid, tile, row, column, *_ = pixels
    if raster.grid is grid:
        return row + tile.top, column + tile.left
    if same_crs(grid.crs, raster.grid.crs) and grid.is_upright and raster.grid.is_upright:
        rows, columns = np.arange(tile.top, tile.bottom), np.arange(tile.left, tile.right)
        across = raster.grid.pixels(*grid.xy(columns + 0.5, 0 * columns))[0]
        down = raster.grid.pixels(*grid.xy(0 * rows, rows + 0.5))[1]
        return _whole(down)[row], _whole(across)[column]
    across, down = raster.grid.pixels(*grid.centres_at(tile, row, column, raster.grid.crs))
    return _whole(down), _whole(across)


def _whole(place: Array) -> Array:
    return np.floor(place + 1e-9).astype(np.int64)
