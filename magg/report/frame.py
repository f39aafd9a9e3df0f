"""The coordinates of the report's map: x to the right, y up, and shapes undistorted."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from pyproj import CRS

from ..geometry.crs import metres_in_unit
from ..geometry.projection import reproject
from ..tabular.rows import Array
from .results import Results


@dataclass(frozen=True)
class Frame:
    """The coordinates of the report's map.

    Its origin lies at the data, so that single precision serves.
    """

    from_crs: Affine
    crs: CRS | None
    unit_area: float = 1.0  # of one cell of the map; or with no map, of a square kilometre
    size: tuple[float, float] = (0.0, 0.0)  # of the map, whose bottom left is the origin
    cells: int = 0  # of the map as it is shown
    flipped: tuple[int, ...] = ()  # the axes of the map's arrays that run down or to the left

    @classmethod
    def from_results(cls, results: Results) -> "Frame | None":
        """Choose the frame for some results, or return None if there is nothing to draw."""
        bags, grid = results.bags, results.grid
        if results.maps is not None and grid:
            (height, width), (a, b, _, d, e, _) = grid.shape, grid.transform[:6]
            latitude = np.radians(grid.xy(width / 2, height / 2)[1])
            across = np.hypot(a, d) / np.hypot(b, e)
            across *= np.cos(latitude) if grid.crs.is_geographic else 1
            turned = Affine(
                np.copysign(1, a), 0, width * (a < 0), 0, np.copysign(1, e), height * (e < 0)
            )
            flipped = tuple(axis for axis, step in enumerate((e, a)) if step < 0)
            cells = results.maps.sizes["x"] * results.maps.sizes["y"]
            from_crs = Affine.scale(across, 1) @ turned @ ~grid.transform
            return cls(from_crs, grid.crs, across, (across * width, height), cells, flipped)
        if bags.is_point_data and bags.spatial:
            return cls(Affine.translation(*-bags.means()[0, bags.space_dims]), None)
        if results.zones is None:
            return None
        plane = bags.geography.landscapes[0].plane
        origin = bags.means()[0, bags.space_dims]
        return cls(Affine.translation(*-origin), plane, (1000 / metres_in_unit(plane)) ** 2)

    def placed(self, shapes: gpd.GeoSeries) -> Array:
        assert self.crs is not None
        middle = (~self.from_crs @ (self.size[0] / 2, self.size[1] / 2))[0]
        moved = reproject(shapes, self.crs, middle).to_numpy()
        return shapely.transform(moved, lambda xy: np.column_stack(self.from_crs @ tuple(xy.T)))

    def upright(self, cells: Array) -> Array:
        """A map [H, W], from its bottom left."""
        return np.flip(cells, self.flipped)
