"""Regions and rasters together, cut into the pieces on which every covariate is constant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from ..arrays import Array, distinct, group_means
from ..errors import InputError
from .coverage import covered
from .grid import Grid, Window
from .projection import reproject
from .raster import Raster

_TILE = 1024  # pixels on a side that are cut at once
_CELLS = 160  # along the side of a map's tile


class OverlayPieces(NamedTuple):
    """Parts of one shape. Each lies in one block of a grid, and has one value of each covariate."""

    row: Array  # [P], of the block
    column: Array  # [P]
    X: Array  # [P, D]: the covariates, then x and y
    weight: Array  # [P]
    area: Array  # [P]
    pixels: Array  # [P]

    @classmethod
    def joined(cls, parts: list[OverlayPieces]) -> OverlayPieces:
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Landscape:
    regions: gpd.GeoSeries  # indexed by id
    covariates: tuple[Raster, ...]
    weights: Raster | None
    plane: CRS  # where x, y and areas are measured
    coverage: pd.DataFrame | None = None  # the share of each region where each raster has data
    downsample: str = "mean"
    labels: tuple[float, ...] = ()  # the time and the target of its bags, if they have them
    excluded: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # classes, by column

    @property
    def columns(self) -> list[str]:
        """Of the covariates."""
        return [name for raster in self.covariates for name in raster.columns]

    @cached_property
    def finest(self) -> Raster:
        rasters = [*self.covariates, *filter(None, [self.weights])]
        return min(rasters, key=lambda raster: float(f"{self.pixel_area(raster.grid):.4g}"))

    @cached_property
    def unit_area(self) -> float:
        """The area of one of the finest raster's pixels."""
        return self.pixel_area(self.finest.grid)

    def pixel_area(self, grid: Grid) -> float:
        """In the middle of the regions."""
        return grid.pixel_area(*self._middle, self.plane)

    @cached_property
    def _middle(self) -> tuple[float, float]:
        inner = reproject(self.regions.representative_point(), self.plane).total_bounds
        return (inner[0] + inner[2]) / 2, (inner[1] + inner[3]) / 2

    def cut(
        self, shape: shapely.Geometry, grid: Grid, block: int, within: Window | None = None
    ) -> Iterator[OverlayPieces]:
        """The pieces of a shape that is given in the grid's pixel coordinates.

        Each raster is read at the centres of the grid's pixels. Those with equal values in a
        block of `block` x `block` pixels become one piece.
        """
        window = Window.around(shapely.bounds(shape))
        for tile in (window.within(within) if within else window).tiles(_TILE):
            position, share = covered(shape, tile)
            if not len(position):
                continue
            row, column = np.divmod(position, tile.shape[1])
            area = share * grid.areas(tile, self.plane)[row, column]
            bands = [
                band
                for raster in self.covariates
                for band in raster.at(*_under(raster, grid, tile, row, column))[0].T
            ]
            weight = area
            if self.weights is not None:
                weight = area * self._density(*_under(self.weights, grid, tile, row, column))
            for name, codes in self.excluded.items():
                weight = np.where(np.isin(bands[self.columns.index(name)], codes), 0, weight)
            place = np.column_stack([c[row, column] for c in grid.centres(tile, self.plane)])
            row, column = (row + tile.top) // block, (column + tile.left) // block
            if block == 1:
                yield OverlayPieces(
                    row, column, np.column_stack([*bands, place]), weight, area, share
                )
                continue
            group, first = distinct(row * 2**32 + column, *bands)
            X = np.column_stack([*(band[first] for band in bands), group_means(group, place, area)])
            sums = (np.bincount(group, part) for part in (weight, area, share))
            yield OverlayPieces(row[first], column[first], X, *sums)

    def _density(self, row: Array, column: Array) -> Array:
        """The weight for each unit of area: 0 where the weights have no data."""
        assert self.weights is not None
        part, row, column = self.weights.around(row, column)
        held, density = part.holds(row, column), np.zeros(len(row))
        if held.any():
            row, column = row[held], column[held]
            span = Window(row.min(), row.max() + 1, column.min(), column.max() + 1)
            areas = part.grid.areas(span, self.plane)[row - span.top, column - span.left]
            density[held] = part.bands[0, row, column] / areas
        if density.min() < 0:
            raise InputError(f"The weights {part.name!r} fall below 0. Tag that value as nodata.")
        return density


def _under(
    raster: Raster, grid: Grid, tile: Window, row: Array, column: Array
) -> tuple[Array, Array]:
    """The raster's pixels under the centres of some pixels of a tile."""
    if raster.grid is grid:
        return row + tile.top, column + tile.left
    x, y = grid.centres(tile, raster.grid.crs)
    across, down = raster.grid.pixels(x[row, column], y[row, column])
    return np.floor(down + 1e-9).astype(np.int64), np.floor(across + 1e-9).astype(np.int64)


class MapTile(NamedTuple):
    """The pieces in one tile of a map, with the cell and the atom of each."""

    cell: Array  # [P]; -1 if it is off the grid
    atom: Array  # [P]
    X: Array  # [P, D]
    weight: Array  # [P]
    pixels: Array  # [P], counted in the finest raster's

    @classmethod
    def of(
        cls, landscape: Landscape, cut: list[tuple[int, OverlayPieces]]
    ) -> tuple[MapTile, OverlayPieces]:
        pieces = OverlayPieces.joined([pieces for _, pieces in cut])
        atom = np.repeat([atom for atom, _ in cut], [len(pieces.X) for _, pieces in cut])
        X = pieces.X
        if landscape.labels:
            X = np.column_stack([X, np.tile(landscape.labels, (len(X), 1))])
        return cls(atom, atom, X, pieces.weight, pieces.area / landscape.unit_area), pieces


def map_tiles(landscape: Landscape, atoms: Array, grid: Grid) -> Iterator[MapTile]:
    """The pieces of atoms, in the grid's pixel coordinates, a tile of cells at a time.

    Cells are split until they are as fine as the finest raster. The parts of an atom that lie
    off the grid come too, since they take their share of its total.
    """
    split = max(1, int(np.ceil(np.sqrt(landscape.pixel_area(grid) / landscape.unit_area) - 0.02)))
    fine, shapes = grid.split(split), shapely.transform(atoms, lambda xy: xy * split)
    tree, (height, width) = shapely.STRtree(atoms), grid.shape
    for tile in Window.around(shapely.total_bounds(atoms)).tiles(
        max(1, min(_CELLS, 1024 // split))
    ):
        near = np.sort(tree.query(shapely.box(tile.left, tile.top, tile.right, tile.bottom)))
        within = Window(*(edge * split for edge in tile))
        cut = [
            (a, pieces) for a in near for pieces in landscape.cut(shapes[a], fine, split, within)
        ]
        if cut:
            whole, (row, column, *_) = MapTile.of(landscape, cut)
            on = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            yield whole._replace(cell=np.where(on, row * width + column, -1))
