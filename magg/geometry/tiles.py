"""The pieces of a landscape under the cells of a map, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from ..compute import digest
from ..tabular.rows import Array
from .grid import Grid, Window
from .landscape import Landscape, OverlayPieces

_CELLS = 512  # along the side of a map's tile


class MapTile(NamedTuple):
    """The pieces in one tile of a map, with the cell and the atom of each."""

    cell: Array  # [P]; below 0 if it is off the grid
    atom: Array  # [P]
    X: Array  # [P, D]
    weight: Array  # [P]
    pixels: Array  # [P], counted in those of the landscape's grid
    zones: Array  # as in `OverlayPieces`

    @classmethod
    def from_pieces(
        cls, landscape: Landscape, pieces: OverlayPieces, cell: Array, atom: Array
    ) -> MapTile:
        X = pieces.X
        if landscape.labels:
            X = np.column_stack([X, np.tile(landscape.labels, (len(X), 1))])
        return cls(cell, atom, X, pieces.weight, pieces.area / landscape.unit_area, pieces.zones)

    def take(self, rows: Array | slice) -> MapTile:
        if isinstance(rows, slice):
            return MapTile(*(field[rows] for field in self))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return MapTile(*(field.take(rows, axis=0) for field in self))  # quicker than indexing


class Tiling(NamedTuple):
    """The square tiles of a grid that some shapes reach, each with the numbers of those shapes."""

    shapes: Array  # in the grid's pixel coordinates
    tiles: list[tuple[Window, Array]]

    @classmethod
    def over(cls, shapes: Array, side: int | None) -> Tiling:
        """Lay tiles of this side over some shapes. With no side, one tile holds them all."""
        whole = Window.around(shapely.total_bounds(shapes))
        if side is None:
            return cls(shapes, [(whole, np.arange(len(shapes)))])
        windows = whole.tiles(side, aligned=True)
        top, bottom, left, right = np.array(windows).T
        tree = shapely.STRtree(shapely.box(left, top, right, bottom))
        shape, tile = tree.query(shapes, "intersects" if len(windows) > 1 else None)
        order = np.lexsort((shape, tile))
        met, starts = np.unique(tile[order], return_index=True)
        near = np.split(shape[order], starts[1:])
        return cls(shapes, [(windows[t], reaching) for t, reaching in zip(met, near, strict=True)])

    @property
    def key(self) -> str:
        return digest(shapely.to_wkb(self.shapes), [tuple(window) for window, _ in self.tiles])


@dataclass(frozen=True, eq=False)
class MapCutter:
    """Cuts atoms, in a map's pixel coordinates, into the pieces under its cells.

    Cells are split until they are as fine as the landscape's grid. The parts of an atom that lie
    off the grid come too, since they take their share of its total.
    """

    landscape: Landscape
    atoms: Array
    grid: Grid
    split: int

    @classmethod
    def for_grid(cls, landscape: Landscape, atoms: Array, grid: Grid) -> MapCutter:
        ratio = np.sqrt(landscape.pixel_area(grid) / landscape.unit_area)
        return cls(landscape.for_tiles(), atoms, grid, max(1, int(np.ceil(ratio - 0.02))))

    def tiling(self) -> Tiling:
        return Tiling.over(self.atoms, max(1, _CELLS // self.split))

    def __call__(self, tile: tuple[Window, Array]) -> Iterator[MapTile]:
        """Yield a tile's pieces, unless the atoms only touch it."""
        (window, near), split, (height, width) = tile, self.split, self.grid.shape
        shapes = shapely.transform(self.atoms[near], lambda xy: xy * split)
        within = Window(*(edge * split for edge in window))
        if cut := list(self.landscape.cut(shapes, self.grid.split(split), split, within)):
            row, column, *_ = whole = OverlayPieces.joined(cut)
            on = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            cell = np.where(on, row * width + column, -1 - (row % 2**31 * 2**31 + column % 2**31))
            yield MapTile.from_pieces(self.landscape, whole, cell, near[whole.owner])
