"""Cutting regions into pieces that have every column, a tile at a time. A small job is one tile.

In a large job a tile gives only a sample of each region's part in it, and the samples are merged.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import shapely

from ..compute import Arrays, digest, each_tile, kept_tiles
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.overview import Overview
from ..geometry.tiles import Tiling
from ..geometry.zoning import Parcels
from ..tabular.rows import Array, distinct, group_means, group_shares, offsets_of
from .layer import Layer
from .sampling import sample_pieces

SPACE = ("x", "y")
TILE_SIDE = 512  # pixels
_MOST_PIXELS, _MOST_PIECES = 2**23, 2**21  # of all bags together, where they are held whole
_CLASSES_IN_A_BLOCK = 4  # of one raster, as a rule
_ROWS, _FEWEST_ROWS, _MOST_ROWS = 2**20, 128, 2**14  # that are sampled: in all, and of one bag
_FEWEST_OF_MANY = 16  # of one bag, among so many that they would not be held with more
_ROWS_FOR_A_COLUMN = 8  # at least, so that a sample can be made to have all its moments
_BACKLOG = 4  # times the rows that are wanted, before a region's parts are sampled again
_BLOCKS_OF_A_REGION = 1024  # at least: the places that it keeps, and those of an overview
_MOST_BLOCK_VALUES = 2**22  # in an overview


def sample_size(landscape: Landscape, cuts: int = 1) -> int | None:
    """The pixels that each bag is to hold, or None for all. So many `cuts` are held together.

    It depends on the inputs alone, so that a job gives the same map on any machine.
    """
    pixels = landscape.pixels_on(landscape.grid)
    if (
        pixels * cuts <= _MOST_PIXELS
        and min(pixels, _estimated_pieces(landscape)) * cuts <= _MOST_PIECES
    ):
        return None
    bags = cuts * len(landscape.regions)
    fewest = int(np.clip(3 * _ROWS // (2 * bags), _FEWEST_OF_MANY, _FEWEST_ROWS))
    return max(min(_ROWS // bags, _MOST_ROWS), fewest, _ROWS_FOR_A_COLUMN * len(landscape.columns))


def _estimated_pieces(landscape: Landscape) -> float:
    """Estimate the number of pieces.

    Like pixels in a block are one piece, so fine classes add few.
    """
    rasters = [one for one in landscape.rasters if one is not landscape.weights]
    finest = max(
        (landscape.pixels_on(one.grid) for one in rasters if not one.categorical), default=0
    )
    blocks = finest + _BLOCKS_OF_A_REGION * len(landscape.regions)
    return blocks * _CLASSES_IN_A_BLOCK ** sum(one.categorical for one in rasters)


def cut_overlay(
    landscape: Landscape, outlines: Array, parcels: Parcels
) -> tuple[Layer, Overview | None]:
    """Return the regions' overlay; and if that is a sample, an overview of all their pixels.

    `outlines` are the regions on the landscape's grid. x and y are those of small blocks of it.
    """
    count, areas = len(outlines), shapely.area(outlines)
    blocks = np.sqrt(areas / _BLOCKS_OF_A_REGION).astype(int).clip(min=1)
    tiling = Tiling.over(parcels.shapes, TILE_SIDE if landscape.sample else None)
    most = min(_BLOCKS_OF_A_REGION * count, _MOST_BLOCK_VALUES / max(len(landscape.columns), 4))
    overview_block = int(np.ceil(np.sqrt(shapely.area(parcels.shapes).sum() / most)))
    task = _CutTile(landscape.for_tiles(), parcels, blocks, overview_block)

    def key() -> str:
        return digest(landscape.checksum, tiling.key, parcels[1:], blocks, overview_block)

    owners = [np.unique(parcels.owner[near]) for _, near in tiling.tiles]
    tiles_left = np.bincount(np.concatenate(owners), minlength=count)
    is_split = tiles_left > 1
    parts, split, overviews = [], defaultdict[int, list[OverlayPieces]](list), []
    store = kept_tiles("read", len(tiling.tiles), key)
    results = each_tile("Reading", task, tiling.tiles, store, here=not landscape.sample)
    for arrays, reached in zip(results, owners, strict=True):
        if overview := [array for name, array in arrays.items() if name.isdigit()]:
            overviews.append(Overview.from_flat(overview))
        if arrays:
            pieces = OverlayPieces(*(arrays[name] for name in OverlayPieces._fields))
            shared = is_split[pieces.owner]
            parts.append(pieces.take(~shared) if shared.any() else pieces)
            for part in _by_owner(pieces.take(shared)):
                split[part.owner[0]].append(part)
        tiles_left[reached] -= 1
        for owner in reached[is_split[reached]]:
            backlog = sum(len(part.X) for part in split[owner]) / (landscape.sample or np.inf)
            if len(split[owner]) > 1 and (not tiles_left[owner] or backlog > _BACKLOG):
                split[owner] = [task.sample(OverlayPieces.joined(split[owner]))]
    whole = OverlayPieces.joined([*parts, *chain(*split.values())])
    if len(tiling.tiles) > 1:
        whole = whole.take(np.argsort(whole.owner, kind="stable"))
    _move_to_blocks(whole, by_weight=bool(landscape.sample))
    offsets = offsets_of(np.bincount(whole.owner, minlength=count))
    columns, zones = (*landscape.columns, *SPACE), whole.zones if whole.zones.size else None
    overlay = Layer(whole.X, whole.weight, whole.pixels, offsets, columns, zones)
    return overlay, Overview.joined(overviews) if overviews else None


@dataclass(frozen=True, eq=False)
class _CutTile:
    """Gives the fields of a tile's `OverlayPieces`, and of any `Overview` under their numbers."""

    landscape: Landscape
    parcels: Parcels
    blocks: Array  # [B]: the side of each region's blocks
    overview_block: int

    def __call__(self, tile: tuple[Window, Array]) -> Arrays:
        (window, near), landscape = tile, self.landscape
        # Like pixels in a block are merged at once, unless a sample is to be drawn from them.
        blocks = np.ones_like(self.blocks) if landscape.sample else self.blocks
        regions, within = np.arange(len(blocks)), window if landscape.sample else None
        runs = [*landscape.pieces_by_run(self.parcels.take(near), regions, blocks, within)]
        if not runs:
            return {}
        pieces = OverlayPieces.joined(runs)
        if not landscape.sample:
            return pieces._asdict()
        places = pieces.row - window.top, pieces.column - window.left
        block = distinct(*(place // self.overview_block for place in places))[0]
        pixels = pieces.area / landscape.unit_area
        overview = Overview.from_pixels(block, pieces.X, pixels, self._categorical[:-2])
        sample = OverlayPieces.joined([*map(self.sample, _by_owner(pieces))])
        side = self.blocks[sample.owner]
        sample = sample._replace(row=sample.row // side, column=sample.column // side)
        return sample._asdict() | {str(k): array for k, array in enumerate(overview.flat())}

    def sample(self, pieces: OverlayPieces) -> OverlayPieces:
        return sample_pieces(pieces, self.landscape.sample or len(pieces.X), self._categorical)

    @property
    def _categorical(self) -> list[bool]:
        flags = [one.categorical for one in self.landscape.covariates for _ in one.columns]
        return [*flags, False, False]


def _by_owner(pieces: OverlayPieces) -> list[OverlayPieces]:
    ends = [*np.flatnonzero(np.diff(pieces.owner, prepend=-1)), len(pieces.owner)]
    return [pieces.take(slice(*rows)) for rows in pairwise(ends)]


def _move_to_blocks(pieces: OverlayPieces, *, by_weight: bool) -> None:
    """Give the pieces in each block their mean x and y. By weight, a sample keeps its means."""
    group, _ = distinct(pieces.row, pieces.column, pieces.owner)
    shares = group_shares(group, pieces.weight, pieces.area) if by_weight else pieces.area
    pieces.X[:, -2:] = group_means(group, pieces.X[:, -2:], shares)[group]
