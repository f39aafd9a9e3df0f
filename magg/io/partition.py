"""Shapes that may overlap or nest, as atoms that do not."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from ..bags.ragged import Array
from .polygons import valid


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
