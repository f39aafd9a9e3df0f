"""Pixel grids, where their pixels lie in other coordinate systems, and xarrays on them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS

from ..tabular.rows import Array
from .crs import WGS84, Cylinder, metres_in_unit, same_crs, transformer
from .polygons import valid
from .projection import reproject

_SAMPLED, _JUMP = 3000, 100_000  # metres between projected points; a step that is none of theirs
_FAR_SIDE = 1e7  # metres from the middle of an azimuthal plane
_GEOCENTRIC = CRS("EPSG:4978")


class Window(NamedTuple):
    """A rectangle of pixels: rows `top:bottom` and columns `left:right`.

    It may reach beyond its grid's edges.
    """

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def around(cls, bounds: Array) -> Window:
        """The pixels that hold some bounds, given as (column, row) coordinates."""
        left, top, right, bottom = np.round(bounds, 6)
        top, left = math.floor(top), math.floor(left)
        return cls(top, max(math.ceil(bottom), top + 1), left, max(math.ceil(right), left + 1))

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def within(self, other: Window) -> Window:
        rows = max(self.top, other.top), min(self.bottom, other.bottom)
        return Window(*rows, max(self.left, other.left), min(self.right, other.right))

    def grown(self, margin: int) -> Window:
        """Return it with so many more pixels on every side."""
        rows = self.top - margin, self.bottom + margin
        return Window(*rows, self.left - margin, self.right + margin)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def meets(self, windows: Array) -> Array:
        """Find those of some other windows that share a pixel with it.

        They are rows [N, 4] of their fields.
        """
        top, bottom, left, right = windows.T
        rows = (top < self.bottom) & (bottom > self.top)
        return np.flatnonzero(rows & (left < self.right) & (right > self.left))

    def relative_to(self, other: Window) -> Window:
        """Return it with its rows and columns counted from another's corner."""
        return self.moved(Window(-other.top, 0, -other.left, 0))

    def moved(self, by: Window) -> Window:
        """Return it moved by another's corner, which undoes `relative_to`."""
        rows = self.top + by.top, self.bottom + by.top
        return Window(*rows, self.left + by.left, self.right + by.left)

    def tiles(self, side: int, *, aligned: bool = False) -> list[Window]:
        """Split it into tiles, row by row.

        If `aligned`, they are cut at multiples of `side`, as files' blocks are.
        """
        return [
            Window(top, top + side, left, left + side).within(self)
            for top in range(self.top - aligned * (self.top % side), self.bottom, side)
            for left in range(self.left - aligned * (self.left % side), self.right, side)
        ]


