"""Maps as xarrays whose values are made only when they are read, a window at a time."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..compute.machine import in_threads
from ..compute.progress import progress_bar
from ..compute.runner import current
from ..tabular.rows import Array
from .grid import Grid, Window, to_xarray

SIDE = 512  # of the windows that are read. A map's tiles and a file's blocks line up with them
Index = tuple[int, ...]  # along the axes before y and x
TILES_IN = "magg_tiles"  # in a map's encoding: the folder that holds all that it is read from
_LAST = threading.local()


def lazy_dataset(
    read: Callable[[Window], Mapping[str, Array]],
    names: Sequence[str],
    grid: Grid,
    axes: Mapping[str, Sequence[object]] | None = None,
) -> xr.Dataset:
    """Build maps that are read on demand.

    `read` gives a window of all the variables at once, each [*axes, rows, columns].
    """
    axes, frame, shared = axes or {}, to_xarray({}, grid), _WindowCache(read)
    dims, shape = (*axes, "y", "x"), (*map(len, axes.values()), *grid.shape)
    variables = {name: lazy_variable(dims, shape, partial(shared.one, name)) for name in names}
    for variable in variables.values():
        variable.encoding["grid_mapping"] = "spatial_ref"
    return xr.Dataset(variables, {**frame.coords, **axes})


def lazy_variable(
    dims: Sequence[Hashable], shape: Index, read: Callable[[Index, Window], Array]
) -> xr.Variable:
    chunks = {"preferred_chunks": dict.fromkeys(dims[-2:], SIDE)}
    return xr.Variable(dims, indexing.LazilyIndexedArray(_Windows(shape, read)), encoding=chunks)


def places_of(array: xr.DataArray) -> list[tuple[Index, Window]]:
    """List the windows of each of a map's targets and times. Other axes come with a window."""
    *lead, height, width = array.shape
    outer = sum(dim in ("target", "time") for dim in array.dims)
    return [*product(np.ndindex(*lead[:outer]), Window(0, height, 0, width).tiles(SIDE))]


def read_place(arrays: Sequence[xr.DataArray], place: tuple[Index, Window]) -> list[Array]:
    key = *place[0], ..., *place[1].slices
    return [array.variable[key].to_numpy() for array in arrays]


def each_window(
    arrays: Sequence[xr.DataArray], label: str, places: Sequence[tuple[Index, Window]] | None = None
) -> Iterator[tuple[Index, Window, list[Array]]]:
    """Read some maps of one shape window by window, together, so that each tile is made once."""
    places, compute = places_of(arrays[0]) if places is None else places, current()
    each = in_threads(partial(read_place, arrays), places, compute.workers)
    with progress_bar(label, len(places), "tiles", shown=compute.progress) as bar:
        for place, values in zip(places, each, strict=True):
            yield *place, values
            bar.update()


class _WindowCache:
    """Reads windows of some maps, and keeps the last one that each thread read."""

    def __init__(self, read: Callable[[Window], Mapping[str, Array]]) -> None:
        self._read = read

    def one(self, name: str, index: Index, window: Window) -> Array:
        if getattr(_LAST, "place", None) != (place := (weakref.ref(self), window)):
            _LAST.maps, _LAST.place = self._read(window), place
        return _LAST.maps[name][index]


class _Windows(BackendArray):
    def __init__(self, shape: Index, read: Callable[[Index, Window], Array]) -> None:
        self.shape, self.dtype, self._read = shape, np.dtype(float), read

    def __deepcopy__(self, _: object) -> _Windows:
        return self  # nothing can change it

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._values)

    def _values(self, key: tuple[int | slice, ...]) -> Array:
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        *lead, rows, columns = each = [np.atleast_1d(indices) for indices in wanted]
        values = np.empty([*map(len, each)])
        for place in np.ndindex(*values.shape[:-2]):
            index = tuple(int(axis[k]) for axis, k in zip(lead, place, strict=True))
            for (top, down, r), (left, across, c) in product(_by_tile(rows), _by_tile(columns)):
                window = Window(top, top + SIDE, left, left + SIDE)
                window = window.within(Window(0, self.shape[-2], 0, self.shape[-1]))
                values[(*place, down, across)] = self._read(index, window)[r, c]
        return values.reshape([len(indices) for indices in wanted if np.ndim(indices)])


def _by_tile(wanted: Array) -> list[tuple[int, slice, slice]]:
    """Group evenly rising rows by tile: each tile's first row, their places, and theirs in it."""
    step = int(wanted[1] - wanted[0]) if len(wanted) > 1 else 1
    tiles, starts, counts = np.unique(wanted // SIDE, return_index=True, return_counts=True)
    return [
        (tile * SIDE, slice(a, a + n), slice(wanted[a] % SIDE, wanted[a + n - 1] % SIDE + 1, step))
        for tile, a, n in zip(tiles.tolist(), starts, counts, strict=True)
    ]
