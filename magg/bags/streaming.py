"""Reading a landscape that is too large to hold, a tile at a time.

A tile gives a sample of each region's part in it, and sums over that part. Both merge.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import shapely
from pyproj import CRS

from ..compute import Arrays, digest, each_tile, kept_tiles
from ..geometry.coverage import covered_by_each
from ..geometry.grid import Window
from ..geometry.landscape import Landscape, OverlayPieces
from ..geometry.overview import Overview
from ..geometry.tiles import Tiling
from ..geometry.zoning import Parcels, ZoneColumn
from ..tabular.rows import Array, distinct
from .gaps import is_hole
from .sampling import sample_of

_MOST_PIXELS, _MOST_PIECES = 2**23, 2**21  # of all bags together, where they are held whole
_CLASSES_IN_A_BLOCK = 4  # of one raster, as a rule
_ROWS, _FEWEST_ROWS, _MOST_ROWS = 2**20, 128, 2**14  # that are sampled: in all, and of one bag
_ROWS_FOR_A_COLUMN = 8  # at least, so that a sample can be made to have all its moments
_PILED = 4  # times the rows that are wanted, before a region's parts are sampled again
_BLOCKS_OF_A_REGION, _MOST_BLOCK_VALUES = 1024, 2**22  # in an overview
_SIDE = 512  # of a tile


def sample_size(landscape: Landscape, cuts: int = 1) -> int | None:
    """The pixels that each bag is to hold, or None for all. So many `cuts` are held together.

    It depends on the inputs alone, so that a job gives the same map on any machine.
    """
    pixels = landscape.pixels_on(landscape.grid)
    if pixels * cuts <= _MOST_PIXELS and min(pixels, _pieces(landscape)) * cuts <= _MOST_PIECES:
        return None
    fewest = max(_FEWEST_ROWS, _ROWS_FOR_A_COLUMN * len(landscape.columns))
    return max(min(_ROWS // (cuts * len(landscape.regions)), _MOST_ROWS), fewest)


def _pieces(landscape: Landscape) -> float:
    """Roughly. Like pixels in a block are one piece, so fine classes add few."""
    rasters = [one for one in landscape.covariates if not isinstance(one, ZoneColumn)]
    finest = max(
        (landscape.pixels_on(one.grid) for one in rasters if not one.categorical), default=0
    )
    blocks = finest + _BLOCKS_OF_A_REGION * len(landscape.regions)
    return blocks * _CLASSES_IN_A_BLOCK ** sum(one.categorical for one in rasters)


def sampled_pieces(landscape: Landscape, parcels: Parcels) -> tuple[OverlayPieces, Overview]:
    """About `landscape.sample` for each region, in the regions' order; and all in blocks."""
    assert landscape.sample
    tiling, count = Tiling.of(parcels.shapes, _SIDE), len(landscape.regions)
    blocks = min(_BLOCKS_OF_A_REGION * count, _MOST_BLOCK_VALUES / max(len(landscape.columns), 4))
    block = int(np.ceil(np.sqrt(shapely.area(parcels.shapes).sum() / blocks)))
    task = _Sampler(landscape.for_tiles(), parcels, block)

    def key() -> str:
        return digest(landscape.checksum, tiling.key, parcels[1:], block)

    last = np.zeros(count, int)
    for number, (_, near) in enumerate(tiling.tiles):
        last[parcels.owner[near]] = number
    store = kept_tiles("read", len(tiling.tiles), key)
    parts, overviews = defaultdict[int, list[OverlayPieces]](list), []
    for number, found in enumerate(each_tile("Reading", task, tiling.tiles, store)):
        if found:
            overviews.append(Overview.from_flat([v for k, v in found.items() if k.isdigit()]))
            for part in _by_owner(OverlayPieces(*(found[k] for k in OverlayPieces._fields))):
                parts[part.owner[0]].append(part)
        for owner in np.unique(parcels.owner[tiling.tiles[number][1]]):
            rows = sum(len(part.X) for part in parts[owner])
            if len(parts[owner]) > 1 and (
                last[owner] == number or rows > _PILED * landscape.sample
            ):
                parts[owner] = [task.sample(OverlayPieces.joined(parts[owner]))]
    whole = OverlayPieces.joined([part for owner in range(count) for part in parts[owner]])
    return whole, Overview.joined(overviews)


