"""The pieces of a landscape under the cells of a map, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely

from ..arrays import Array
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

    @classmethod
    def of(cls, landscape: Landscape, pieces: OverlayPieces, cell: Array, atom: Array) -> MapTile:
        X = pieces.X
        if landscape.labels:
            X = np.column_stack([X, np.tile(landscape.labels, (len(X), 1))])
        return cls(cell, atom, X, pieces.weight, pieces.area / landscape.unit_area)


def map_tiles(landscape: Landscape, atoms: Array, grid: Grid) -> Iterator[MapTile]:
    """The pieces of atoms, in the grid's pixel coordinates, a tile of cells at a time.

    Cells are split until they are as fine as the landscape's grid. The parts of an atom that lie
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
            row, column, *_ = whole = OverlayPieces.joined([pieces for _, pieces in cut])
            atom = np.repeat([a for a, _ in cut], [len(pieces.X) for _, pieces in cut])
            on = (row >= 0) & (row < height) & (column >= 0) & (column < width)
            off = -1 - (row % 2**31 * 2**31 + column % 2**31)
            yield MapTile.of(landscape, whole, np.where(on, row * width + column, off), atom)
