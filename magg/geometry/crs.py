"""Coordinate reference systems, moving points between them, and the seam in longitudes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError
from shapely.affinity import translate

from ..errors import InputError
from ..tabular.rows import Array
from .polygons import has_step, polygons_of, valid

WGS84 = CRS("EPSG:4326")
_METRES_IN_A_RADIAN = 6_378_137.0
LONGEST = 0.75  # of a turn. An edge or a set of shapes that spans more goes the other way round
_ON_SEAM = 1e-8  # of a turn: 40 cm


def crs_of(given: object) -> CRS:
    try:
        return CRS(given)
    except CRSError as error:
        raise InputError(f'The crs {given!r} is unknown. Write one such as "EPSG:4326".') from error


def on_earth(crs: CRS) -> bool:
    """Say whether a CRS lies on the Earth, as a building site's does not."""
    return bool(crs.is_geographic or crs.is_projected)


def same_crs(first: CRS, second: CRS) -> bool:
    return first is second or _equivalent(first.srs, second.srs)


def transformer(source: CRS, target: CRS) -> Transformer:
    return _transformer(source.srs, target.srs)


def metres_in_unit(crs: CRS) -> float:
    """Return the length of a CRS's unit in metres: for degrees, along the equator."""
    return _metres_in_unit(crs.srs)


@lru_cache(maxsize=64)
def _metres_in_unit(text: str) -> float:
    crs = CRS(text)
    factor = crs.axis_info[0].unit_conversion_factor if crs.axis_info else 1.0
    return factor * (_METRES_IN_A_RADIAN if crs.is_geographic else 1.0)


@lru_cache(maxsize=64)
def _equivalent(first: str, second: str) -> bool:
    return CRS(first).equals(second, ignore_axis_order=True)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"Places in {CRS(source).name!r} cannot be carried to {CRS(target).name!r}. Give "
            "every file a CRS that lies on the Earth, or all the same one."
        ) from error


@dataclass(frozen=True)
class Cylinder:
    """A CRS whose x repeats: longitudes, or the eastings of a cylindrical projection.

    Files put the seam anywhere (at 180, at 0, or nowhere, running past both), so shapes are first
    made whole and then moved to whichever turn of the Earth is wanted.
    """

    turn: float  # once round the Earth, in x
    poles: tuple[float, float]  # y at the south and the north

    @staticmethod
    def from_crs(crs: CRS | None) -> Cylinder | None:
        """Return a CRS as a cylinder, or None if its x does not repeat."""
        return None if crs is None else _cylinder(crs.srs)

    def nearest(self, x: Array, centre: float) -> Array:
        """Each x on the turn that is nearest to `centre`."""
        return x - self.turn * np.round(np.nan_to_num(x - centre, posinf=0, neginf=0) / self.turn)

    def torn(self, shapes: Array) -> Array:
        """Whether each shape has an edge that jumps the seam, as from 179 to -179."""
        torn = has_step(shapes, LONGEST * self.turn)
        for wide in np.flatnonzero(torn):
            torn[wide] = not all(map(self._is_whole, _rings(shapes[wide])))
        return torn

    def joined(self, shape: shapely.Geometry) -> shapely.Geometry:
        """A shape whose long edges are taken the short way round. A ring round a pole holds it."""
        centre, parts = float(shapely.get_coordinates(shape)[0, 0]), []
        for polygon in shapely.get_parts(shape):
            filled = valid(np.array([self._filled(ring) for ring in _rings(polygon)]))
            shell, *holes = self.about(filled, centre)
            parts.append(shapely.difference(shell, shapely.union_all(holes)))
        return polygons_of(shapely.union_all(parts))

    def about(self, shapes: Array, centre: float) -> Array:
        """The shapes within half a turn of `centre`. One that lies across the far side is cut."""
        seam, moved = centre - self.turn / 2, shapes.copy()
        left, bottom, right, top = shapely.bounds(shapes).T
        first = np.floor((left - seam) / self.turn + _ON_SEAM)
        last = np.maximum(np.floor((right - seam) / self.turn - _ON_SEAM), first)
        finite = np.isfinite([first, last, bottom, top]).all(axis=0)
        for n in np.flatnonzero(finite & ((first != 0) | (last != 0))):
            shifts = self.turn * np.arange(first[n], last[n] + 1)
            parts = shapes[n : n + 1]
            if len(shifts) > 1:
                turns = shapely.box(seam + shifts, bottom[n], seam + shifts + self.turn, top[n])
                parts = np.array([*map(polygons_of, shapely.intersection(valid(parts), turns))])
            parts = np.array([translate(p, -s) for p, s in zip(parts, shifts, strict=True)])
            moved[n] = shapely.union_all(valid(parts)) if len(parts) > 1 else parts[0]
        return moved

    def gathered(self, shapes: Array) -> Array:
        """The shapes side by side, with their west end between -180 and 180 degrees.

        Those that go most of the way round the Earth stay as they are.
        """
        bounds = shapely.bounds(shapely.get_parts(shapes))
        left, _, right, _ = bounds[np.isfinite(bounds).all(axis=1)].T
        if not len(left):
            return shapes
        order = np.argsort(left % self.turn)
        starts = left[order] % self.turn
        ends = starts + (right - left)[order]
        reached = np.maximum(np.maximum.accumulate(ends), ends.max() - self.turn)
        gaps = starts - np.append(ends.max() - self.turn, reached[:-1])
        if (span := self.turn - gaps.max()) > LONGEST * self.turn:
            return shapes
        west = (starts[gaps.argmax()] + self.turn / 2) % self.turn - self.turn / 2
        return self.about(shapes, west + span / 2)

    def _is_whole(self, ring: Array) -> bool:
        """Say whether a ring is not torn by the seam.

        A band round the Earth has long edges too, and runs along the seam at both ends.
        """
        x, y = ring.T
        if np.abs(np.diff(x)).max() <= LONGEST * self.turn:
            return True
        on_ends = (np.abs(x - end) < _ON_SEAM * self.turn for end in (x.min(), x.max()))
        along = all((on[1:] & on[:-1] & (y[1:] != y[:-1])).any() for on in on_ends)
        return along and np.ptp(x) > (1 - 1e-5) * self.turn

    def _filled(self, ring: Array) -> shapely.Polygon:
        x, y = np.unwrap(ring[:, 0], period=self.turn), ring[:, 1]
        if abs(x[-1] - x[0]) > self.turn / 2:
            pole = self.poles[int(y.mean() > np.mean(self.poles))]
            x, y = np.append(x, x[[-1, 0]]), np.append(y, [pole, pole])
        return shapely.Polygon(np.column_stack([x, y]))


def _rings(shape: shapely.Geometry) -> list[Array]:
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


@lru_cache(maxsize=64)
def _cylinder(text: str) -> Cylinder | None:
    crs = CRS(text)
    if crs.is_geographic:
        turn = round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)
        return Cylinder(turn, (-turn / 4, turn / 4))
    if not crs.is_projected or crs.geodetic_crs is None:
        return None
    longitude, latitude = np.meshgrid([-170.0, -80, 10, 100], [-89.0, 0, 89])
    x, y = transformer(crs.geodetic_crs, crs).transform(longitude, latitude)
    if (
        not np.isfinite([x, y]).all()
        or max(np.ptp(x, axis=0).max(), np.ptp(y, axis=1).max()) > 1e-3
    ):
        return None
    return Cylinder(4 * float(np.diff(np.sort(x[1])).mean()), (y.min(), y.max()))
