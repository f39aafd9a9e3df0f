"""Coordinate reference systems, and moving points between them."""

from functools import lru_cache
from typing import Any

from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from ..errors import InputError

WGS84 = CRS("EPSG:4326")
_METRES_IN_A_RADIAN = 6_378_137.0


def crs_of(given: Any) -> CRS:
    try:
        return CRS(given)
    except CRSError as error:
        raise InputError(f'The crs {given!r} is unknown. Write one such as "EPSG:4326".') from error


def on_earth(crs: CRS) -> bool:
    """False for a local CRS, such as a building site's."""
    return bool(crs.is_geographic or crs.is_projected)


def same_crs(first: CRS, second: CRS) -> bool:
    return first is second or _equivalent(first.srs, second.srs)


def transformer(source: CRS, target: CRS) -> Transformer:
    return _transformer(source.srs, target.srs)


def metres_in_unit(crs: CRS) -> float:
    """For degrees, along the equator."""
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
