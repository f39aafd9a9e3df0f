"""One pass over the regions on a raster's own grid: where it has data, and what it adds up to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS

from ..compute import Arrays, digest, each_tile, kept_tiles
from ..geometry.coverage import covered_by_each
from ..geometry.grid import Window
from ..geometry.landscape import Landscape
from ..geometry.raster import Raster
from ..geometry.tiles import Tiling
from ..tabular.rows import Array, distinct, offsets_of
from .gaps import is_hole
from .layer import Layer

REACH = 3  # a region with no data of its own may borrow from this many pixels away
_SMALL, _WIDE = 32, 256  # pixels across a shape
_LAYER_FIELDS = "values", "weights", "pixels", "offsets"


class Survey(NamedTuple):
    """What one raster's pixels show of each region. Each array is [B]."""

    shares: Array  # of the region, in which it has data
    holes: Array  # the share in which it has none, beyond its rim
    distances: Array  # in pixels, to its nearest data: 0 if it has any, and exact up to `REACH`
    gaps: Array  # the pixels with none
    totals: Array  # of the first band, by the share of each pixel
    layer: Layer | None  # its pixels, if they were wanted


def survey_rasters(
    rasters: Sequence[Raster], landscape: Landscape, side: int | None, mask: Array | None = None
) -> list[Survey]:
    """Survey some rasters on one grid, in tiles of this side.

    With no side they are one tile, and their pixels are kept as layers. Only pixels in the `mask`
    then have weight.
    """
    shapes = rasters[0].grid.in_pixels(landscape.regions)
    tiling = Tiling.over(shapes, side)
    task = _SurveyTile(rasters, shapes, landscape.plane, side is None, mask)

    def key() -> str:
        return digest(landscape.checksum, [one.name for one in rasters], tiling.key)

    sums = np.zeros((len(rasters), len(shapes), 5))
    distances = np.full(sums.shape[:2], np.inf)
    layers: Sequence[Layer | None] = [None] * len(rasters)
    store = kept_tiles("cover", len(tiling.tiles), key)
    results = each_tile("Finding gaps", task, tiling.tiles, store, here=side is None)
    for arrays, (_, near) in zip(results, tiling.tiles, strict=True):
        sums[:, near] += arrays["sums"]
        distances[:, near] = np.minimum(distances[:, near], arrays["distances"])
    if side is None:
        layers = [
            Layer(columns=tuple(raster.columns), **{k: arrays[f"{r}.{k}"] for k in _LAYER_FIELDS})
            for r, raster in enumerate(rasters)
        ]
    area, missing, holes, gaps, totals = np.moveaxis(sums, 2, 0)
    fields = 1 - missing / area, holes / area, distances, gaps, totals, layers
    return [Survey(*parts) for parts in zip(*fields, strict=True)]


@dataclass(frozen=True, eq=False)
class _SurveyTile:
    """Gives each raster's `sums` and `distances` in the regions that a tile reaches."""

    rasters: Sequence[Raster]
    shapes: Array
    plane: CRS
    as_layers: bool
    mask: Array | None

    def __call__(self, tile: tuple[Window, Array]) -> Arrays:
        (window, near), grid = tile, self.rasters[0].grid
        wider = window.grown(REACH).within(grid.whole)
        parts, (top, left) = self.rasters, (0, 0)
        if wider.size and not self.as_layers:  # a layer needs the nearest data, however far
            parts, (top, left) = [one.part(wider) for one in self.rasters], (wider.top, wider.left)
        sums, bags = np.zeros((len(parts), len(near), 5)), [list[Layer]() for _ in parts]
        distances, batches = np.full(sums.shape[:2], np.inf), _batches(self.shapes[near])
        for batch, windows in batches:
            owner, row, column, share, area = self._pixels(
                self.shapes[near[batch]], windows, window
            )
            for r, part in enumerate(parts if len(row) else ()):
                values, away = part.at(row - top, column - left)
                gap, hole = away > 0, is_hole(away, share)
                summed = area, area * gap, area * hole, gap, share * np.where(gap, 0, values[:, 0])
                sums[r, batch] = np.transpose([np.bincount(owner, v, len(batch)) for v in summed])
                np.minimum.at(distances[r], batch[owner], away)
                if self.as_layers:
                    weights = (
                        area if self.mask is None else area * ~gap * self._in_mask(row, column)
                    )
                    offsets = offsets_of(np.bincount(owner, minlength=len(batch)))
                    bags[r].append(Layer(values, weights, share, offsets, ()).merged())
        arrays, order = (
            {"sums": sums, "distances": distances},
            np.argsort(np.concatenate([b for b, _ in batches])),
        )
        for r, layer in enumerate(map(Layer.concatenate, bags) if self.as_layers else ()):
            layer = layer.with_values(layer.values.astype(float)).take(order)
            arrays |= {f"{r}.{name}": getattr(layer, name) for name in _LAYER_FIELDS}
        return arrays

    def _pixels(self, shapes: Array, windows: list[Window], tile: Window) -> Iterator[Array]:
        """Return the shape, row, column, covered share and covered area of each pixel of some."""
        parts = [(*np.empty((3, 0), int), np.empty(0), np.empty(0))]
        for window in (window.within(tile) for window in windows):
            if window.size:
                owner, position, share = covered_by_each(shapes, window)
                row, column = np.divmod(position, window.shape[1])
                area = share * self.rasters[0].grid.areas(window, self.plane)[row, column]
                parts.append((owner, row + window.top, column + window.left, share, area))
        return map(np.concatenate, zip(*parts, strict=True))

    def _in_mask(self, row: Array, column: Array) -> Array:
        assert self.mask is not None
        return self.mask.take(row * self.mask.shape[1] + column, mode="clip")


def _batches(shapes: Array) -> list[tuple[Array, list[Window]]]:
    """Group small shapes that lie close, to share the cost of a cut. Each group has its windows."""
    left, top, right, bottom = shapely.bounds(shapes).T
    alone = ~(np.maximum(right - left, bottom - top) <= _SMALL)
    blocks = (np.nan_to_num(edge, posinf=0, neginf=0) // _WIDE for edge in (left, top))
    group = distinct(np.where(alone, np.arange(len(shapes)), -1), *blocks)[0]
    batches = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    return [
        (
            some,
            _windows(shapes[some[0]])
            if alone[some[0]]
            else [Window.around(shapely.total_bounds(shapes[some]))],
        )
        for some in batches
    ]


def _windows(shape: shapely.Geometry) -> list[Window]:
    """Return the window around a shape, or two if it lies at both ends of a world map."""
    whole = Window.around(shapely.bounds(shape))
    if whole.shape[1] > _WIDE:
        half, parts = (whole.left + whole.right) / 2, shapely.get_parts(shape)
        left, _, right, _ = shapely.bounds(parts).T
        if np.minimum(np.abs(left - half), np.abs(right - half)).min() > 0.4 * whole.shape[1]:
            sides = parts[right < half], parts[left > half]
            if sum(map(len, sides)) == len(parts):
                return [Window.around(shapely.total_bounds(side)) for side in sides]
    return [whole]
