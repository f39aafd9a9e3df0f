"""The grid on which zones are cut.

Zones are cut exactly on any grid. Its cells only say how finely a field in space is averaged over
them, and where a covariate's surroundings lie.
"""

import numpy as np

from ..arrays import Array
from .grid import Grid
from .landscape import Landscape
from .output_grid import square_cells
from .projection import reproject

_ACROSS_ZONE, _ACROSS_REGION = 3, 12  # cells, across the median one
_MOST_CELLS = 150_000  # in the regions


def fine_grid(landscape: Landscape) -> Grid | None:
    """Square cells on the plane; or a raster's, split. None if a raster's own are fine enough."""
    if landscape.finest and not landscape.zonings:
        return None
    regions = reproject(landscape.regions, landscape.plane)
    areas, bounds = regions.area.to_numpy(), regions.total_bounds
    sides = [_side(zoning.areas(landscape.plane)) / _ACROSS_ZONE for zoning in landscape.zonings]
    sides += [_side(areas) / _ACROSS_REGION] if areas.any() else []
    ground = areas.sum() or np.prod(bounds[2:] - bounds[:2])  # the regions may all be points
    side = max(min(sides, default=0), np.sqrt(ground / _MOST_CELLS)) or 1.0
    if landscape.finest is None:
        return square_cells(bounds, float(f"{side:.2g}"), landscape.plane)
    parts = int(np.sqrt(landscape.pixel_area(landscape.finest.grid)) / side)
    return landscape.finest.grid.split(parts) if parts > 1 else None


def _side(areas: Array) -> float:
    return float(np.sqrt(np.median(areas[areas > 0])))
