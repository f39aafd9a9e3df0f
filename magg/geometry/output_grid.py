"""Choosing grids: the one on which a map is wanted, and the one on which zones are cut."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine
from pyproj import CRS

from ..errors import Caution, InputError, InputWarning
from ..tabular.rows import Array
from .grid import Grid, Window
from .landscape import Landscape
from .projection import as_drawn, reproject

MOST_CELLS, _MOST_CELLS_AT_ONCE = 50_000_000_000, 500_000_000  # of a lazy map, and of any other
_MOST_CELLS_OF_POINTS, _SIDE = 1_000_000, 64

NO_RASTERS = (
    "These bags were not cut from rasters or zones, so there is no ground to map. Build them with "
    "magg.read_bags, or use magg.predict_pixels."
)
_ACROSS_ZONE, _ACROSS_REGION = 3, 12  # cells, across the median one
_MOST_CELLS = 150_000  # in the regions


def output_grid(
    landscapes: Sequence[Landscape],
    like: Grid | None = None,
    resolution: float | None = None,
    *,
    lazy: bool = False,
) -> Grid:
    """A raster's grid; or square cells in the regions' CRS; or the finest raster's grid.

    It holds the regions of all the landscapes. With no raster it is that on which zones are cut.
    """
    landscape = _united(landscapes)
    if like is not None and resolution is not None:
        raise InputError("Both a grid and a resolution are given. Keep one.")
    if like is not None:
        grid = like
        _check_overlap(grid, landscape)
    elif resolution is not None:
        grid = square_grid(landscape.regions, resolution)
    else:
        grid = _finest(landscape)
    if grid.transform.b or grid.transform.d:
        raise InputError("The map's grid would be rotated. Give a north-up grid, or a resolution.")
    return check_size(grid, lazy=lazy)


def _united(landscapes: Sequence[Landscape]) -> Landscape:
    """The finest one, with the regions of all."""
    if len(landscapes) == 1:
        return landscapes[0]
    if not landscapes:
        raise InputError(NO_RASTERS)
    first = min(landscapes, key=lambda one: one.unit_area)
    crs = first.regions.crs
    shapes = pd.concat([reproject(one.regions, crs) for one in landscapes])
    return replace(first, regions=reproject(shapes, crs))


def grid_of_points(
    places: Sequence[Array], plane: str | None, grid: Grid | None, size: float | None
) -> Grid:
    """Choose the grid for the coefficients of bags with no rasters, at places [N, 2].

    With no `grid` and no cell `size`, it has about 64 cells on a side.
    """
    if not places:
        raise InputError("These bags have no x and y to map. Use magg.coefficients.")
    if grid is None:
        xy = np.vstack(places)
        size = size or float(f"{np.ptp(xy, axis=0).max() / _SIDE or 1:.2g}")
        low, high = np.floor(xy.min(axis=0) / size), np.floor(xy.max(axis=0) / size) + 1
        transform = Affine(size, 0, low[0] * size, 0, -size, high[1] * size)
        width, height = (high - low).astype(int)
        grid = Grid(transform, (int(height), int(width)), plane and CRS(plane))  # type: ignore[arg-type]
    if grid.whole.size > _MOST_CELLS_OF_POINTS:
        raise InputError(
            f"The coefficients' map would have {grid.whole.size:,} cells, and the limit for points "
            f"is {_MOST_CELLS_OF_POINTS:,}. Give a coarser resolution."
        )
    return grid


def check_size(grid: Grid, *, lazy: bool) -> Grid:
    most = MOST_CELLS if lazy else _MOST_CELLS_AT_ONCE
    if grid.whole.size > most:
        size = abs(grid.transform.a) * (2 * grid.whole.size / most) ** 0.5
        raise InputError(
            f"The map would have {grid.whole.size:,} cells, and the limit is {most:,}. "
            f"Give a coarser grid, or a resolution of {size:.2g} or more."
            + " Or ask disaggregate for a lazy map."
            * (grid.whole.size <= MOST_CELLS)
        )
    return grid


def _span(grid: Grid, landscape: Landscape) -> Window:
    return Window.around(shapely.total_bounds(grid.in_pixels(landscape.regions)))


def _finest(landscape: Landscape) -> Grid:
    """The raster's own extent, grown to hold the regions; only theirs if it is far larger."""
    grid = landscape.finest.full_grid if landscape.finest else landscape.grid
    span, (height, width) = _span(grid, landscape), grid.shape
    if grid.whole.size > 4 * span.size:
        return grid.cut(span)
    rows = min(span.top, 0), max(span.bottom, height)
    return grid.cut(Window(*rows, min(span.left, 0), max(span.right, width)))


