"""The files that match a pattern, such as tiles/*.tif, as one raster."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from ..arrays import Array
from ..errors import InputError, listed
from ..geometry.crs import same_crs
from ..geometry.grid import Grid, Window

Opener = Callable[[str], AbstractContextManager[Any]]
_WILDCARD = re.compile(r"\[[^]]*]|[*?]")
_SIDECARS = (".aux.xml", ".ovr", ".msk", ".tfw", ".prj", ".vat.dbf", ".vat.cpg", ".qml")
_OFF_GRID = 0.01  # pixels
_MOST_SHARED = 0.75  # of a tile that another may cover too. More is another layer or time


def is_pattern(path: Any) -> bool:
    """A file whose own name has brackets is none."""
    return bool(_WILDCARD.search(str(path))) and not Path(path).exists()


def matches(pattern: Any) -> list[str]:
    """In the order of their names. A folder on the way may have brackets in its own name."""
    whole = Path(pattern).absolute()
    root = next(folder for folder in whole.parents if folder.exists())
    try:
        found = root.glob(str(whole.relative_to(root)))
        own = [p for p in found if not (p.name.startswith(".") or p.name.endswith(_SIDECARS))]
    except ValueError as error:
        raise InputError(f"The pattern {pattern} is not valid ({error}). Mend it.") from error
    if not own:
        raise InputError(f"No file matches the pattern {pattern}. Check the path.")
    return sorted(map(str, own))


def stem_of(path: Any) -> str:
    """A name for the raster at a path or a pattern.

    >>> stem_of("maps/rain.tif"), stem_of("maps/height_N*_E*.tif"), stem_of("height/**/*.tif")
    ('rain', 'height_N', 'height')
    """
    if not is_pattern(path):
        return Path(path).stem
    names = Path(path).stem, *(folder.name for folder in Path(path).absolute().parents)
    return next(filter(None, (_WILDCARD.split(name)[0].strip("_-. ") for name in names)), "")


class Mosaic(NamedTuple):
    """Where each file lies, so that a window opens only those that it needs."""

    pattern: str
    paths: tuple[str, ...]
    windows: Array  # [files, 4]: the fields of a `Window` of the grid
    grid: Grid

    @classmethod
    def of(cls, pattern: Any, opened: Opener) -> Mosaic:
        paths, windows = matches(pattern), []
        with opened(paths[0]) as file:
            first, bands = file.grid, (len(file.packings), file.steps)
        for path in paths:
            with opened(path) as file:
                windows.append(_place(file.grid, first, path, paths[0]))
                if (len(file.packings), file.steps) != bands:
                    raise InputError(
                        f"The tiles {paths[0]} and {path} differ in their bands or times. Narrow "
                        f"the pattern {pattern} to the tiles of one raster."
                    )
        edges = np.array(windows)
        _check_overlaps(edges, paths, pattern)
        whole = Window(edges[:, 0].min(), edges[:, 1].max(), edges[:, 2].min(), edges[:, 3].max())
        edges -= [whole.top, whole.top, whole.left, whole.left]
        return cls(str(pattern), tuple(paths), edges, first.cut(Window(*map(int, whole))))


class MosaicRaster:
    """There is no data between its tiles. Where two have data, the later name's holds."""

    def __init__(self, mosaic: Mosaic, opened: Opener) -> None:
        self.mosaic, self.grid, self._opened = mosaic, mosaic.grid, opened
        self.cautions = set[str]()
        with opened(mosaic.paths[0]) as file:
            self.packings, self.legend, self.units = file.packings, file.legend, file.units

    def read(self, window: Window) -> Array:
        """Unpacked floats [K, H, W], with NaN where there is no data."""
        bands = np.full((len(self.packings), *window.shape), np.nan, np.float32)
        for number in window.meets(self.mosaic.windows):
            own = Window(*self.mosaic.windows[number].tolist())
            shared = own.within(window)
            with self._opened(self.mosaic.paths[number]) as file:
                values = file.read(shared.relative_to(own))
                self.cautions |= file.cautions
            bands = bands.astype(np.promote_types(bands.dtype, values.dtype), copy=False)
            part = bands[(..., *shared.relative_to(window).slices)]
            if (both := ~np.isnan(part) & ~np.isnan(values)).any():
                self._compare(part[both], values[both])
            np.copyto(part, values, where=~np.isnan(values))
        return bands

    def _compare(self, earlier: Array, later: Array) -> None:
        if not np.allclose(earlier, later):
            self.cautions.add(
                f"Tiles of {self.mosaic.pattern} overlap and differ there, and the later name's "
                "values are used. If their margins are no data, tag that value as nodata."
            )


def _place(grid: Grid, first: Grid, path: str, first_path: str) -> Window:
    """Of a tile, among the pixels of the first."""
    (height, width), fault = grid.shape, "have different CRSs"
    if same_crs(grid.crs, first.crs):
        corners = np.array([[0, width, 0], [0, 0, height]])
        placed = np.array(~first.transform @ grid.xy(*corners))
        left, top = placed[:, 0].round().astype(int)
        if np.abs(placed - corners - [[left], [top]]).max() < _OFF_GRID:
            return Window(top, top + height, left, left + width)
        fault = "are not on one grid: their pixels differ in size, or do not line up"
    raise InputError(
        f"The tiles {first_path} and {path} {fault}. Narrow the pattern, or join them with "
        "gdalwarp (for one CRS, gdalbuildvrt) and give that file."
    )


def _check_overlaps(windows: Array, paths: list[str], pattern: Any) -> None:
    top, bottom, left, right = windows.T
    boxes = shapely.box(left, top, right, bottom)
    first, second = (pairs := shapely.STRtree(boxes).query(boxes))[:, pairs[0] < pairs[1]]
    shared = shapely.area(shapely.intersection(boxes[first], boxes[second]))
    larger = np.maximum(shapely.area(boxes[first]), shapely.area(boxes[second]))
    if (twice := shared > _MOST_SHARED * larger).any():
        both = zip(first[twice], second[twice], strict=True)
        names = (f"{Path(paths[a]).name} and {Path(paths[b]).name}" for a, b in both)
        raise InputError(
            f"Files of {pattern} cover the same ground, as other years or layers would: "
            f"{listed(names, 3)}. Narrow the pattern to the tiles of one raster, or join them "
            "with gdalbuildvrt."
        )