@dataclass(frozen=True)
class Grid:
    transform: Affine
    shape: tuple[int, int]
    crs: CRS

    @property
    def whole(self) -> Window:
        return Window(0, self.shape[0], 0, self.shape[1])

    @property
    def key(self) -> tuple[float | int | str, ...]:
        """Plain values that tell it from any other grid."""
        return *map(float, self.transform[:6]), *map(int, self.shape), self.crs.srs

    @property
    def cell_size(self) -> str:
        """The size of a cell, in words.

        >>> Grid(Affine.scale(2000, -500), (1, 1), CRS(3035)).cell_size
        '2 km by 500 m'
        >>> Grid(Affine.scale(0.05, -0.05), (1, 1), WGS84).cell_size
        '0.05°'
        """
        a, b, _, d, e, _ = self.transform[:6]

        def text(side: float) -> str:
            if self.crs.is_geographic:
                return f"{side:.4g}°"
            metres = side * metres_in_unit(self.crs)
            return f"{metres / 1000:.4g} km" if metres > 999.9 else f"{metres:.4g} m"

        return " by ".join(dict.fromkeys(map(text, (np.hypot(a, d), np.hypot(b, e)))))

    def cut(self, window: Window) -> Grid:
        moved = self.transform @ Affine.translation(window.left, window.top)
        return Grid(moved, window.shape, self.crs)

    def xy(self, column: Any, row: Any) -> tuple[Array, Array]:
        """Convert (column, row) coordinates to x and y in the grid's CRS."""
        return self.transform @ (column, row)

    def boxes(self, row: Array, column: Array) -> gpd.GeoSeries:
        """Return some pixels as polygons."""
        x, y = self.xy(np.add.outer(column, [0, 1, 1, 0]), np.add.outer(row, [0, 0, 1, 1]))
        y = y.clip(-90, 90) if self.crs.is_geographic else y  # of those that are centred on a pole
        return gpd.GeoSeries(shapely.polygons(np.stack([x, y], axis=-1)), crs=self.crs)

    def split(self, parts: int) -> Grid:
        """The grid whose pixels are these, each split into `parts` x `parts`."""
        shape = self.shape[0] * parts, self.shape[1] * parts
        return Grid(self.transform @ Affine.scale(1 / parts), shape, self.crs)

    def coarser(self, side: int) -> Grid:
        """The grid of whole blocks of these pixels that has at most `side` along each side."""
        block = -(-max(self.shape) // side)
        shape = -(-self.shape[0] // block), -(-self.shape[1] // block)
        return Grid(self.transform @ Affine.scale(block), shape, self.crs)

    @property
    def middle(self) -> float:
        """The x half way across the grid."""
        return float(self.xy(self.shape[1] / 2, self.shape[0] / 2)[0])

    @property
    def turn(self) -> int | None:
        """The number of columns after which it repeats, if it goes right round the Earth."""
        cylinder, step = Cylinder.from_crs(self.crs), self.transform.a
        if not cylinder or step <= 0 or not self.is_upright:
            return None
        count = round(cylinder.turn / step)
        return (
            count if count <= self.shape[1] and abs(cylinder.turn / step - count) < 0.05 else None
        )

    def facing(self, shapes: gpd.GeoSeries) -> Grid:
        """The same pixels in the shapes' longitudes, and rolled if its seam would cut them."""
        if not (cylinder := Cylinder.from_crs(self.crs)):
            return self
        west, _, east, _ = reproject(shapes, self.crs).total_bounds
        centre = (west + east) / 2
        if not np.isfinite(centre):
            return self
        shift = cylinder.turn * round((centre - self.middle) / cylinder.turn)
        grid = replace(self, transform=Affine.translation(shift, 0) @ self.transform)
        left, step = grid.transform.c, grid.transform.a
        if not self.turn or left - 0.01 * step <= west <= east <= left + (self.turn + 0.01) * step:
            return grid
        first = round((centre - left) / step - self.turn / 2)
        return grid.cut(Window(0, self.shape[0], first, first + self.turn))

    def pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The (column, row) coordinates of places in the grid's CRS."""
        cylinder = Cylinder.from_crs(self.crs)
        return ~self.transform @ (cylinder.nearest(x, self.middle) if cylinder else x, y)

    def in_pixels(self, shapes: gpd.GeoSeries) -> Array:
        """The shapes in (column, row) coordinates, and valid there."""
        moved = reproject(shapes, self.crs, self.middle).to_numpy()
        with np.errstate(invalid="ignore"):  # of shapes that the CRS cannot show
            return valid(shapely.transform(moved, lambda xy: _applied(~self.transform, xy)))

    def window_of(self, shapes: gpd.GeoSeries, margin: int = 0) -> Window:
        """The pixels around some shapes, on it or beyond. None if its CRS cannot show them."""
        bounds = shapely.total_bounds(self.in_pixels(shapes)) + margin * np.array([-1, -1, 1, 1])
        return Window.around(bounds) if np.isfinite(bounds).all() else Window(0, 0, 0, 0)

    def pixel_area(self, x: float, y: float, plane: CRS) -> float:
        """The area of the pixel at a place on a plane, in the plane's units."""
        place = (
            (x, y) if same_crs(plane, self.crs) else transformer(plane, self.crs).transform(x, y)
        )
        column, row = np.floor(self.pixels(*np.array(place))).astype(int)
        return float(self.areas(Window(row, row + 1, column, column + 1), plane)[0, 0])

    def areas(self, window: Window, plane: CRS) -> Array:
        """The area of each pixel of a window, in the units of `plane`."""
        nominal = abs(self.transform.determinant)
        if same_crs(self.crs, plane):
            return np.broadcast_to(nominal, window.shape)
        wider = Window(window.top, window.bottom + 1, window.left, window.right + 1)
        corners = np.array(self._projected(wider, plane, 0.0))
        with np.errstate(invalid="ignore"):
            if plane.srs.startswith("+proj=laea") and not np.hypot(*corners).max() < _FAR_SIDE:
                # Pixels there are too bent to be measured by their corners: the globe serves.
                lon, lat = self._projected(wider, WGS84, 0.0)
                corners = np.array(transformer(WGS84, _GEOCENTRIC).transform(lon, lat, 0 * lon))
            down = corners[:, 1:, 1:] - corners[:, :-1, :-1]  # the pixel's two diagonals
            up = corners[:, :-1, 1:] - corners[:, 1:, :-1]
            pairs = combinations(range(len(corners)), 2)
            areas = np.sqrt(sum((down[a] * up[b] - down[b] * up[a]) ** 2 for a, b in pairs)) / 2
        # Corners lie off the Earth at the rim of a world map, and those are mostly equal-area.
        nominal *= (metres_in_unit(self.crs) / metres_in_unit(plane)) ** 2
        return np.where(np.isfinite(areas), areas, nominal)

    def centres(self, window: Window, crs: CRS) -> tuple[Array, Array]:
        """Return x and y in `crs` of each pixel of a window.

        A centre just off the rim of a world map takes a neighbour's that is on it.
        """
        x, y = self._projected(window, crs, 0.5)
        for across, down in (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1):
            lost = ~(np.isfinite(x) & np.isfinite(y))
            if lost.any():
                row, column = np.argwhere(lost).T + np.array([[window.top], [window.left]]) + 0.5
                beside = self.xy(column + across, row + down)
                x[lost], y[lost] = transformer(self.crs, crs).transform(*beside)
            else:
                break
        return x, y

    def centres_at(self, window: Window, row: Array, column: Array, crs: CRS) -> list[Array]:
        """Return x and y in `crs` of some of a window's pixels."""
        if same_crs(self.crs, crs) and self.is_upright:
            a, _, c, _, e, f = self.transform[:6]
            return [a * (column + (window.left + 0.5)) + c, e * (row + (window.top + 0.5)) + f]
        position = row * window.shape[1] + column
        return [axis.ravel()[position] for axis in self.centres(window, crs)]

    @property
    def is_upright(self) -> bool:
        """Whether its rows run along x."""
        return not (self.transform.b or self.transform.d)

    def _projected(self, window: Window, crs: CRS, at: float) -> tuple[Array, Array]:
        """Project a window's pixels.

        Projecting is slow, so where it is smooth it is done every few kilometres only.
        """
        rows = np.arange(window.top, window.bottom) + at
        columns = np.arange(window.left, window.right) + at
        if same_crs(self.crs, crs):
            return self.xy(columns[None, :], rows[:, None])

        def exactly(rows: Array, columns: Array) -> tuple[Array, Array]:
            x, y = self.xy(columns[None, :], rows[:, None])
            if self.crs.is_geographic and (cylinder := Cylinder.from_crs(self.crs)):
                y = y.clip(*cylinder.poles)  # pixels that are centred on a pole reach past it
            return transformer(self.crs, crs).transform(x, y)

        size = metres_in_unit(self.crs) * abs(self.transform.determinant) ** 0.5
        if (stride := min(_SAMPLED / size, 16)) <= 1:
            return exactly(rows, columns)
        (few_rows, down), (few_columns, across) = _thinned(rows, stride), _thinned(columns, stride)
        few = np.array(exactly(few_rows, few_columns))
        if not np.isfinite(few).all() or _longest_step(few) * metres_in_unit(crs) > _JUMP:
            return exactly(rows, columns)
        return down @ few[0] @ across.T, down @ few[1] @ across.T


def _applied(transform: Affine, xy: Array) -> Array:
    return np.column_stack(transform @ tuple(xy.T))


def _longest_step(points: Array) -> float:
    return max(np.abs(np.diff(points, axis=axis)).max(initial=0) for axis in (1, 2))


def _thinned(points: Array, stride: float) -> tuple[Array, Array]:
    """Fewer points over the same span, and the matrix that interpolates back from them."""
    count = math.ceil((len(points) - 1) / stride) + 1
    place = np.linspace(0, count - 1, len(points))
    hats = (1 - np.abs(place[:, None] - np.arange(count))).clip(min=0)
    return np.linspace(points[0], points[-1], count), hats


def to_xarray(maps: Mapping[str, Array], grid: Grid) -> xr.Dataset:
    """Wrap some [H, W] arrays as a dataset, with their coordinates and CRS."""
    x = grid.xy(np.arange(grid.shape[1]) + 0.5, 0.5)[0]
    y = grid.xy(0.5, np.arange(grid.shape[0]) + 0.5)[1]
    arrays = {name: (("y", "x"), values) for name, values in maps.items()}
    dataset = xr.Dataset(arrays, coords={"x": x, "y": y})
    return _placed(dataset, grid)


def moments_to_xarray(
    mean: Array, sd: Array, axis: str, names: list[str], grid: Grid
) -> xr.Dataset:
    """Means and sds [names, cells] as maps along a named axis."""
    shape, frame = (len(names), *grid.shape), to_xarray({}, grid)
    arrays = {k: ((axis, "y", "x"), v.reshape(shape)) for k, v in (("mean", mean), ("sd", sd))}
    return _placed(xr.Dataset(arrays, {axis: names, "x": frame.x, "y": frame.y}), grid)


def _placed(dataset: xr.Dataset, grid: Grid) -> xr.Dataset:
    """Write a grid's CRS and transform into a dataset.

    It is done in place, since rioxarray would otherwise copy a map that lives in a file into
    memory.
    """
    placed = dataset.rio.write_crs(grid.crs, inplace=True) if grid.crs else dataset
    return placed.rio.write_transform(grid.transform, inplace=True)
