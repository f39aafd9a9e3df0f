"""The files that match a pattern, such as tiles/*.tif, as one raster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from ..errors import InputError
from ..geometry.crs import same_crs, transformer
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .markers import suspects_in
from .paths import File
from .source import Source

Opener = Callable[[str], AbstractContextManager[Source]]
_OFF_GRID = 0.01  # pixels
_MOST_SHARED = 0.75  # of a tile's data that another may hold too. More is another layer or time
_SIDE, _MOST_COMPARED = 512, 16  # windows of two tiles that lie on the same ground


class Mosaic(NamedTuple):
    """A set of tiles and where each lies, so that a window opens only those that it needs."""

    pattern: str
    paths: tuple[str, ...]
    windows: Array  # [files, 4]: the fields of a `Window` of the grid
    grid: Grid
    amounts: bool = False  # whether a pixel's value goes with its area, as a weight does

    @classmethod
    def from_pattern(
        cls, pattern: File, opened: Opener, around: gpd.GeoSeries | None = None
    ) -> Mosaic:
        """A pattern's mosaic, on the finest grid of the commonest CRS `around` some shapes."""
        grids, bands = {}, {}
        for path in map(str, pattern.matches()):
            with opened(path) as file:
                grids[path], bands[tuple(file.labels)] = file.grid, path
            if len(bands) > 1:
                raise InputError(
                    f"The tiles {' and '.join(bands.values())} differ in their bands or times. "
                    f"Narrow the pattern {pattern} to the tiles of one raster."
                )
        if around is not None and not all(_place(one, grids[path]) for one in grids.values()):
            near = {p: g.facing(around).window_of(around, 1) for p, g in grids.items()}
            grids = {p: g for p, g in grids.items() if near[p].within(g.whole).size} or grids
        usual = Counter(one.crs.srs for one in grids.values()).most_common(1)[0][0]
        alike = [one for one in grids.values() if one.crs.srs == usual]
        grid = alike[np.array([abs(one.transform.determinant) for one in alike], "f4").argmin()]
        edges = np.array([_place(one, grid) or _reach(one, grid) for one in grids.values()])
        whole = Window(edges[:, 0].min(), edges[:, 1].max(), edges[:, 2].min(), edges[:, 3].max())
        edges -= [whole.top, whole.top, whole.left, whole.left]
        mosaic = cls(str(pattern), tuple(grids), edges, grid.cut(Window(*map(int, whole))))
        MosaicRaster(mosaic, opened).check_overlaps()
        return mosaic


