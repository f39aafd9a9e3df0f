"""One pass over a raster, which finds its markers and its classes before any of it is used."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..compute import Arrays, digest, each_tile
from ..geometry.grid import Window
from ..geometry.raster import Raster
from ..tabular.rows import Array
from .classes import steps_in, whole_values
from .file_bands import FileBands
from .markers import ABSURD, blank_markers, extremes_of, markers_to_blank, suspects_in
from .packing import Packing
from .source import Source
from .sources import read_rolled

_LANDMARKS = 16  # of each tile
_FEW = 64  # fractions, which are enough to refuse a raster of classes; or values, to suspect none


class Scan(NamedTuple):
    """What a raster holds, less its markers."""

    extremes: list[Array]  # of each band, with NaN for a marker
    codes: Array  # its classes; or if it is not known to have any, enough values to tell
    steps: Array  # as `steps_in` counts them
    complete: bool  # whether any pixel has data in every band


def scanned(raster: Raster, file: Source, every_class: bool) -> tuple[Raster, Scan]:
    """Return a raster without its markers, and what it holds. `file` is its open source.

    The pass is never kept, since its checksum tells whether the tiles of later ones can be.
    """
    task = _ScanTile(raster, file.packings, every_class)
    windows = raster.grid.whole.tiles(raster.tile_side)
    tiles = list(each_tile(f"Checking {raster.name}", task, windows, here=raster.in_memory))
    joined = {key: np.concatenate([tile[key] for tile in tiles]) for key in tiles[0]}
    extremes, codes = [joined[str(k)] for k in range(raster.count)], np.unique(joined["codes"])
    file.cautions |= {*joined["cautions"].tolist()}
    markers = markers_to_blank(extremes, file.packings, repr(raster.name), raster.categorical)
    blank_markers([*extremes, codes], [*markers, np.concatenate(markers)])
    codes = codes[np.isfinite(codes)]
    if isinstance(raster.bands, FileBands):
        bands = replace(
            raster.bands,
            markers=markers,
            classes=tuple(codes.tolist()),
            checksum=digest(joined["checksum"]),
            landmarks=joined["landmarks"],
        )
        raster = replace(raster, bands=bands)
    else:
        blank_markers(raster.read(), markers)
    return raster, Scan(
        extremes, codes, joined["steps"].sum(axis=0), bool(joined["complete"].any())
    )


@dataclass(frozen=True, eq=False)
class _ScanTile:
    raster: Raster
    packings: list[Packing]
    every_class: bool

    def __call__(self, tile: Window) -> Arrays:
        bands, cautions = self._read(tile)
        scan = {str(k): extremes_of(band, self.packings[k]) for k, band in enumerate(bands)}
        if self.every_class:
            codes = pd.unique(bands[np.isfinite(bands)])
        else:
            codes = whole_values(bands)[:_FEW]
        plain = complete = np.isfinite(bands).all(axis=0)
        for k, band in enumerate(bands):  # which of the suspects are markers is not yet known
            if suspects := suspects_in(scan[str(k)], self.packings[k])[0]:
                plain = plain & ~np.isin(band, [*suspects]) & ~(np.abs(band) > ABSURD)
        pixels = np.flatnonzero(plain)
        row, column = np.divmod(pixels[:: len(pixels) // _LANDMARKS + 1], tile.shape[1])
        landmarks = np.column_stack([row + tile.top, column + tile.left, bands[:, row, column].T])
        return scan | {
            "codes": np.append(codes[codes % 1 == 0], codes[codes % 1 != 0][:_FEW]),
            "steps": steps_in(bands[0] if plain is complete else np.where(plain, bands[0], np.nan))[
                None
            ],
            "complete": np.array([complete.any()]),
            "landmarks": landmarks.astype(float),
            "cautions": np.array(sorted(cautions), str),
            "checksum": np.array([zlib.crc32(np.ascontiguousarray(bands).data)]),
        }

    def _read(self, tile: Window) -> tuple[Array, set[str]]:
        """Return a tile's values, and the cautions that reading them from a file gives."""
        bands = self.raster.bands
        if not isinstance(bands, FileBands):
            return self.raster.read(tile), set()
        with bands.opened() as file:
            return read_rolled(file, bands.full_grid, tile.moved(bands.window)), file.cautions