@dataclass(frozen=True, eq=False)
class _Sampler:
    landscape: Landscape
    parcels: Parcels
    block: int  # the side of an overview's

    def __call__(self, tile: tuple[Window, Array]) -> Arrays:
        (window, near), ground = tile, self.landscape
        if not (cut := list(ground.pieces(self.parcels.some(near), ground.grid, 1, window))):
            return {}
        pieces = OverlayPieces.joined(cut) if len(cut) > 1 else cut[0]
        if len(cut) > 1:
            pieces = pieces.some(np.argsort(pieces.owner, kind="stable"))
        places = pieces.row - window.top, pieces.column - window.left
        block = distinct(*(place // self.block for place in places))[0]
        pixels = pieces.area / ground.unit_area
        overview = Overview.of(block, pieces.X, pixels, self._categorical[:-2])
        few = OverlayPieces.joined([*map(self.sample, _by_owner(pieces))])
        return few._asdict() | {str(k): array for k, array in enumerate(overview.flat())}

    def sample(self, pieces: OverlayPieces) -> OverlayPieces:
        return sample_of(pieces, self.landscape.sample or 0, self._categorical)

    @property
    def _categorical(self) -> list[bool]:
        own = [one.categorical for one in self.landscape.covariates for _ in one.columns]
        return [*own, False, False]


def _by_owner(pieces: OverlayPieces) -> list[OverlayPieces]:
    ends = [*np.flatnonzero(np.diff(pieces.owner, prepend=-1)), len(pieces.owner)]
    return [pieces.some(slice(*rows)) for rows in pairwise(ends)]


class Survey(NamedTuple):
    """Of each region [B], from the pixels of one raster on its own grid."""

    shares: Array  # in which it has data
    holes: Array  # in which it has none, beyond its rim
    distances: Array  # in pixels, to its nearest data: 0 if it has any
    gaps: Array  # pixels with none
    totals: Array  # of the first band, by the share of each pixel

    @classmethod
    def of(cls, rasters: Sequence[Any], landscape: Landscape, reach: int) -> list[Survey]:
        """Of rasters on one grid. A distance beyond the `reach` is given as infinite."""
        shapes = rasters[0].grid.in_pixels(landscape.regions)
        tiling, task = Tiling.of(shapes, _SIDE), _Surveyor(rasters, shapes, landscape.plane, reach)

        def key() -> str:
            return digest(landscape.checksum, [one.name for one in rasters], tiling.key, reach)

        sums, distances = np.zeros((5, len(rasters), len(shapes))), np.inf
        distances += sums[0]
        store = kept_tiles("cover", len(tiling.tiles), key)
        results = each_tile("Finding gaps", task, tiling.tiles, store)
        for found, (_, near) in zip(results, tiling.tiles, strict=True):
            sums[..., near] += found["sums"]
            distances[:, near] = np.minimum(distances[:, near], found["distances"])
        area, missing, holes, gaps, totals = sums
        fields = 1 - missing / area, holes / area, distances, gaps, totals
        return [cls(*own) for own in zip(*fields, strict=True)]


@dataclass(frozen=True, eq=False)
class _Surveyor:
    rasters: Sequence[Any]
    shapes: Array
    plane: CRS
    reach: int

    def __call__(self, tile: tuple[Window, Array]) -> Arrays:
        (window, near), grid = tile, self.rasters[0].grid
        owner, position, share = covered_by_each(self.shapes[near], window)
        row, column = np.divmod(position, window.shape[1])
        area = share * grid.areas(window, self.plane)[row, column]
        sums = np.zeros((5, len(self.rasters), len(near)))
        distances = np.full(sums.shape[1:], np.inf)
        wider = Window(*np.add(window, self.reach * np.array([-1, 1, -1, 1])).tolist())
        wider = wider.within(grid.whole)
        row, column = row + (window.top - wider.top), column + (window.left - wider.left)
        for r, raster in enumerate(self.rasters):
            values, away = np.zeros((len(row), 1)), np.full(len(row), np.inf)
            if wider.size and len(row):
                values, away = raster.part(wider).at(row, column)
            gap = away > 0
            each = (
                area,
                area * gap,
                area * is_hole(away, share),
                gap,
                share * np.where(gap, 0, values[:, 0]),
            )
            sums[:, r] = [np.bincount(owner, part, len(near)) for part in each]
            np.minimum.at(distances[r], owner, np.where(away > self.reach, np.inf, away))
        return {"sums": sums, "distances": distances}
