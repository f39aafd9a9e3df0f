"""Rasters that stay where they are, and are read a window at a time."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ..compute import Arrays, digest, each_tile
from ..geometry.grid import Grid, Window
from ..geometry.raster import Raster, band_names
from ..tabular.rows import Array, distinct
from .classes import steps_in, whole_values
from .markers import ABSURD, blank_markers, extremes_of, markers_to_blank, suspects_in
from .source import Source
from .sources import opened, read_rolled

MARGIN = 8  # pixels read beyond those wanted, to fill gaps from
_FARTHEST = 512  # and the most. Beyond it, gaps are filled from `landmarks`
_LANDMARKS = 16  # of each tile
_SIDE, _MOST_VALUES = 1024, 2**24  # of a window that is read at once
_FEW = 64  # fractions, which are enough to refuse a raster of classes; or values, to suspect none


@dataclass(frozen=True, eq=False)
class WindowedRaster:
    """It gives what a `Raster` of the same pixels would."""

    name: str
    path: Any  # or any other source that can be `opened`
    window: Window  # of `grid`, in the file
    count: int
    grid: Grid
    full_grid: Grid
    categorical: bool = False
    variable: str | None = None
    markers: tuple[Array, ...] | None = None  # of each band. In format 1, each window's own count
    classes: tuple[float, ...] = ()
    checksum: str = ""  # of its values
    landmarks: Array | None = None  # [L, 2 + K]: the row, column and values of some pixels
    nodata: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Its fields, without the files that it keeps open."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @contextmanager
    def opened(self) -> Iterator[Source]:
        """Its file, for one thread. One that is slow to open, as a VRT is, is kept for the next."""
        idle = vars(self).setdefault("_idle", [])
        try:
            file, stack = idle.pop()
        except IndexError:
            stack = ExitStack()
            file = stack.enter_context(opened(self.path, self.variable, self.name, self.nodata))
        yield file
        idle.append((file, stack)) if file.slow_to_open else stack.close()

    @property
    def columns(self) -> list[str]:
        return band_names(self.name, self.count)

    def part(self, window: Window) -> Raster:
        """A window of its grid, which must lie within that, in memory."""
        with self.opened() as file:
            bands = read_rolled(file, self.full_grid, window.moved(self.window))
            markers = self.markers or markers_to_blank(
                bands, file.packings, repr(self.name), self.categorical
            )
        blank_markers(bands, markers)
        return Raster(self.name, bands, self.grid.cut(window), self.full_grid, self.categorical)

    def parts(self, row: Array, column: Array) -> Iterator[tuple[Any, Raster, Array, Array]]:
        """Which of some pixels lie in each part that is read, and their rows and columns in it."""
        for which in self._groups(row, column):
            window = self._around(row[which], column[which], 0)
            yield which, self.part(window), row[which] - window.top, column[which] - window.left

    def at(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The values [N, K] of the nearest pixels with data, and how many pixels away they are."""
        values, away = np.empty((len(row), self.count), np.float32), np.empty(len(row))
        for which in self._groups(row, column):
            margin = MARGIN
            while len(rows := row[which]):
                window = self._around(rows, column[which], margin)
                own, away[which] = self.part(window).at(
                    rows - window.top, column[which] - window.left
                )
                values = values.astype(np.promote_types(values.dtype, own.dtype), copy=False)
                values[which] = own
                if margin >= _FARTHEST:
                    break
                # Beyond the margin, a nearer pixel may lie outside the window.
                which, margin = np.arange(len(row))[which][away[which] > margin], 4 * margin
        if self.landmarks is not None and len(self.landmarks) and (far := away > _FARTHEST).any():
            places = np.column_stack([row[far], column[far]])
            away[far], nearest = KDTree(self.landmarks[:, :2]).query(places)
            values[far] = self.landmarks[nearest, 2:]
        return values, away

    def _groups(self, row: Array, column: Array) -> list[Any]:
        side = _side(self.count)
        if not len(row) or max(np.ptp(row), np.ptp(column)) < 1.5 * side:
            return [slice(None)] * bool(len(row))
        group = distinct(row // side, column // side)[0]
        return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])

    def _around(self, row: Array, column: Array, margin: int) -> Window:
        """Never empty: pixels off the grid have its nearest ones."""
        height, width = self.grid.shape
        rows = np.clip([row.min(), row.max()], 0, height - 1).tolist()
        columns = np.clip([column.min(), column.max()], 0, width - 1).tolist()
        wider = rows[0] - margin, rows[1] + 1 + margin, columns[0] - margin, columns[1] + 1 + margin
        return Window(*wider).within(self.grid.whole)


def _side(bands: int) -> int:
    return _SIDE if bands * _SIDE**2 <= _MOST_VALUES else _SIDE // 2


class Scan(NamedTuple):
    """What one pass through a raster finds, so that all its windows are then read alike."""

    extremes: list[Array]  # of each band: all that `markers_to_blank` looks at
    classes: Array  # or if it is not marked, enough of its values to tell whether it has any
    steps: Array
    cautions: set[str]
    checksum: str
    landmarks: Array

    @classmethod
    def of(cls, raster: WindowedRaster) -> Scan:
        """It is never kept, since its checksum tells whether other tiles can be."""
        tiles, label = raster.window.tiles(_side(raster.count)), f"Checking {raster.name}"
        found = list(each_tile(label, _Scanner(raster), tiles))

        def every(key: str) -> Array:
            return np.concatenate([tile[key] for tile in found])

        extremes = [every(str(band)) for band in range(raster.count)]
        cautions = {*every("cautions").tolist()}
        classes, checksum = np.unique(every("classes")), digest(every("checksum"))
        return cls(
            extremes, classes, every("steps").sum(axis=0), cautions, checksum, every("landmarks")
        )


@dataclass(frozen=True, eq=False)
class _Scanner:
    raster: WindowedRaster

    def __call__(self, tile: Window) -> Arrays:
        raster = self.raster
        with raster.opened() as file:
            bands = read_rolled(file, raster.full_grid, tile)
        found = {str(k): extremes_of(band, file.packings[k]) for k, band in enumerate(bands)}
        if raster.categorical:
            codes = pd.unique(bands[np.isfinite(bands)])
        else:
            codes = whole_values(bands)[:_FEW]
        found["classes"] = np.append(codes[codes % 1 == 0], codes[codes % 1 != 0][:_FEW])
        found["steps"] = steps_in(bands[0])[None]
        plain = np.isfinite(bands).all(axis=0)
        for k, band in enumerate(bands):  # which of these are markers is not yet known
            suspects = suspects_in(found[str(k)], file.packings[k])[0]
            plain &= ~np.isin(band, [*suspects]) & ~(np.abs(band) > ABSURD) if suspects else True
        some = (some := np.flatnonzero(plain))[:: len(some) // _LANDMARKS + 1]
        row, column = np.divmod(some, tile.shape[1])
        own = tile.relative_to(raster.window)
        places = row + own.top, column + own.left
        found["landmarks"] = np.column_stack([*places, bands[:, row, column].T]).astype(float)
        found["cautions"] = np.array(sorted(file.cautions), str)
        return found | {"checksum": np.array([zlib.crc32(np.ascontiguousarray(bands).data)])}
