"""Keeping polygons valid, and cutting those that overlap into atoms that do not."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from ..tabular.rows import Array

SLIVER = 0.02  # of a shape's area: as much as neighbours that were digitised apart may overlap
_MANY = 1000
_POLYGONS = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
_MISSING = shapely.GeometryType.MISSING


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


def only_polygons(shapes: Array) -> Array:
    """Strip each shape of its points and lines."""
    mixed, kept = ~np.isin(shapely.get_type_id(shapes), (*_POLYGONS, _MISSING)), shapes.copy()
    kept[mixed] = [*map(polygons_of, shapes[mixed])]
    return kept


class Edges(NamedTuple):
    start: Array  # [E, 2]
    end: Array  # [E, 2]
    owner: Array  # [E]: the shape

    def take(self, rows: Array) -> "Edges":
        return Edges(*(field[rows] for field in self))


def edges_of(shapes: Array) -> Edges:
    """Return the edges of all the rings of some polygons."""
    parts, shape = shapely.get_parts(shapes, return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    start, end, ring = edges_of_lines(rings)
    return Edges(start, end, shape[part[ring]])


def edges_of_lines(lines: Array) -> Edges:
    """Return the edges of some lines, each of which is in one piece."""
    xy, line = shapely.get_coordinates(lines, return_index=True)
    return Edges(xy[:-1], xy[1:], line[1:]).take(line[1:] == line[:-1])


def has_step(shapes: Array, length: float) -> Array:
    """Whether each shape has an edge that spans more than `length` in x."""
    left, _, right, _ = shapely.bounds(shapes).T
    with np.errstate(invalid="ignore"):
        stepping = np.isfinite(right - left) & (right - left > length)
    for wide in np.flatnonzero(stepping):
        start, end, _ = edges_of(shapes[[wide]])
        stepping[wide] = (np.abs(end - start)[:, 0] > length).any()
    return stepping


def overlaps(shapes: Array) -> tuple[Array, Array, Array]:
    """The pairs of shapes that overlap, the earlier first, and the share of the smaller one."""
    suspects = np.flatnonzero(shapely.area(shapes) > 0)
    if len(suspects) > _MANY:  # most neighbours share their borders exactly, which is quick to see
        suspects = suspects[~shapely.is_empty(shapely.coverage_invalid_edges(shapes[suspects]))]
    suspect, other = shapely.STRtree(shapes).query(shapes[suspects], predicate="intersects")
    pairs = np.sort([suspects[suspect], other], axis=0)
    first, second = np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
    shared, areas = shapely.intersection(shapes[first], shapes[second]), shapely.area(shapes)
    share = shapely.area(shared) / np.minimum(areas[first], areas[second]).clip(min=1e-300)
    return first[share > 0], second[share > 0], share[share > 0]


class Partition(NamedTuple):
    atoms: Array  # [A] shapes
    members: sparse.csr_array  # [shapes, A]: 1 where a shape holds an atom


def partition(shapes: Array, sliver: float = SLIVER) -> Partition:
    """Cut shapes into atoms that do not overlap.

    Neighbours that were digitised apart overlap a little, and are still meant to be disjoint. So a
    shape is its own atom unless it has an overlap that passes `sliver` of the smaller shape.
    """
    first, second, share = overlaps(shapes)
    cut = np.union1d(first[share > sliver], second[share > sliver])
    if not len(cut):
        return Partition(shapes, sparse.eye_array(len(shapes), format="csr"))
    whole, (atoms, members) = np.setdiff1d(np.arange(len(shapes)), cut), _cut_apart(shapes[cut])
    members = sparse.block_diag([members, sparse.eye_array(len(whole))], format="csr")
    return Partition(np.append(atoms, shapes[whole]), members[np.argsort(np.append(cut, whole))])


def _cut_apart(shapes: Array) -> Partition:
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


def disjoint_rounds(members: sparse.csr_array) -> list[Array]:
    """Deal the regions of a `Partition` into sets that share no atom, the largest regions first."""
    if members.sum(axis=0).max(initial=0) <= 1:
        return [np.arange(members.shape[0])]
    rounds: list[tuple[list[int], set[int]]] = []
    for region in np.argsort(-np.diff(members.indptr), kind="stable"):
        atoms = set(members.indices[members.indptr[region] : members.indptr[region + 1]])
        free = next((r for r in rounds if not r[1] & atoms), None)
        if free is None:
            free = ([], set())
            rounds.append(free)
        free[0].append(region)
        free[1].update(atoms)
    return [np.array(regions) for regions, _ in rounds]
