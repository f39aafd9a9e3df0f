"""Keeping polygons valid, and cutting those that overlap into atoms that do not."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from ..arrays import Array


def valid(shapes: Array) -> Array:
    """The shapes, with invalid polygons repaired. Those that are not finite stay as they are.

    Rounding alone, as in a reprojection, can make touching rings cross.
    """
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


class Partition(NamedTuple):
    atoms: Array  # [A] shapes
    members: sparse.csr_array  # [shapes, A]: 1 where a shape holds an atom


def partition(shapes: Array, sliver: float = 0.02) -> Partition:
    """If no overlap passes `sliver` of the smaller shape, the shapes are their own atoms.

    Neighbours that were digitised apart overlap a little, and are still meant to be disjoint.
    """
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    first, second = shapes[first[first < second]], shapes[second[first < second]]
    smaller = np.minimum(shapely.area(first), shapely.area(second))
    if (shapely.area(shapely.intersection(first, second)) <= sliver * smaller).all():
        return Partition(shapes, sparse.eye_array(len(shapes), format="csr"))
    edges = shapely.get_parts(shapely.union_all(shapely.boundary(shapes)))
    faces = shapely.get_parts(shapely.polygonize(edges))
    face, holder = shapely.STRtree(shapes).query(shapely.point_on_surface(faces), "intersects")
    holders = sparse.csr_array((np.ones(len(face)), (face, holder)), (len(faces), len(shapes)))
    alike: dict[tuple[int, ...], list[int]] = {}
    for f, held_by in enumerate(holders.tolil().rows):
        if held_by:
            alike.setdefault(tuple(held_by), []).append(f)
    atoms = np.array([shapely.multipolygons(faces[group]) for group in alike.values()])
    return Partition(valid(atoms), holders[[group[0] for group in alike.values()]].T.tocsr())
