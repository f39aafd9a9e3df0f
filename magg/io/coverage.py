"""The exact share of each pixel that a polygon covers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from exactextract import exact_extract
from exactextract.feature import Feature, FeatureSource
from exactextract.raster import NumPyRasterSource

from ..bags.ragged import Array
from .grid import Window


def covered(shape: shapely.Geometry, window: Window) -> tuple[Array, Array]:
    """The pixels of a window that a shape touches, as flat positions, and their covered shares.

    The shape is in (column, row) coordinates.
    """
    blank = np.zeros(window.shape, np.int8)
    pixels = NumPyRasterSource(blank, window.left, -window.bottom, window.right, -window.top)
    upright = _OneShape(shapely.transform(shape, lambda xy: xy * [1, -1]))
    found = exact_extract(pixels, upright, ["cell_id", "coverage"])[0]["properties"]
    position, share = np.asarray(found["cell_id"], np.int64), np.asarray(found["coverage"], float)
    real = share > 1e-6 * share.max(initial=0)  # an edge along a pixel's side leaves slivers
    return position[real], share[real]


class _Shape(Feature):
    def __init__(self, shape: shapely.Geometry) -> None:
        super().__init__()
        self._wkb = shape.wkb

    def geometry(self) -> bytes:
        return self._wkb

    def fields(self) -> list[str]:
        return []


class _OneShape(FeatureSource):
    def __init__(self, shape: shapely.Geometry) -> None:
        super().__init__()
        self._shape = _Shape(shape)

    def count(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        yield self._shape

    def srs_wkt(self) -> None:
        return None