class MosaicRaster(Source):
    """A raster made of tiles.

    There is no data between its tiles. Where two have data, the later name's holds.
    """

    slow_to_open = True  # and it holds no file open

    def __init__(self, mosaic: Mosaic, opened: Opener) -> None:
        self.mosaic, self.grid, self._opened, self.cautions = mosaic, mosaic.grid, opened, set()
        with opened(mosaic.paths[0]) as file:
            self.packings, self.labels, self.legend = file.packings, file.labels, file.legend

    def read(self, window: Window) -> Array:
        bands = np.full((len(self.packings), *window.shape), np.nan, np.float32)
        resampled = False
        for number in window.meets(self.mosaic.windows):
            shared = Window(*self.mosaic.windows[number].tolist()).within(window)
            values, exact = self._tile(number, shared)
            bands = bands.astype(np.promote_types(bands.dtype, values.dtype), copy=False)
            part, taken = bands[(..., *shared.relative_to(window).slices)], ~np.isnan(values)
            resampled |= not exact
            both = taken & ~np.isnan(part)
            if both.any():
                taken &= ~both | self._is_data(values)  # a marker hides no other tile's value
                both &= taken & self._is_data(part)
                self._compare(part[both], values[both], resampled)
            np.copyto(part, values, where=taken)
        return bands

    def _compare(self, earlier: Array, later: Array, resampled: bool) -> None:
        """Give a caution if two tiles differ, by more than resampling explains."""
        close = resampled and later.size and np.mean((earlier - later) ** 2) < np.var(later)
        if not (close or np.allclose(earlier, later)):
            self.cautions.add(
                f"Tiles of {self.mosaic.pattern} overlap and differ there, and the later name's "
                "values are used. If their margins are no data, name that value with nodata."
            )

    def _is_data(self, values: Array) -> Array:
        return ~np.isnan(values) & ~np.isin(values, [*suspects_in(values, self.packings[0])[0]])

    def _tile(self, number: int, window: Window) -> tuple[Array, bool]:
        """A tile's values in a window of the mosaic, and whether its pixels line up with those."""
        with self._opened(self.mosaic.paths[number]) as file:
            place = _place(file.grid, self.grid)
            values = (
                file.read(window.relative_to(place)) if place else self._resampled(file, window)
            )
            self.cautions |= file.cautions
        return values, bool(place)

    def _resampled(self, file: Source, window: Window) -> Array:
        """A tile's nearest values. GDAL's warper approximates, differently in each window."""
        xy = self.grid.cut(window).xy(*np.indices(window.shape)[::-1] + 0.5)
        xy = transformer(self.grid.crs, file.grid.crs).transform(*xy)
        (column, row), (height, width) = np.floor(file.grid.pixels(*xy)), file.grid.shape
        inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
        if not inside.any():
            return np.full((len(self.packings), *window.shape), np.nan, np.float32)
        row, column = row[inside].astype(int), column[inside].astype(int)
        part = Window(row.min(), row.max() + 1, column.min(), column.max() + 1)
        at = row - part.top, column - part.left
        picked = file.read(part)[(..., *at)]
        if self.mosaic.amounts:
            share = abs(self.grid.transform.determinant) / file.grid.areas(part, self.grid.crs)[at]
            picked = np.where(self._is_data(picked), picked * share, picked)
            self.cautions.add(
                f"The tiles of {self.mosaic.pattern} are on several grids, and each pixel's weight "
                "is spread over its area. If they hold a mask or a density, warp them to one grid."
            )
        values = np.full((len(picked), *window.shape), np.nan, picked.dtype)
        values[:, inside] = picked
        return values

    def check_overlaps(self) -> None:
        """Refuse two files with data on the same ground, unless they agree and fill gaps."""
        windows, (top, bottom, left, right) = self.mosaic.windows, self.mosaic.windows.T
        boxes = shapely.box(left, top, right, bottom)
        for pair in shapely.STRtree(boxes).query(boxes).T.tolist():
            first, second = (Window(*windows[number].tolist()) for number in pair)
            shared = first.within(second)
            if pair[0] >= pair[1] or shared.size <= _MOST_SHARED * max(first.size, second.size):
                continue
            parts = shared.tiles(_SIDE)
            parts = parts[:: len(parts) // _MOST_COMPARED + 1]
            values = np.array([np.hstack([self._tile(n, w)[0].flat for w in parts]) for n in pair])
            held = self._is_data(values)
            both = held.all(axis=0)
            filling = (held[0] != held[1]).any() and np.allclose(*values[:, both])
            if both.sum() > _MOST_SHARED * held.sum(axis=1).max() and not filling:
                names = " and ".join(Path(self.mosaic.paths[number]).name for number in pair)
                raise InputError(
                    f"Files of {self.mosaic.pattern} cover the same ground, as other years or "
                    f"layers would: {names}. Narrow the pattern to the tiles of one raster, or "
                    "join them with gdalbuildvrt."
                )


def _place(tile: Grid, grid: Grid) -> Window | None:
    """A tile's window among a grid's pixels, if its own line up with them."""
    if not same_crs(tile.crs, grid.crs):
        return None
    height, width = tile.shape
    corners = np.array([[0, width, 0], [0, 0, height]])
    placed = np.array(~grid.transform @ tile.xy(*corners))
    left, top = placed[:, 0].round().astype(int).tolist()
    aligned = np.abs(placed - corners - [[left], [top]]).max() < _OFF_GRID
    return Window(top, top + height, left, left + width) if aligned else None


def _reach(tile: Grid, grid: Grid) -> Window:
    """The pixels of a grid that a tile in any CRS may cover."""
    (height, width), corners = tile.shape, np.array([[0, 1, 1, 0], [0, 0, 1, 1]])
    outline = shapely.polygons(np.column_stack(tile.xy(*corners * [[width], [height]])))
    return grid.window_of(gpd.GeoSeries([outline], crs=tile.crs).segmentize(outline.length / 100))