def square_grid(regions: gpd.GeoSeries, size: float) -> Grid:
    crs, bounds = regions.crs, reproject(as_drawn(regions), regions.crs).total_bounds
    extent = max(bounds[2:] - bounds[:2])
    if not 0 < size <= extent:
        raise InputError(
            f"The resolution is {size:g}, and the regions span {extent:g} in their CRS's unit, the "
            f"{crs.axis_info[0].unit_name}. Give a cell size in that unit, "
            f"such as {float(f'{extent / 500:.1g}'):g}."
        )
    return square_cells(bounds, size, crs)


def square_cells(bounds: Array, size: float, crs: CRS) -> Grid:
    """Return a grid that holds some bounds, with its cells' corners at multiples of their size."""
    (left, bottom), (right, top) = np.floor(bounds[:2] / size), np.ceil(bounds[2:] / size)
    shape = math.ceil(top - bottom), math.ceil(right - left)
    return Grid(Affine(size, 0, left * size, 0, -size, top * size), shape, crs)


def _check_overlap(grid: Grid, landscape: Landscape) -> None:
    shapes = grid.in_pixels(landscape.regions)
    if not np.isfinite(shapely.bounds(shapes)).all():
        raise InputError("The regions cannot be shown in the grid's CRS. Check the CRS of both.")
    inside = shapely.area(shapely.intersection(shapes, shapely.box(0, 0, *grid.shape[::-1]))).sum()
    if (share := inside / shapely.area(shapes).sum()) == 0:
        raise InputError("The grid does not overlap the regions. Check the CRS of both.")
    if share < 0.995:
        message = Caution(
            f"The grid holds {share:.1%} of the regions' area. The rest is left off the map.",
            "If you want it too, give a larger grid, or a resolution.",
        )
        warnings.warn(message, InputWarning, stacklevel=4)


def fine_grid(landscape: Landscape) -> Grid | None:
    """Choose the grid on which zones are cut, or return None if a raster's is fine enough.

    It has square cells on the plane, or a raster's pixels split. Zones are cut exactly on any grid.
    Its cells only say how finely a field is averaged over them, and where surroundings lie.
    """
    if landscape.finest and not landscape.zonings:
        return None
    regions = reproject(landscape.regions, landscape.plane)
    areas, bounds = regions.area.to_numpy(), regions.total_bounds
    sides = [_side(zoning.areas(landscape.plane)) / _ACROSS_ZONE for zoning in landscape.zonings]
    sides += [_side(areas) / _ACROSS_REGION] if areas.any() else []
    area = areas.sum() or np.prod(bounds[2:] - bounds[:2])  # the regions may all be points
    side = max(min(sides, default=0), np.sqrt(area / _MOST_CELLS)) or 1.0
    if landscape.finest is None:
        return square_cells(bounds, float(f"{side:.2g}"), landscape.plane)
    parts = int(np.sqrt(landscape.pixel_area(landscape.finest.grid)) / side)
    return landscape.finest.grid.split(parts) if parts > 1 else None


def _side(areas: Array) -> float:
    return float(np.sqrt(np.median(areas[areas > 0])))
