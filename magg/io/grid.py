"""Pixel grids, and where their pixels lie in other coordinate systems."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import CRSError

from ..bags.ragged import Array
from ..errors import InputError

_METRES_IN_A_DEGREE = 111_320.0


class Window(NamedTuple):
    """Rows `top:bottom` and columns `left:right`. It may reach beyond its grid's edges."""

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

    def tiles(self, side: int) -> list[Window]:
        return [
            Window(top, top + side, left, left + side).within(self)
            for top in range(self.top, self.bottom, side)
            for left in range(self.left, self.right, side)
        ]


@dataclass(frozen=True)
class Grid:
    transform: Affine
    shape: tuple[int, int]
    crs: CRS

    @property
    def whole(self) -> Window:
        return Window(0, self.shape[0], 0, self.shape[1])

    def cut(self, window: Window) -> Grid:
        moved = self.transform @ Affine.translation(window.left, window.top)
        return Grid(moved, window.shape, self.crs)

    def xy(self, column: Any, row: Any) -> tuple[Array, Array]:
        """Where (column, row) coordinates lie in the grid's CRS."""
        return self.transform @ (column, row)

    def split(self, parts: int) -> Grid:
        """The grid whose pixels are these, each split into `parts` x `parts`."""
        shape = self.shape[0] * parts, self.shape[1] * parts
        return Grid(self.transform @ Affine.scale(1 / parts), shape, self.crs)

    def coarser(self, side: int) -> Grid:
        """The grid of whole blocks of these pixels that has at most `side` along each side."""
        block = -(-max(self.shape) // side)
        shape = -(-self.shape[0] // block), -(-self.shape[1] // block)
        return Grid(self.transform @ Affine.scale(block), shape, self.crs)

    def in_pixels(self, shapes: gpd.GeoSeries) -> Array:
        """The shapes in (column, row) coordinates."""
        moved = reproject(shapes, self.crs).to_numpy()
        return shapely.transform(moved, lambda xy: np.column_stack(~self.transform @ tuple(xy.T)))

    def pixel_area(self, near: gpd.GeoSeries, plane: CRS) -> float:
        """The area of a pixel in the middle of some shapes, in the units of `plane`."""
        window = Window.around(shapely.total_bounds(self.in_pixels(near.envelope)))
        row, column = (window.top + window.bottom) // 2, (window.left + window.right) // 2
        return float(self.areas(Window(row, row + 1, column, column + 1), plane)[0, 0])

    def areas(self, window: Window, plane: CRS) -> Array:
        """The area of each pixel of a window, in the units of `plane`."""
        if same_crs(self.crs, plane):
            return np.broadcast_to(abs(self.transform.determinant), window.shape)
        wider = Window(window.top, window.bottom + 1, window.left, window.right + 1)
        x, y = self.centres(wider, plane, at=0.0)
        down = x[1:, 1:] - x[:-1, :-1], y[1:, 1:] - y[:-1, :-1]  # the pixel's two diagonals
        up = x[:-1, 1:] - x[1:, :-1], y[:-1, 1:] - y[1:, :-1]
        return np.abs(down[0] * up[1] - down[1] * up[0]) / 2

    def centres(self, window: Window, crs: CRS, at: float = 0.5) -> tuple[Array, Array]:
        """x and y in `crs` of each pixel of a window.

        Projecting is slow, so it is done every few kilometres and interpolated between.
        """
        rows = np.arange(window.top, window.bottom) + at
        columns = np.arange(window.left, window.right) + at
        if same_crs(self.crs, crs):
            return self.xy(columns[None, :], rows[:, None])
        unit = _METRES_IN_A_DEGREE if self.crs.is_geographic else 1.0
        stride = np.clip(3000 / (unit * abs(self.transform.determinant) ** 0.5), 1, 16)
        (few_rows, down), (few_columns, across) = _thinned(rows, stride), _thinned(columns, stride)
        x, y = transformer(self.crs, crs).transform(
            *self.xy(few_columns[None, :], few_rows[:, None])
        )
        if stride == 1:
            return x, y
        return down @ x @ across.T, down @ y @ across.T


def _thinned(points: Array, stride: float) -> tuple[Array, Array]:
    """Fewer points over the same span, and the matrix that interpolates back from them."""
    count = math.ceil((len(points) - 1) / stride) + 1
    place = np.linspace(0, count - 1, len(points))
    hats = (1 - np.abs(place[:, None] - np.arange(count))).clip(min=0)
    return np.linspace(points[0], points[-1], count), hats


def crs_of(given: Any) -> CRS:
    try:
        return CRS(given)
    except CRSError as error:
        raise InputError(f'The crs {given!r} is unknown. Write one such as "EPSG:4326".') from error


def same_crs(first: CRS, second: CRS) -> bool:
    return first is second or _equivalent(first.srs, second.srs)


def transformer(source: CRS, target: CRS) -> Transformer:
    return _transformer(source.srs, target.srs)


@lru_cache(maxsize=64)
def _equivalent(first: str, second: str) -> bool:
    return CRS(first).equals(second, ignore_axis_order=True)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def reproject(shapes: gpd.GeoSeries, crs: CRS) -> gpd.GeoSeries:
    """The shapes in another CRS. Long edges get more vertices, since they bend."""
    if same_crs(shapes.crs, crs):
        return shapes
    return shapes.segmentize(0.05 if shapes.crs.is_geographic else 5000).to_crs(crs)


def plane_for(crs: CRS, bounds: Array) -> CRS:
    """A CRS in which areas and distances are true near some bounds: `crs` itself, if it is one."""
    if not (crs.is_geographic or crs.is_projected):
        return crs
    x, y = np.meshgrid(*np.linspace(bounds[:2], bounds[2:], 3).T)
    lon, lat = transformer(crs, CRS("EPSG:4326")).transform(x.ravel(), y.ravel())
    if crs.is_projected:
        factors = Proj(crs).get_factors(lon, lat)
        if np.abs(np.array(factors.areal_scale) - 1).max() < 0.01:
            return crs
    return CRS(f"+proj=laea +lat_0={lat[4]:.6f} +lon_0={lon[4]:.6f} +datum=WGS84 +units=m")
