"""The bands of a large raster, which stay in their file and are read a window at a time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from typing import Any

from ..bags.schema import Nodata
from ..geometry.grid import Grid, Window
from ..tabular.rows import Array
from .markers import blank_markers
from .source import Source
from .sources import opened, read_rolled


@dataclass(frozen=True, eq=False)
class FileBands:
    """A raster's bands in their file, with what a scan has found in them."""

    name: str  # the raster's, for messages
    source: Any
    window: Window  # of the raster's grid, in the file
    count: int
    full_grid: Grid
    variable: str | None = None
    nodata: Nodata = None
    markers: tuple[Array, ...] = ()  # of each band: the values that mean "missing"
    classes: tuple[float, ...] = ()
    checksum: str = ""
    landmarks: Array | None = None  # [L, 2 + K]: the row, column and values of some pixels

    def __getstate__(self) -> dict[str, object]:
        """Return its fields, without the files that it keeps open."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @contextmanager
    def opened(self) -> Iterator[Source]:
        """Open its file for one thread. One that is slow to open, as a VRT is, stays open."""
        idle = vars(self).setdefault("_idle", [])
        try:
            file, stack = idle.pop()
        except IndexError:
            stack = ExitStack()
            file = stack.enter_context(opened(self.source, self.variable, self.name, self.nodata))
        yield file
        if file.slow_to_open:
            idle.append((file, stack))
        else:
            stack.close()

    def read(self, window: Window) -> Array:
        """Read a window of the raster's grid, [K, h, w]."""
        with self.opened() as file:
            bands = read_rolled(file, self.full_grid, window.moved(self.window))
        if self.markers:
            blank_markers(bands, self.markers)
        return bands
