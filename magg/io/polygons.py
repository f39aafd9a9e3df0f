"""Keeping polygons valid. Rounding alone, as in a reprojection, can make touching rings cross."""

import numpy as np
import shapely

from ..bags.ragged import Array


def valid(shapes: Array) -> Array:
    """The shapes, with invalid polygons repaired. Those that are not finite stay as they are."""
    broken = np.isfinite(shapely.bounds(shapes)).all(axis=1) & ~shapely.is_valid(shapes)
    mended = shapes.copy()
    mended[broken] = [
        polygons_of(shapely.make_valid(shape, method="structure", keep_collapsed=False))
        for shape in shapes[broken]
    ]
    return mended


def polygons_of(shape: shapely.Geometry) -> shapely.Geometry:
    """A shape without the points and lines that cutting leaves."""
    if shape.geom_type in ("Polygon", "MultiPolygon"):
        return shape
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.union_all(valid(parts[shapely.area(parts) > 0])) or shapely.Polygon()


def edges_of(shape: shapely.Geometry) -> tuple[Array, Array]:
    """The starts and the ends [E, 2] of the edges of all its rings."""
    xy, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(shape)), return_index=True
    )
    joined = ring[1:] == ring[:-1]
    return xy[:-1][joined], xy[1:][joined]


def has_step(shapes: Array, length: float) -> Array:
    """Whether each shape has an edge that spans more than `length` in x."""
    left, _, right, _ = shapely.bounds(shapes).T
    with np.errstate(invalid="ignore"):
        found = np.isfinite(right - left) & (right - left > length)
    for wide in np.flatnonzero(found):
        start, end = edges_of(shapes[wide])
        found[wide] = (np.abs(end - start)[:, 0] > length).any()
    return found
